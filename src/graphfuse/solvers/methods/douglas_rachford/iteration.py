"""One Douglas-Rachford step between the sweeps and the prox of a loss.

The sweeps take a target T to x, and the loss's prox takes the reflection 2x - T to X. T then moves
by a multiple of the residual X - x. A few sweeps stand for the penalty's whole prox.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from graphfuse.engine.flows import Flows
from graphfuse.engine.monitor import Monitor
from graphfuse.engine.multilevel import Multilevel, Readiness
from graphfuse.engine.units import Units
from graphfuse.kernels.douglas_rachford import NODE_CHUNK, follow_rows
from graphfuse.kernels.jit import columns_of
from graphfuse.kernels.quadratic import combine
from graphfuse.support.arrays import Array, Floats

Prox = Callable[[Floats, Any], Floats]
ExactProx = Callable[[Floats, float], tuple[Floats, Floats]]  # target and factor to x and dual

_NUDGE = 1e-7  # of the data's extent: a finite difference, well above rounding
_FLAT = 1e-3  # the loss is flat where its prox takes less than this share off a nudge


class Iteration(Multilevel):
    """Sweeps whose target moves. The flows are `step` times the dual's."""

    def __init__(
        self,
        flows: Flows,
        start: Floats,
        units: Units,
        prox: Prox,
        step: float,
        exact: ExactProx | None,
    ) -> None:
        super().__init__(flows, units.to_working(start))
        self.units = units
        self._prox = prox
        self.exact = exact  # the penalty's prox, on a forest
        self.alpha = 0.0
        self.step = step
        self.first_step = step  # at this alpha
        self._curved_step = step  # the one that suits the loss's curvature
        self.largest_step = np.inf
        self.residual = np.inf  # the weighted squares of the last X - x, in working units
        self._mobility = 1.0 if flows.masses is None else 1 / flows.masses[:, None]
        self._reflection = np.empty(start.shape)

    @property
    def has_light_edges(self) -> bool:
        """Whether the first step was lengthened because the edges move the rows so little."""
        return self.first_step > self._curved_step

    @property
    def gain(self) -> float:
        """The residual in the objective's units, which is about what the last step has gained."""
        return float(self.residual * self.units.length**2 / self.step)

    def set_alpha(self, alpha: float, least_step: float) -> None:
        """Move to another alpha, whose first step is at least `least_step`."""
        earlier = self.first_step
        self.first_step = max(self._curved_step, least_step)
        self.set_step(self.step * (self.first_step / earlier))
        self.alpha = alpha
        self.residual = np.inf
        self.largest_step = np.inf
        self._update_factor()

    def _update_factor(self) -> None:
        self.flows.set_factor(min(self.step * self.alpha / self.units.length, 1e308))

    def _to_caller(self, scale: float, blocks: Array, origin: Floats) -> Floats:
        out = np.empty_like(self._reflection)
        return self.flows.mix_to_rows(scale * self.units.length, blocks, 0.0, blocks, origin, out)

    def center_rows(self) -> Floats:
        """Return the centres of the last snap, in the caller's order and units."""
        return self._to_caller(1.0, self.centers, self.units.origin)

    def divergence(self) -> Floats:
        """Return V, from the flows themselves."""
        blocks = self.flows.node_zeros()
        self.flows.add_divergence(self.flows.all_blocks, blocks)
        return self._to_caller(1 / self.step, blocks, np.zeros_like(self.units.origin))

    def edge_gap(self) -> float:
        """Return the edges' part of the gap at the centres, in the caller's units."""
        gap = self.flows.edge_gap(self.flows.all_blocks, self.centers).sum()
        return max(self.units.length**2 / self.step * gap, 0.0)

    def _reflect(self, out: Floats) -> Floats:
        """Write ``2 x - target``, in the caller's order and units."""
        flows = self.flows
        length = self.units.length
        return flows.mix_to_rows(2 * length, flows.x, -length, self.target, self.units.origin, out)

    def loss_point(self) -> Floats:
        """Return X, which may not outlast the next call."""
        return self._prox(self._reflect(self._reflection), self.step * self._mobility)

    def slope(self, X: Floats) -> Floats:
        """Return the loss's slope at X, over each row's mass."""
        return (self._reflect(np.empty_like(X)) - X) / self.step

    def flat_entries(self) -> tuple[Array, Floats]:
        """Return where the loss has no curvature, and its slope."""
        X = self.loss_point().copy()
        Z = self._reflect(np.empty_like(X))
        step = self.step * self._mobility
        nudge = _NUDGE * self.units.length
        change = self._prox(Z + nudge, step) - X
        return abs(change - nudge) < _FLAT * nudge, (Z - X) / step

    def sweep(self, count: int) -> int:
        """Bring x nearer to the penalty's prox at the target, and return `count`."""
        if self.exact is None:
            self.advance(count)
        else:
            _, dual = self.exact(self.flows.to_rows(self.target), self.flows.factor)
            self.flows.load(dual)
            self.restart()
        return count

    def solve_on_groups(self, goal: Monitor, is_near: bool, *, is_coarsest: bool = False) -> float:
        """Set x to the penalty's prox among points that are constant on each group.

        The groups are those of the first coarse level, or of the coarsest.
        Only the coarse flows change. Returns their dual value, in the residual's units.
        """
        assert self._below
        self.aim(self.flows.to_rows(self.target))
        groups = self._below.groups
        coarse = self._below.sweeps
        while is_coarsest and coarse._below:
            groups = coarse._below.groups[groups]
            coarse = coarse._below.sweeps
        ratio = self.flows.factor / coarse.flows.factor
        if ratio != 1:
            coarse.flows.scale(ratio)
            coarse.flows.set_factor(self.flows.factor)
        coarse.solve(goal, Readiness.NEAR if is_near else Readiness.COLD)
        rows = coarse.flows.to_rows(coarse.flows.x).take(groups, axis=0)
        np.copyto(self.flows.x, self.flows.to_blocks(rows), "same_kind")
        return coarse.value

    def state(self) -> list[Array]:
        """Return views of the target, x and the flows."""
        flows = self.flows
        latest = [flows.values[block, side] for block, side in enumerate(flows.current)]
        return [self.target, flows.x, *latest]

    def blend(self, anchor: list[Array], share: float) -> None:
        """Move a share of the way back to a copy of an earlier state, and drop the momentum."""
        for array, then in zip(self.state(), anchor, strict=True):
            flat = array.reshape(-1)
            combine(self.flows.n_threads, 1 - share, flat, share, then.reshape(-1), flat)
        self.flows.drop_momentum()

    def follow(self, X: Floats, relaxation: float) -> None:
        """Move the target by `relaxation` times X - x."""
        flows = self.flows
        energies = np.empty(math.ceil(len(X) / NODE_CHUNK))
        follow_rows(
            flows.n_threads,
            columns_of(X.shape[1]),
            X,
            flows.layout.order,
            self.units.origin,
            1 / self.units.length,
            relaxation,
            flows.mobility,
            flows.x,
            self.last_x,
            self.target,
            energies,
        )
        self.residual = float(energies.sum())

    def start_at(self, rows: Floats) -> None:
        """Choose the target for which the flows give these rows."""
        self.restart()
        self.target += self.flows.to_blocks(self.units.to_working(rows)) - self.flows.x

    def promote(self) -> None:
        """Carry on in float64, with the momentum."""
        if self.flows.dtype == np.float32:
            self.aim(self.flows.to_rows(self.target))
            super().promote()
            self.resync(self.flows.all_blocks, last=True)

    def limit_step(self) -> None:
        """Let no step with momentum exceed both this one and the first, at this alpha."""
        self.largest_step = max(self.step, self.first_step)

    def set_step(self, step: float) -> None:
        """Change the step, and keep x, the dual and the momentum."""
        ratio = step / self.step
        self.step = step
        if ratio != 1:
            x = self.flows.x
            self.flows.scale(ratio)
            self.last_x[...] = x + ratio * (self.last_x - x)
            self.target[...] = x + ratio * (self.target - x)
            self._update_factor()
            if self._below:
                self._below.coarsening.scale(ratio)
