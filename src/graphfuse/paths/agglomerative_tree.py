"""The tree of all merges: early ones from the agglomerative path, the last from a certified one."""

import warnings

import numpy as np

from graphfuse.graphs.contraction import pool_rows
from graphfuse.paths.agglomeration import Level, agglomerate
from graphfuse.paths.api import trace
from graphfuse.paths.grid import LAST_MERGES, SAMPLED_EDGES, AutomaticGrid, fusion_thresholds
from graphfuse.paths.linkage import MergeTree
from graphfuse.paths.path import merges_of
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import ConvergenceWarning
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats, Indices

_DEEPEST = 1e-3  # of the median threshold: the few rows that meet earlier tie there
_MOST_MEANS = 20_000  # clusters; the order of ties among more is not worth their means' room


def _lowest_alpha(problem: Problem) -> float:
    thresholds = fusion_thresholds(problem, SAMPLED_EDGES)
    if not len(thresholds):
        return 1.0
    return max(float(thresholds.min()), _DEEPEST * float(np.median(thresholds)))


def _parents(last: Level, level: Level) -> Indices:
    """Return the group at `level` of each group at the level before it."""
    if level.stage is not last.stage:  # the last level's groups were contracted to its nodes
        return level.groups
    parents = np.empty(len(last.masses), np.int64)
    parents[last.groups] = level.groups
    return parents


def _means(level: Level) -> Floats | None:
    if len(level.masses) > _MOST_MEANS:
        return None
    means, _ = pool_rows(level.stage.means, level.stage.masses, level.groups)
    return means


def merge_tree(problem: Problem, options: Options) -> MergeTree:
    """Follow a squared loss with row weights to full fusion."""
    levels = agglomerate(Workspace(problem, options), _lowest_alpha(problem))
    last = next(levels)
    alphas = [0.0]
    parents = [last.groups]
    coordinates = [last.stage.means if problem.n_nodes <= _MOST_MEANS else None]
    n_components = problem.components().max() + 1
    for level in levels:
        if len(level.masses) <= n_components + LAST_MERGES:
            break
        alphas.append(level.alpha)
        parents.append(_parents(last, level))
        coordinates.append(_means(level))
        last = level
    early = MergeTree(alphas, parents, tuple(coordinates))

    rest = Problem.of_contracted(last.stage.contract(last.groups), options.p)
    grid = AutomaticGrid(rest, first=alphas[-1])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        late = merges_of(trace(rest, options, grid, start=None))
    return early.followed_by(late)
