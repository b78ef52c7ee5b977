"""The rows that a clusterer is fitted to, and the problems that they make."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.graphs.copies import distinct_rows
from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.graphs.search import exact_search
from graphfuse.graphs.space import Space, gaps_of
from graphfuse.losses.missing import with_gaps
from graphfuse.losses.squared import SquaredLoss
from graphfuse.support.arrays import Array, Floats, Indices, sum_by_group
from graphfuse.support.validation import as_real_array, finite_copy, reject_where


def checked_weights(sample_weight: ArrayLike | None, n: int) -> Floats:
    """Return a weight for each row."""
    if sample_weight is None:
        return np.ones(n)
    weights = finite_copy("sample_weight", as_real_array("sample_weight", sample_weight))
    if weights.shape not in ((), (n,)):
        raise ValueError(f"sample_weight must have shape ({n},) to match X, not {weights.shape}")
    weights = np.full(n, weights)
    reject_where("sample_weight", weights, weights < 0, "must be non-negative")
    if not weights.any():
        raise ValueError("sample_weight is zero for all rows; at least one must be positive")
    return weights


class Nodes(NamedTuple):
    """The nodes of a graph, and the one that stands for each row that has weight."""

    places: Floats
    gaps: Array | None
    masses: Floats
    of_rows: Indices

    def loss(self, graph: Graph) -> SquaredLoss:
        """Return the squared loss of the cells that were observed."""
        if self.gaps is None:
            return SquaredLoss(self.places, self.masses)
        rows = with_gaps(self.places, self.gaps, *arrays_of(graph))
        return SquaredLoss(rows, self.masses, allow_missing=True)

    def pooled(self) -> "Nodes":
        """Make repeated rows one heavier row; otherwise they use up each other's neighbours."""
        d = self.places.shape[1]
        keys = self.places if self.gaps is None else np.hstack([self.places, self.gaps])
        distinct, copies = distinct_rows(keys)
        gaps = None if self.gaps is None else distinct[:, d:] > 0
        masses = sum_by_group(copies, self.masses)
        return Nodes(np.ascontiguousarray(distinct[:, :d]), gaps, masses, copies)


class Sample(NamedTuple):
    """Checked rows as they were given, their weights, and their places."""

    rows: Any
    masses: Floats
    space: Space
    places: Floats

    @property
    def used(self) -> Array:
        """Which rows have weight."""
        return self.masses > 0

    def nodes(self) -> Nodes:
        """Return a node for each row that has weight."""
        used, gaps = slice(None) if self.used.all() else self.used, gaps_of(self.rows)
        masses = self.masses[used]
        gaps = None if gaps is None else gaps[used]
        return Nodes(self.places[used], gaps, masses, np.arange(len(masses)))

    def nearest(self, places: Floats, n_threads: int) -> Indices:
        """Return the nearest among the rows that have weight."""
        fitted = self.places if self.used.all() else self.places[self.used]
        return exact_search(fitted, places, 1, n_threads)[:, 0]

    def extend(self, values: Indices, n_threads: int) -> Indices:
        """Give each row of weight 0 the value of the nearest one that has weight."""
        extended, used = np.empty(len(self.masses), np.int64), self.used
        extended[used] = values
        if not used.all():
            extended[~used] = values[self.nearest(self.places[~used], n_threads)]
        return extended
