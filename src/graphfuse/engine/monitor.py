"""The iteration budget, the accuracy to reach, and progress reports."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, NamedTuple


class Progress(NamedTuple):
    """What a callback is told, in the solver's working precision.

    Attributes
    ----------
    n_iter : int
        The iterations so far.
    objective : float
        The primal value at the current point.
    gap : float
        The duality gap there.

    See Also
    --------
    solve : Its `callback` gets one of these every few iterations.

    Examples
    --------
    >>> import numpy as np
    >>> import graphfuse as gf
    >>> image = np.random.default_rng(0).normal(size=400)
    >>> reports = []
    >>> _ = gf.solve(gf.SquaredLoss(image), gf.grid_graph((20, 20)), 1.0, callback=reports.append)
    >>> reports[-1].gap < 1e-5 * reports[-1].objective
    True
    """

    n_iter: int
    objective: float
    gap: float


@dataclass
class Monitor:
    """Tells a method when to stop. Methods speak in working units; `unit` converts them."""

    max_iter: int
    tol: float
    max_gap: float = 0.0  # an absolute gap that is also good enough
    unit: float = 1.0
    callback: Callable[[Progress], object] | None = None
    n_iter: int = 0
    abandoned: threading.Event | None = None  # set once nobody waits for the result

    @property
    def remaining(self) -> int:
        """The iterations left."""
        return self.max_iter - self.n_iter

    @property
    def precision_tol(self) -> float:
        """The tolerance that chooses float32 or float64. For an absolute goal, a usual one."""
        return 1e-6 if self.max_gap else self.tol

    def budget(self, pause: int | None) -> int:
        """Return the iterations for a run that is to pause after so many, if at all."""
        return self.remaining if pause is None else min(pause, self.remaining)

    def spend(self, n_iter: int) -> None:
        """Count some iterations."""
        if self.abandoned and self.abandoned.is_set():
            raise CancelledError
        self.n_iter += n_iter

    def goal(self, objective: Any, n_shares: int = 1) -> Any:
        """Return the gap to reach, for the whole problem or for one of its independent parts."""
        absolute = self.max_gap / self.unit / n_shares if self.max_gap else 0
        return self.tol * objective + absolute

    def tighten(self) -> None:
        """Ask for more, after the exact certificate fell short of a method's own estimate."""
        self.tol /= 4
        self.max_gap /= 4

    def report(self, objective: float, gap: float) -> None:
        """Pass progress to the callback."""
        if self.callback is not None:
            scaled_gap = float(max(gap, 0) * self.unit)
            self.callback(Progress(self.n_iter, float(objective * self.unit), scaled_gap))
