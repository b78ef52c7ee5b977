"""The graph of the groups: all that the rule for clusters is told about the rows."""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering.geometry import dimension_of, local_geometry
from graphfuse.clustering.group_graph import volumes_of
from graphfuse.graphs.contraction import Contraction, pool_rows
from graphfuse.graphs.weights import edge_lengths, typical_length
from graphfuse.support.arrays import Floats, Indices, sum_by_group

# An edge's affinity is the typical length over its own, to the fourth power. An edge that is twice
# as long as usual then hardly counts, so borders run through thin places.
_SQUARINGS = 2
_SHORTEST = 0.5  # of the typical length: rows that nearly touch bind no harder than close ones
_LONGEST = 1e6  # of the typical length: even an edge to a wild row keeps some affinity
_SAMPLE = 20_000  # values whose median stands for that of all


def _thinned(values: Floats) -> Floats:
    return values[:: max(1, len(values) // _SAMPLE)]


def affinities_of(lengths: Floats) -> Floats:
    """Return the affinities of edges, whose lengths are in units of the typical one."""
    powers = lengths.clip(_SHORTEST, _LONGEST)
    for _ in range(_SQUARINGS):  # several times faster than NumPy's power
        powers *= powers
    return np.reciprocal(powers, out=powers)


class GroupGraph(NamedTuple):
    """A contracted graph with affinities for weights. Each node is a group of rows."""

    means: Floats
    masses: Floats
    volumes: Floats  # the affinities of all edges at a group's rows, the inner ones twice
    spacings: Floats  # the log of the usual length of those edges
    edges: Indices
    affinities: Floats
    n_rows: int  # before any contraction
    n_edges: int  # between those rows
    dimension: float  # the rows' intrinsic one

    @classmethod
    def of(
        cls,
        rows: Floats,
        masses: Floats,
        edges: Indices,
        groups: Indices,
        weights: Floats | None = None,
        lengths: Floats | None = None,
    ) -> "GroupGraph":
        """Contract a graph of rows. `weights` scale the affinities of a caller's own edges.

        Without those, the edges' `lengths` may be passed if they are known.
        """
        if weights is not None:
            is_proper = (weights > 0) & (edges[:, 0] != edges[:, 1])
            edges, weights = edges[is_proper], weights[is_proper]
        lengths = edge_lengths(edges, rows) if lengths is None else lengths
        unit = typical_length(_thinned(lengths)) or typical_length(lengths) or 1.0
        affinities = affinities_of(lengths := lengths / unit)
        if weights is not None and len(weights):
            affinities *= np.maximum(weights / weights.max(), _LONGEST ** -(2**_SQUARINGS))
        spacings, deviations = local_geometry(edges, lengths, len(rows))
        volumes = volumes_of(edges, affinities, len(rows))
        nodes = rows, masses, volumes, spacings + np.log(unit)
        dimension = dimension_of(deviations, rows.shape[1])
        return cls(*nodes, edges, affinities, len(rows), len(edges), dimension).contract(groups)

    @property
    def relative_dimension(self) -> float:
        """The intrinsic dimension over that of a plane, and at least 1."""
        return max(self.dimension / 2, 1.0)

    def contract(self, groups: Indices) -> "GroupGraph":
        """Return the graph of some unions of the nodes."""
        means, masses = pool_rows(self.means, self.masses, groups)
        between = Contraction.of_edges(self.edges, self.affinities, groups, len(masses))
        volumes = sum_by_group(groups, self.volumes)
        spacings = sum_by_group(groups, self.spacings * self.masses) / masses
        return GroupGraph(
            means, masses, volumes, spacings, *between, self.n_rows, self.n_edges, self.dimension
        )
