"""The rows that a clusterer is fitted to, and the problems that they make."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from graphfuse.graphs.components import label_components
from graphfuse.graphs.contraction import pool_rows
from graphfuse.graphs.graph import Graph, arrays_of
from graphfuse.graphs.knn import count_neighbors, neighbor_edges
from graphfuse.graphs.near_copies import find_near_copies
from graphfuse.graphs.weights import edge_lengths
from graphfuse.losses.missing import with_missing
from graphfuse.losses.squared import SquaredLoss
from graphfuse.neighbors.pairwise import nearest_sparse_rows, sparse_lengths
from graphfuse.neighbors.search import distances_to, exact_search, quick_search
from graphfuse.preprocessing.coordinates import CoordinateMap, missing_cells
from graphfuse.preprocessing.duplicates import number_distinct
from graphfuse.support.arrays import Array, Floats, Indices, row_blocks, sum_by_group
from graphfuse.support.progress import Report
from graphfuse.support.validation import as_real_array, finite_copy, is_sparse, reject_where


def checked_weights(sample_weight: ArrayLike | None, n: int, *, is_first: bool = True) -> Floats:
    """Return a weight for each row."""
    if sample_weight is None:
        return np.ones(n)
    weights = finite_copy("sample_weight", as_real_array("sample_weight", sample_weight))
    if weights.shape not in ((), (n,)):
        raise ValueError(f"sample_weight must have shape ({n},) to match X, not {weights.shape}")
    weights = np.full(n, weights)
    reject_where("sample_weight", weights, weights < 0, "must be non-negative")
    if is_first and not weights.any():
        raise ValueError("sample_weight is zero for all rows; at least one must be positive")
    return weights


def _take(rows: Any, places: Indices) -> Any:
    if is_sparse(rows):
        return rows[places]
    taken = np.empty((len(places), rows.shape[1]), rows.dtype)
    for some in row_blocks(*taken.shape):  # Ctrl-C is seen between them
        rows.take(places[some], axis=0, out=taken[some], mode="clip")
    return taken


class Nodes(NamedTuple):
    """The nodes of a graph, and the one that stands for each row that has weight."""

    coordinates: Any  # dense, or sparse if the sample's are
    missing: Array | None
    masses: Floats
    of_rows: Indices

    def loss(self, graph: Graph) -> SquaredLoss:
        """Return the squared loss of the cells that were observed."""
        if self.missing is None:
            return SquaredLoss(self.coordinates, self.masses)
        rows = with_missing(self.coordinates, self.missing, *arrays_of(graph))
        return SquaredLoss(rows, self.masses, allow_missing=True)

    def keys(self) -> Floats:
        """Return rows that are equal only if the same cells are missing in them."""
        if is_sparse(self.coordinates):  # two rows that differ do so along a random direction too
            directions = np.random.default_rng(0).normal(size=(self.coordinates.shape[1], 2))
            return self.coordinates @ directions
        if self.missing is None:
            return self.coordinates
        extent = np.ptp(self.coordinates) or 1.0
        return np.hstack([self.coordinates, self.missing * extent])

    def merged(self, copies: Indices) -> "Nodes":
        """Make each set of copies one heavier node, with the values of its first."""
        masses = sum_by_group(copies, self.masses)
        firsts = np.empty(len(masses), np.int64)
        firsts[copies[::-1]] = np.arange(len(copies))[::-1]  # the last write to a place stands
        missing = None if self.missing is None else self.missing[firsts]
        coordinates = _take(self.coordinates, firsts)
        return Nodes(coordinates, missing, masses, copies[self.of_rows])

    def pooled(self) -> "Nodes":
        """Merge repeated rows, which would use up each other's neighbours, and sort the rest."""
        return self.merged(number_distinct(self.keys()))

    def with_edges(
        self,
        n_neighbors: int,
        n_jobs: int | None,
        least: int,
        report: Report | None = None,
        method: str = "quick",
    ) -> tuple["Nodes", Indices, Floats]:
        """Merge near copies too, if `least` nodes are left. Add their edges and those lengths."""
        k = count_neighbors(n_neighbors, len(self.masses))
        edges, lengths = neighbor_edges(self.coordinates, k, n_jobs, method, report=report)
        copies = find_near_copies(self.keys(), edges, lengths if self.missing is None else None)
        if copies is None or copies.max() + 1 < least:
            return self, edges, lengths
        return self.merged(copies).with_edges(n_neighbors, n_jobs, least, report, method)


class Sample(NamedTuple):
    """Checked rows as they were given, their weights, and their coordinates."""

    rows: Any
    masses: Floats
    mapping: CoordinateMap
    coordinates: Any

    def plain(self) -> dict[str, Any]:
        """Return the fields as built-in values and arrays."""
        return self._asdict() | {"mapping": self.mapping.plain()}

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> "Sample":
        """Undo `plain`."""
        mapping = CoordinateMap.from_plain(fields["mapping"])
        return cls(**fields)._replace(mapping=mapping)

    @classmethod
    def joined(cls, batches: list["Sample"]) -> "Sample":
        """Put together dense samples that have one mapping."""
        rows = np.concatenate([batch.rows for batch in batches])
        masses = np.concatenate([batch.masses for batch in batches])
        coordinates = rows
        if any(batch.rows is not batch.coordinates for batch in batches):
            coordinates = np.concatenate([batch.coordinates for batch in batches])
        return cls(rows, masses, batches[0].mapping, coordinates)

    @property
    def is_complete(self) -> bool:
        """Whether the rows are dense with no missing cell, so that later ones change none."""
        return not is_sparse(self.rows) and missing_cells(self.rows) is None

    @property
    def used(self) -> Array:
        """Which rows have weight."""
        return self.masses > 0

    def nodes(self) -> Nodes:
        """Return a node for each row that has weight."""
        used = slice(None) if self.used.all() else self.used
        missing = missing_cells(self.rows)
        masses = self.masses[used]
        missing = None if missing is None else missing[used]
        return Nodes(self.coordinates[used], missing, masses, np.arange(len(masses)))

    def nearest(
        self, coordinates: Any, n_threads: int, *, is_exact: bool = True
    ) -> tuple[Indices, Floats]:
        """Return the nearest among the rows that have weight, and the distance to it."""
        fitted = self.coordinates if self.used.all() else self.coordinates[self.used]
        if is_sparse(fitted):
            return nearest_sparse_rows(fitted, coordinates)
        search = exact_search if is_exact else quick_search
        nearest = search(fitted, coordinates, 1, n_threads)
        return nearest[:, 0], distances_to(coordinates, fitted, nearest)[:, 0]

    def owners(self, n_threads: int, graph: Graph | None = None) -> Indices:
        """Return for each row the nearest of those with weight: along a graph, where it reaches."""
        used = self.used
        owners = np.where(used, np.cumsum(used) - 1, -1)
        if graph is not None and not used.all():
            sources = _nearest_along(graph, self.coordinates, used)
            owners = np.where(sources < 0, -1, owners[sources.clip(0)])
        is_left = owners < 0
        if is_left.any():
            owners[is_left] = self.nearest(self.coordinates[is_left], n_threads)[0]
        return owners

    def is_reached(self, graph: Graph) -> Array:
        """Mark the rows that a graph connects to one with weight."""
        edges, weights = arrays_of(graph)
        components = label_components(edges, graph.n_nodes, weights == 0)
        has_weight = np.bincount(components, self.used) > 0
        return has_weight[components]

    def centers(self, labels: Indices, width: int) -> Floats:
        """Return the weighted mean of each cluster, in the rows' own terms."""
        n_clusters = labels.max() + 1
        groups = np.where(labels < 0, n_clusters, labels)  # noise is one more, which is dropped
        masses = np.where(labels < 0, 1.0, self.masses)
        means = _means(self.coordinates, masses, groups)[:n_clusters]
        return self.mapping.restore(means, width)


def lengths_among(edges: Indices, rows: Any) -> Floats:
    """Return the lengths of edges among dense or sparse rows."""
    return sparse_lengths(edges, rows) if is_sparse(rows) else edge_lengths(edges, rows)


def _means(rows: Any, masses: Floats, labels: Indices) -> Floats:
    if not is_sparse(rows):
        return pool_rows(rows, masses, labels)[0]
    from scipy.sparse import csr_array

    shares = masses / sum_by_group(labels, masses)[labels]
    averaging = csr_array((shares, (labels, np.arange(len(labels)))))
    return (averaging @ rows).toarray()


def _nearest_along(graph: Graph, coordinates: Any, is_source: Array) -> Indices:
    """Return the source from which each node is the shortest way off, or a negative number."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra  # slow to import

    is_between_sources = is_source[graph.edges].all(axis=1)
    edges = graph.edges[(graph.weights > 0) & ~is_between_sources]
    lengths = lengths_among(edges, coordinates)
    lengths += 1e-9 * lengths.max(initial=0) or 1.0  # a length of 0 would be no edge
    matrix = csr_matrix((lengths, edges.T), (graph.n_nodes,) * 2)
    sources = np.flatnonzero(is_source)
    _, _, nearest = dijkstra(matrix, False, sources, return_predecessors=True, min_only=True)
    return nearest
