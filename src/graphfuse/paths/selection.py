"""Find the alpha that gives k clusters, or a k that the data suggests.

The first alpha with k groups is a poor choice: outliers count as groups while real ones merge. So
only groups of some size count, the last alpha with k of them is taken, and the fragments are
attached. That is done for a few minimum sizes, and the result with the least loss is kept.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from graphfuse.graphs.graph import Graph
from graphfuse.graphs.search import exact_search
from graphfuse.losses.squared import SquaredLoss
from graphfuse.paths.grid import fusion_thresholds
from graphfuse.paths.path import Point
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solver import Solver, warn_unless_converged
from graphfuse.support.arrays import Floats, Indices, sum_by_group

_STEP = 1.5
_FINEST_STEP = 1.03
_SHARES_OF_MEAN_SIZE = (1 / 3, 1 / 6, 1 / 12, 1 / 24, 1 / 48)
# With no k given, a group counts from this share of the data, and the groups must hold most of it.
_NOTABLE_SHARE, _COVERAGE = 0.02, 0.8
_LIFETIME_AT_END = 8.0  # the components of the graph would otherwise last for ever


def cluster_means(rows: Floats, masses: Floats, labels: Indices) -> Floats:
    """Return the weighted mean of each cluster's rows."""
    members = scipy.sparse.csr_array((masses, (labels, np.arange(len(labels)))))
    return members @ rows / members.sum(axis=1)[:, None]


def attach_fragments(
    rows: Floats, masses: Floats, graph: Graph, groups: Indices, k: int
) -> Indices:
    """Keep the k heaviest groups. Each other joins the one that it has most edge weight to.

    Fragments next to a cluster go first. Those with no path to one join the nearest mean.
    """
    sizes = np.bincount(groups, masses)
    owners = np.full(len(sizes), -1)
    kept = np.sort(np.argsort(-sizes, kind="stable")[:k])
    owners[kept] = np.arange(len(kept))
    ends = groups[graph.edges]
    crossing = (ends[:, 0] != ends[:, 1]) & (graph.weights > 0)
    links = scipy.sparse.csr_array((graph.weights[crossing], ends[crossing].T), (len(sizes),) * 2)
    links = links + links.T
    newest = kept
    while len(newest):
        reached = np.unique(links[newest].indices)
        newest = reached[owners[reached] < 0]
        near = links[newest].tocoo()
        owned = owners[near.col] >= 0
        pulls = near.data[owned], (near.row[owned], owners[near.col[owned]])
        if len(newest):
            owners[newest] = scipy.sparse.csr_array(pulls, (len(newest), len(kept))).argmax(axis=1)
    if (stranded := owners < 0).any():
        means = cluster_means(rows, masses, groups)
        owners[stranded] = exact_search(means[kept], means[stranded], 1, 1)[:, 0]
    return owners[groups]


class Choice(NamedTuple):
    """A clustering, the solution that it came from, and the least mass that counted as a group."""

    labels: Indices
    point: Point
    min_size: float


class ClusterSearch:
    """Walks the path of one problem, and refines it where a question needs that."""

    def __init__(self, rows: Floats, masses: Floats, graph: Graph, options: Options) -> None:
        self.rows, self.masses, self.graph, self.options = rows, masses, graph, options
        self._problem = Problem.of(SquaredLoss(rows, masses), graph, options)
        self._solver = Solver(self._problem, options)
        self._points: dict[float, Point] = {}
        self._sizes: dict[float, Floats] = {}
        thresholds = fusion_thresholds(self._problem)
        self._first = float(np.median(thresholds)) if len(thresholds) else 1.0

    def _solve(self, alpha: float) -> Point:
        if alpha not in self._points:
            solution = self._solver.solve(alpha)
            warn_unless_converged(solution, self.options)
            self._points[alpha] = Point.of(solution)
            self._sizes[alpha] = sum_by_group(solution.labels, self.masses)
        return self._points[alpha]

    def _walk_until(self, n_clusters: int) -> None:
        alpha, last = self._first, max(n_clusters, int(self._problem.components().max()) + 1)
        while self._solve(alpha).n_clusters > last and alpha < 1e150:
            alpha *= _STEP

    def _count(self, alpha: float, min_size: float) -> int:
        return int(np.count_nonzero(self._sizes[alpha] >= min_size))

    def _last_with(self, k: int, min_size: float) -> Point | None:
        """Return the last solution with k or more groups of this size, found by bisection."""
        low = max((a for a in self._points if self._count(a, min_size) >= k), default=None)
        if low is None:
            return None
        high = min((alpha for alpha in self._points if alpha > low), default=low)
        while high > _FINEST_STEP * low > 0 and self._points[low].n_clusters > k:
            middle = self._solve(math.sqrt(low) * math.sqrt(high)).alpha
            low, high = (middle, high) if self._count(middle, min_size) >= k else (low, middle)
        return self._points[low]

    def _choice(self, point: Point, k: int, min_size: float) -> Choice:
        groups = point.labels.astype(np.int64)
        return Choice(
            attach_fragments(self.rows, self.masses, self.graph, groups, k), point, min_size
        )

    def _loss(self, choice: Choice) -> float:
        means = cluster_means(self.rows, self.masses, choice.labels)
        return float(np.einsum("i,ij->", self.masses, (self.rows - means[choice.labels]) ** 2))

    def find(self, k: int) -> Choice:
        """Return k clusters, or fewer if even alpha = 0 has fewer."""
        self._walk_until(k - 1)
        choices = []
        for share in _SHARES_OF_MEAN_SIZE:
            min_size = share * self.masses.sum() / k
            if (point := self._last_with(k, min_size)) is not None:
                choices.append(self._choice(point, k, min_size))
        if choices:
            return min(choices, key=self._loss)
        for alpha in (*(self._first / 4**step for step in range(12)), 0.0):
            if self._solve(alpha).n_clusters >= k:
                break
        return self._choice(self._last_with(k, 0.0) or self._points[0.0], k, 0.0)

    def suggest(self) -> Choice:
        """Return the clusters that last over a wide range of alpha and divide the data evenly."""
        self._walk_until(1)
        total = self.masses.sum()
        min_size = max(_NOTABLE_SHARE * total, 2 * self.masses.min())

        def notable(alpha: float) -> int:
            sizes = self._sizes[alpha][self._sizes[alpha] >= min_size]
            return len(sizes) if sizes.sum() >= _COVERAGE * total else 0

        alphas = sorted(self._points)
        runs = [(k, list(run)) for k, run in itertools.groupby(alphas, notable) if k > 1]

        def score(run: list[float]) -> float:
            lifetime = len(run) + (run[-1] == alphas[-1]) * math.log(_LIFETIME_AT_END, _STEP)
            # The entropy keeps one small group beside all the rest from winning by lasting long.
            shares = self._sizes[run[-1]][self._sizes[run[-1]] >= min_size] / total
            return -lifetime * float(np.sum(shares * np.log(shares)))

        k, run = max(runs, key=lambda item: score(item[1]), default=(1, alphas))
        return self._choice(self._points[run[-1]], k, min_size)
