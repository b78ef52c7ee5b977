"""The clusterings that a path offers: at each level, its largest groups as cores, for any count."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graphfuse.clustering import tuned
from graphfuse.clustering.cores import Absorption
from graphfuse.clustering.group_graph import GroupGraph
from graphfuse.graphs.contraction import ContractedGraph
from graphfuse.paths.agglomeration import FINE_STEP, Level, agglomerate
from graphfuse.paths.grid import SAMPLED_EDGES, fusion_thresholds
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats, Indices, dot, sum_by_group

_FEWEST_IN_A_CORE = 4  # nodes, however few there are
_STEP_IN_FEW_DIMENSIONS = 1.3
_SUBSAMPLED_NODES = 2000  # on which clusterings are compared


class GraphSummary(NamedTuple):
    """What the choice must know of the graph of all nodes, which it may only see contracted."""

    n_nodes: int
    n_edges: int
    dimension: float  # the rows' intrinsic one
    # If nearly all rows are copies of a few: the share of the rows from which copies are a cluster.
    least_repeat_share: float = 0.0

    @property
    def step(self) -> float:
        """The path's ratio of alphas. In few dimensions, groups grow slowly with alpha."""
        return _STEP_IN_FEW_DIMENSIONS if self.dimension <= 3 else FINE_STEP

    @property
    def least_core(self) -> float:
        """The share of all mass from which a group can be a core."""
        return max(_FEWEST_IN_A_CORE, tuned.LEAST_CORE * self.n_nodes**0.5) / self.n_nodes


def mass_of_share(share: float, masses: Floats) -> float:
    """Return the mass that a group with exactly this share reaches, whatever the rounding."""
    return share * float(masses.sum()) * (1 - 1e-9)


def _running_sums(values: Floats) -> Floats:
    """Return the sums of the first 0, 1, ... and all values."""
    sums = np.zeros(len(values) + 1)
    values.cumsum(out=sums[1:])
    return sums


class Hierarchy(NamedTuple):
    """One level of the path, and the clusterings that merging its groups one by one gives.

    `cuts`, `entropies` and `fused` are indexed by the number of merges made.
    """

    level: Level
    graph: GroupGraph
    absorption: Absorption
    subsampled: Indices  # the groups of a subsample of the nodes
    cuts: Floats  # the share of all weight that lies between clusters
    entropies: Floats  # of the clusters' volumes
    fused: Floats  # the share of all mass that lies in cores

    @classmethod
    def of(cls, level: Level, graph: GroupGraph, subsample: Indices) -> "Hierarchy":
        """Work out the merges of a level, given its graph."""
        absorption = Absorption.of(graph)
        total = graph.volumes.sum()
        links_left = _running_sums(absorption.links[::-1])[::-1]
        cuts = links_left * (2 / total)  # volumes count each edge twice
        shares = graph.volumes / total
        entropy_of_groups = -dot(shares, np.log(shares))
        entropies = entropy_of_groups - _running_sums(absorption.entropy_losses) / total
        absorbed_mass = _running_sums(graph.masses[absorption.absorbed])
        fused = 1 - absorbed_mass / graph.masses.sum()
        subsampled = level.groups[level.stage.parents[subsample]]
        return cls(level, graph, absorption, subsampled, cuts, entropies, fused)

    def merges_below(self, mass: float) -> int:
        """Return the number of merges after which each group lighter than this has had its turn."""
        return int(np.searchsorted(self.graph.masses[self.absorption.absorbed], mass))


class Candidate(NamedTuple):
    """A clustering of a level's groups."""

    hierarchy: Hierarchy
    labels: Indices

    @classmethod
    def after(cls, hierarchy: Hierarchy, n_merges: int | None = None) -> "Candidate":
        """Return the clustering after some of a hierarchy's merges, or after all."""
        return cls(hierarchy, hierarchy.absorption.labels(n_merges))

    @property
    def alpha(self) -> float:
        """The alpha of its level."""
        return self.hierarchy.level.alpha

    def masses(self) -> Floats:
        """Return the mass of each cluster."""
        return sum_by_group(self.labels, self.hierarchy.graph.masses)

    def of_subsample(self) -> Indices:
        """Return the clusters of the subsampled nodes."""
        return self.labels[self.hierarchy.subsampled]

    def of_nodes(self) -> Indices:
        """Return the clusters of all nodes."""
        return self.labels[self.hierarchy.level.of_nodes()]


def first_alpha(problem: Problem) -> float:
    """Return an alpha at which only close pairs fuse."""
    thresholds = fusion_thresholds(problem, SAMPLED_EDGES)
    if not len(thresholds):
        return 1.0
    quartile = len(thresholds) // 4
    return float(np.partition(thresholds, quartile)[quartile])


def subsample_nodes(masses: Floats) -> Indices:
    """Return nodes, each about as often as its mass calls for."""
    count = _SUBSAMPLED_NODES
    if len(masses) <= count and masses.min() == masses.max():
        return np.arange(len(masses))
    ends = np.cumsum(masses)
    evenly_spaced = (np.arange(count) + 0.5) * (ends[-1] / count)
    return np.searchsorted(ends, evenly_spaced)


def _levels_worth_a_look(
    levels: Iterator[Level], summary: GraphSummary, k: int | None
) -> Iterator[Level]:
    """Skip the levels at which too little has fused, and stop when no core can be born any more."""
    previous = next(levels)
    total = previous.masses.sum()
    least = mass_of_share(summary.least_core, previous.masses)
    is_worth_a_look = summary.least_repeat_share > 0  # copies are clusters before any fusion
    for level in levels:
        n_groups = len(level.masses)
        # The last level with k groups is the one that surely offers k clusters.
        was_last_with_k = k is not None and n_groups < k <= len(previous.masses)
        if is_worth_a_look or was_last_with_k:
            yield previous
        previous = level
        mass_in_cores = level.masses[level.masses >= least].sum()
        is_worth_a_look = mass_in_cores >= tuned.LEAST_FUSED * total
        mass_outside_largest = total - level.masses.max()
        if mass_outside_largest < least and (k is None or n_groups < k):
            break
    yield previous


def hierarchies_on_path(
    work: Workspace,
    summary: GraphSummary,
    k: int | None,
    volumes: Floats,
    *,
    precedes_solve: bool = False,
) -> list[Hierarchy]:
    """Follow the path of a problem. `volumes` are those of its nodes, which may be groups."""
    problem = work.problem
    subsample = subsample_nodes(problem.form.mean_curvatures)
    if summary.least_repeat_share:  # nothing at all may fuse at the first level
        alpha = min(fusion_thresholds(problem), default=1.0)
    else:
        alpha = first_alpha(problem)
    levels = agglomerate(work, alpha, summary.step, precedes_solve=precedes_solve)
    hierarchies = []
    stage: ContractedGraph | None = None
    for level in _levels_worth_a_look(levels, summary, k):
        if level.stage is not stage:
            stage = level.stage
            pooled = sum_by_group(stage.parents, volumes)
            graph = GroupGraph(stage.means, stage.masses, pooled, stage.edges, stage.weights)
        hierarchies.append(Hierarchy.of(level, graph.contract(level.groups), subsample))
    return hierarchies
