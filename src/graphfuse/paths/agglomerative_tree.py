"""The tree of all merges: early ones from the agglomerative path, the last from a certified one."""

import warnings

import numpy as np

from graphfuse.graphs.contraction import pool_rows
from graphfuse.paths.agglomeration import agglomerate
from graphfuse.paths.api import trace
from graphfuse.paths.grid import LAST_MERGES, AutomaticGrid, fusion_thresholds
from graphfuse.paths.linkage import MergeTree
from graphfuse.paths.path import merges_of
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import ConvergenceWarning
from graphfuse.solvers.workspace import Workspace

_DEEPEST = 1e-3  # of the median threshold: the few rows that meet earlier tie there
_MOST_MEANS = 20_000  # clusters; the order of ties among more is not worth their means' room


def _lowest_alpha(problem: Problem) -> float:
    thresholds = fusion_thresholds(problem, most=2000)
    if not len(thresholds):
        return 1.0
    return max(float(thresholds.min()), _DEEPEST * float(np.median(thresholds)))


def merge_tree(problem: Problem, options: Options) -> MergeTree:
    """Follow a squared loss with row weights to full fusion."""
    levels = agglomerate(Workspace(problem, options), _lowest_alpha(problem))
    last = next(levels)
    alphas, parents = [0.0], [last.groups]
    coordinates = [last.stage.means if problem.n_nodes <= _MOST_MEANS else None]
    fewest = problem.components().max() + 1
    for level in levels:
        if len(level.masses) <= fewest + LAST_MERGES:
            break
        stage, groups = level.stage, level.groups
        if stage is last.stage:
            groups = np.empty(len(last.masses), np.int64)
            groups[last.groups] = level.groups
        alphas.append(level.alpha)
        parents.append(groups)
        has_room = len(level.masses) <= _MOST_MEANS
        coordinates.append(
            pool_rows(stage.means, stage.masses, level.groups)[0] if has_room else None
        )
        last = level
    rest = Problem.of_contracted(last.stage.contract(last.groups), options.p)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        late = merges_of(trace(rest, options, AutomaticGrid(rest, alphas[-1]), None))
    return MergeTree(alphas, parents, tuple(coordinates)).followed_by(late)
