"""Find the alpha with the least estimated error, along warm-started paths."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from graphfuse.paths.grid import SAMPLED_EDGES
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.solvers.solver import Solver
from graphfuse.support.arrays import Array, Floats

N_FOLDS = 5
_ENOUGH_HELD_OUT = 20_000  # rows; their error is then known better than it changes with alpha
# A fold only has to rank alphas.
_FOLD_TOLERANCE = 1e-4
_FOLD_ITERATIONS = 2000
# Alpha stops doubling so many times past the best, once the error has risen by this share.
_DOUBLINGS_PAST_BEST = 3
_CLEAR_RISE = 0.02
_MOST_DOUBLINGS = 60
_MOST_HALVINGS = 12
_REFINEMENTS = (2**0.5, 2**0.25)  # the ratios to the best alpha that are tried at the end


class Trial(NamedTuple):
    """Problems that are solved at `share` times each alpha, and the error of their solutions."""

    problems: Sequence[Problem]
    error: Callable[..., float]  # it takes the x of each problem
    share: float = 1.0


def folds(n_rows: int) -> Iterator[Array]:
    """Yield the rows to hold out, in a fixed random order, until enough have been."""
    numbers = np.random.default_rng(0).permutation(n_rows) % N_FOLDS
    for fold in range(min(N_FOLDS, n_rows)):
        if fold * n_rows / N_FOLDS < _ENOUGH_HELD_OUT:
            yield numbers == fold


def fold_options(options: Options) -> Options:
    """Return the options for solves that are only compared."""
    return dataclasses.replace(
        options,
        tol=max(options.tol, _FOLD_TOLERANCE),
        max_iter=min(options.max_iter, _FOLD_ITERATIONS),
        solver="auto",
        callback=None,
    )


def _first_alpha(problem: Problem) -> float:
    """Return an alpha at which a typical edge starts to close."""
    edges = problem.edges
    weights = problem.weights
    center = problem.form.center
    speeds = problem.degrees() / (2 * problem.form.mean_curvatures)  # of the rows, as alpha grows
    stride = max(1, len(edges) // SAMPLED_EDGES)
    heads, tails = edges[weights > 0][::stride].T
    alphas = abs(center[heads] - center[tails]).max(axis=1) / (speeds[heads] + speeds[tails])
    return float(np.median(alphas[alphas > 0])) if alphas.any() else 1.0


class AlphaSearch:
    """Keeps one solver for each problem, so that every solve starts from the one before."""

    def __init__(self, trials: Sequence[Trial], options: Options) -> None:
        self._trials = trials
        self._errors: dict[float, float] = {}  # by alpha
        self._solvers = [[Solver(part, options) for part in trial.problems] for trial in trials]
        problems = [problem for trial in trials for problem in trial.problems]
        self._n_components = sum(int(problem.components().max()) + 1 for problem in problems)

    def _try(self, alpha: float) -> bool:
        """Note the error at an alpha, and tell whether everything has fused there."""
        error = 0.0
        n_clusters = 0
        for trial, solvers in zip(self._trials, self._solvers, strict=True):
            solutions = [solver.solve(trial.share * alpha) for solver in solvers]
            error += trial.error(*(solution.x for solution in solutions))
            n_clusters += sum(solution.n_clusters for solution in solutions)
        self._errors[alpha] = error
        return n_clusters <= self._n_components

    def _best(self) -> float:
        """Return the alpha with the least error so far; the smallest wins a tie."""
        return min(sorted(self._errors), key=lambda alpha: self._errors[alpha])

    def _is_clearly_too_large(self, alpha: float) -> bool:
        best = self._best()
        rise = self._errors[alpha] - self._errors[best]
        has_risen = rise > _CLEAR_RISE * abs(self._errors[best])
        return has_risen and alpha >= 2**_DOUBLINGS_PAST_BEST * best

    def among(self, alphas: Floats) -> float:
        """Return the best of some alphas."""
        for alpha in np.unique(alphas).tolist():
            self._try(alpha)
        return self._best()

    def anywhere(self) -> float:
        """Double alpha until the error has clearly risen, then look closer at the best."""
        alpha = _first_alpha(self._trials[0].problems[0])
        for _ in range(_MOST_DOUBLINGS):
            is_fused = self._try(alpha)
            if is_fused or self._is_clearly_too_large(alpha):
                break
            alpha *= 2
        for _ in range(_MOST_HALVINGS):
            smallest = min(self._errors)
            if self._best() > smallest:
                break
            self._try(smallest / 2)
        for ratio in _REFINEMENTS:
            best = self._best()
            self._try(best * ratio)
            self._try(best / ratio)
        return self._best()
