"""A sequence of solutions, stored by cluster."""

import operator
from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np

from graphfuse.paths.linkage import Merges, cut_linkage
from graphfuse.solvers.solution import Solution
from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.memory import HoldsArrays
from graphfuse.support.validation import as_count


class Point(NamedTuple):
    """One solution without its dual."""

    alpha: float
    labels: Indices
    cluster_centers: Floats
    x: Floats | None  # only where it differs from the centres
    objective: float
    gap: float
    converged: bool
    n_iter: int

    @classmethod
    def of(cls, solution: Solution) -> "Point":
        """Compact a solution."""
        labels, count = solution.labels, solution.n_clusters
        members = np.empty(count, np.int64)
        members[labels] = np.arange(len(labels))
        return cls(
            solution.alpha,
            labels.astype(np.min_scalar_type(count)),
            solution.centers.take(members, axis=0),
            None
            if solution.x is solution.centers or np.array_equal(solution.x, solution.centers)
            else solution.x,
            solution.objective,
            solution.gap,
            solution.converged,
            solution.n_iter,
        )

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return len(self.cluster_centers)


class Path(HoldsArrays):
    """Certified solutions at ascending values of alpha, as `solve_path` returns them.

    ``path[k]`` is the `Solution` at ``path.alphas[k]``. Its `dual` is None: a path keeps only the
    labels and one centre for each cluster, and `x` too if beta is positive.
    """

    def __init__(self, points: Iterable[Point]) -> None:
        self._points = sorted(points, key=operator.attrgetter("alpha"))

    @property
    def alphas(self) -> Floats:
        """The values of alpha, ascending."""
        return np.array([point.alpha for point in self._points])

    @property
    def n_clusters(self) -> Indices:
        """The number of clusters at each alpha."""
        return np.array([point.n_clusters for point in self._points])

    def __len__(self) -> int:
        return len(self._points)

    def __getitem__(self, k: int) -> Solution:
        alpha, labels, cluster_centers, x, *figures = self._points[operator.index(k)]
        centers = cluster_centers[labels]
        rows = centers if x is None else x.copy()
        objective, gap, converged, n_iter = cast(tuple[float, float, bool, int], figures)
        no_dual = cast(Floats, None)
        return Solution(
            rows,
            centers,
            no_dual,
            labels.astype(np.int64),
            objective,
            gap,
            converged,
            n_iter,
            alpha,
        )

    def __iter__(self) -> Iterator[Solution]:
        return (self[k] for k in range(len(self)))

    def linkage(self) -> Floats:
        """Return the merges as a SciPy linkage matrix, with alpha as the height.

        Clusters can split as alpha grows, so two rows merge at the first alpha from which they stay
        together to the end of the path. Merges that tie share a height, and those whose centres
        were nearest at the alpha before come first. Clusters still apart at the end, such as the
        components of a disconnected graph, merge at twice the last alpha.

        Returns
        -------
        ndarray of shape (n - 1, 4)
        """
        return merges_of(self._points).linkage()

    def cut(self, k: int) -> Indices:
        """Return exactly k clusters, by leaving out the last merges of `linkage`.

        Parameters
        ----------
        k : int
            The number of clusters, from 1 to the number of rows.

        Returns
        -------
        ndarray of shape (n,)
            The labels, numbered by first row.
        """
        if (k := as_count("k", k)) > (n := len(self._points[0].labels)):
            raise ValueError(f"k must be at most the {n} rows, but is {k}")
        return cut_linkage(self.linkage(), k)

    def __repr__(self) -> str:
        first, last = self._points[0], self._points[-1]
        return (
            f"Path({len(self)} alphas from {first.alpha:.3g} to {last.alpha:.3g}, "
            f"{first.n_clusters} to {last.n_clusters} clusters)"
        )


def merges_of(points: Iterable[Point]) -> Merges:
    """Return the tree of some points."""
    ordered = sorted(points, key=operator.attrgetter("alpha"))
    alphas, centers = np.array([p.alpha for p in ordered]), [p.cluster_centers for p in ordered]
    return Merges.of([point.labels for point in ordered], alphas, centers)


def points_of(path: Path) -> list[Point]:
    """Return a path's compact solutions, by ascending alpha."""
    return path._points
