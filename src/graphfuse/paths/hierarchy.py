"""The tree of clusters that a walk over alpha finds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graphfuse.engine.walk import Stage, walk
from graphfuse.paths.grid import fusion_thresholds
from graphfuse.paths.linkage import Merges
from graphfuse.solvers.methods.accelerated import build_level
from graphfuse.solvers.workspace import Workspace
from graphfuse.support.arrays import Floats, Indices

_WALK_TOLERANCE = 1e-4
_DEEPEST = 1e-12  # of the median threshold: rows that meet earlier are equal but for rounding
_SHRINKAGE = 4  # between two coarse levels; closer ones cost more than they save


class Hierarchy(NamedTuple):
    """Nested clusterings by ascending alpha. The first has every row alone, at alpha 0."""

    alphas: list[float]
    stages: list[Stage]

    @classmethod
    def start(cls, rows: Floats, masses: Floats, edges: Indices, weights: Floats) -> "Hierarchy":
        """Return the tree before any merge."""
        return cls([0.0], [Stage(np.arange(len(rows)), rows, masses, edges, weights)])

    @classmethod
    def grow(cls, work: Workspace, report: Callable[[int], object] = lambda _: None) -> "Hierarchy":
        """Walk a squared loss with row weights to full fusion, reporting the clusters left."""
        problem = work.problem
        rows, masses = problem.form.center, problem.form.diagonal[:, 0] * np.ones(problem.n_nodes)
        tree = cls.start(rows, masses, problem.edges, problem.weights)
        if not work.heaviest:
            return tree
        thresholds = fusion_thresholds(problem, most=2000)
        first, units = float(np.median(thresholds)) if len(thresholds) else 1.0, work.units
        lowest = max(thresholds.min(initial=first), first * _DEEPEST)
        for factor, stage in walk(
            build_level(work, first, _WALK_TOLERANCE), units.factor(lowest), units.factor(first)
        ):
            tree.alphas.append(factor / units.factor(1.0))
            means = units.origin + units.length * stage.means
            scale = masses.sum() / stage.masses.sum()
            tree.stages.append(stage._replace(means=means, masses=scale * stage.masses))
            report(len(means))
        return tree

    def merges(self) -> Merges:
        """Return the tree without its graphs."""
        return Merges(self.alphas, [stage.parents.astype(np.int32) for stage in self.stages])

    def to_rows(self, index: int, values: Indices) -> Indices:
        """Give each row the value of its cluster at one stage."""
        for stage in self.stages[index:0:-1]:
            values = values[stage.parents]
        return values

    def groupings(self, alpha: float) -> list[Indices]:
        """Return coarse levels for a solve: groups of the rows, groups of those, and so on."""
        found, groups = [], self.stages[0].parents
        for height, stage in zip(self.alphas[1:], self.stages[1:], strict=True):
            if height > alpha:
                break
            groups = stage.parents[groups]
            if len(groups) >= _SHRINKAGE * len(stage.masses):
                found.append(groups)
                groups = np.arange(len(stage.masses))
        return found
