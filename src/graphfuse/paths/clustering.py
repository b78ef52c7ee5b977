"""From a problem to clusters: walk, choose, and certify one alpha on all rows."""

from typing import NamedTuple

import numpy as np

from graphfuse.paths.hierarchy import Hierarchy
from graphfuse.paths.linkage import Merges
from graphfuse.paths.selection import choose_clusters
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solution import Solution
from graphfuse.solvers.solver import Solver, warn_unless_converged
from graphfuse.support.arrays import Floats, Indices, pair_keys, split_keys, sum_by_group
from graphfuse.support.progress import progress_bar

RETREATS = (1, 0.95, 0.8, 0.5, 0.1, 0)  # shares of the walk's alpha


class Clustering(NamedTuple):
    """Labels that are unions of a certified solution's clusters, and the tree behind them."""

    labels: Indices
    solution: Solution
    min_size: float
    merges: Merges


def _by_majority(groups: Indices, labels: Indices, masses: Floats) -> Indices:
    """Give all rows of a group the label that most of its mass has."""
    winners = np.empty(groups.max() + 1, np.int64)
    winners[groups] = labels
    divided = np.zeros(len(winners), bool)
    divided[groups[winners[groups] != labels]] = True
    rows = np.flatnonzero(divided[groups])
    pairs, members = np.unique(pair_keys(groups[rows], labels[rows]), return_inverse=True)
    group, label = split_keys(pairs)
    ranked = np.lexsort((-np.bincount(members, masses[rows]), group))
    firsts = ranked[np.unique(group[ranked], return_index=True)[1]]
    winners[group[firsts]] = label[firsts]
    return winners[groups]


def agree_with(groups: Indices, chosen: Indices, masses: Floats) -> tuple[Indices, bool]:
    """Return labels that split no group, and whether each chosen cluster keeps most of its mass."""
    labels = _by_majority(groups, chosen, masses)
    kept = sum_by_group(chosen, masses * (labels == chosen))
    numbers = np.cumsum(np.bincount(labels) > 0) - 1
    return numbers[labels], bool((2 * kept > sum_by_group(chosen, masses)).all())


def cluster(problem: Problem, options: Options, k: int | None, progress: bool) -> Clustering:
    """Find k clusters, or a number that the data suggests."""
    solver = Solver(problem, options)
    solver.work.keeps_dual = False
    with progress_bar(progress, "step") as bar:
        tree = Hierarchy.grow(solver.work, lambda count: bar.advance(f"{count:,} clusters"))
        choice = choose_clusters(tree, k)
        masses, merges = tree.stages[0].masses, tree.merges()
        solver.work.groupings = tree.groupings(choice.alpha)
        del tree
        # The walk never splits a cluster and solves loosely, so it can keep apart what has fused.
        for share in RETREATS:
            bar.advance(f"certifying alpha {share * choice.alpha:.3g}")
            solution = solver.solve(share * choice.alpha)
            labels, is_kept = agree_with(solution.labels, choice.labels, masses)
            if is_kept:
                break
    warn_unless_converged(solution, options)
    return Clustering(labels, solution, choice.min_size, merges)
