"""A semismooth Newton method, for losses too ill-conditioned for sweeps (beta = 0).

Ridge on raw features can have curvatures 10^8 apart, and any first-order method then needs about
10^4 times as many iterations. Here an augmented Lagrangian is minimised with sparse factorisations,
whose cost does not depend on the curvature but grows quickly with the graph. It follows Sun,
Toh and Yuan (2021), "Convex clustering: model, theoretical guarantee and efficient algorithm".
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import brentq
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from graphfuse.engine.monitor import Monitor
from graphfuse.graphs.graph import incidence_matrix
from graphfuse.kernels.projections import project_rows
from graphfuse.solvers.methods.lagrangian.base import AugmentedLagrangian
from graphfuse.support.arrays import Array, Floats, dot

_MOST_FLOPS = 1e11  # for one factorisation, by an estimate on the high side
_MOST_ENTRIES = 2e7  # of the matrix, whose factors must fit in memory
_ROUNDS = 60  # updates of the multipliers; if more are needed, rounding has stalled them
_STEPS_PER_ROUND = 30  # a round that takes half of these is too hard for a larger penalty


class Newton:
    """Takes over the flows and the primal point of a first-order method, and hands them back."""

    def __init__(self, method: AugmentedLagrangian) -> None:
        flows = method.flows
        self.method = method
        self.p = flows.p
        self.n = len(flows.layout.order)
        self.d = flows.blocking.n_features
        self.slots = np.flatnonzero(flows.net.radius > 0)
        self.radius = flows.net.radius[self.slots]
        self.ends = np.column_stack([flows.net.heads, flows.net.tails])[self.slots].astype(np.int32)
        self.incidence = incidence_matrix(self.ends, self.n)

    def is_affordable(self) -> bool:
        """Estimate the cost of a factorisation from the envelope of the graph."""
        if len(self.slots) * self.d**2 > _MOST_ENTRIES:
            return False
        laplacian = (self.incidence.T @ self.incidence).tocsr()
        order = reverse_cuthill_mckee(laplacian, symmetric_mode=True)
        ranks = np.argsort(order)[self.ends]
        widths = np.zeros(self.n)
        np.maximum.at(widths, ranks.max(axis=1), np.ptp(ranks, axis=1))
        return dot(widths, widths) * self.d**3 <= _MOST_FLOPS

    def _curvature_blocks(self) -> Floats:
        form = self.method.form
        blocks = form.diagonal[: self.n, : self.d, None] * np.eye(self.d)
        if len(form.vectors):
            vectors = form.vectors[: self.n, : self.d]
            blocks = blocks + vectors[:, :, None] * vectors[:, None, :]
        return np.broadcast_to(blocks, (self.n, self.d, self.d))

    def _project(self, trial: Floats) -> Floats:
        flow = trial.copy()
        project_rows(flow, self.radius, self.p)
        return flow

    def _jacobians(self, trial: Floats, flow: Floats) -> Floats:
        """Differentiate each edge's projection."""
        identity = np.eye(self.d)
        kept: Array = trial == flow
        if self.p == 1:
            return kept[:, :, None] * identity
        inside = kept.all(axis=1, keepdims=True)
        if self.p == 2:
            normal = flow / self.radius[:, None]
            free = identity
            scale = self.radius / np.maximum(np.linalg.norm(trial, axis=1), self.radius)
        else:
            support = np.maximum(np.count_nonzero(flow, axis=1), 1)
            normal = np.sign(flow) / np.sqrt(support)[:, None]
            free = (flow != 0)[:, :, None] * identity
            scale = np.ones(len(flow))
        tangent = scale[:, None, None] * (free - normal[:, :, None] * normal[:, None, :])
        return np.where(np.expand_dims(inside, 2), identity, tangent)

    def _factor(self, curvature: Floats, couplings: Floats) -> Any:
        """Factorise the matrix that has a d x d block for each node, and two for each edge."""
        nodes = np.arange(self.n)
        rows = np.concatenate([nodes, self.ends[:, 0], self.ends[:, 1]])
        columns = np.concatenate([nodes, self.ends[:, 1], self.ends[:, 0]])
        at_nodes = abs(self.incidence).T @ couplings.reshape(len(couplings), -1)
        diagonal = curvature + at_nodes.reshape(curvature.shape)
        order = np.argsort(rows, kind="stable")
        blocks = np.concatenate([diagonal, -couplings, -couplings])[order]
        starts = np.append(0, np.cumsum(np.bincount(rows)))
        matrix = scipy.sparse.bsr_array((blocks, columns[order], starts)).tocsc()
        matrix.eliminate_zeros()
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def _line_search(
        self, trial: Floats, change: Floats, penalty: float, loss_slope: float, loss_bend: float
    ) -> float:
        """Minimise along a step, where the loss has slope ``loss_slope + t * loss_bend``."""

        def slope(t: float) -> float:
            flow = self._project(trial + t * penalty * change)
            return loss_slope + t * loss_bend + dot(flow, change)

        if slope(0) < 0 < slope(1):
            return brentq(slope, 0, 1, rtol=1e-2, disp=False)
        return 1.0

    def _step(
        self, X: Floats, trial: Floats, flow: Floats, curvature: Floats, penalty: float
    ) -> bool:
        """Move X by one damped Newton step, and tell whether that was possible."""
        center = self.method.form.center[: self.n, : self.d]
        loss_gradient = np.einsum("nij,nj->ni", curvature, X - center)
        gradient = loss_gradient + self.incidence.T @ flow
        try:
            factors = self._factor(curvature, penalty * self._jacobians(trial, flow))
        except RuntimeError:  # singular to rounding: the penalty has outgrown float64
            return False
        move = -factors.solve(gradient.ravel()).reshape(X.shape)
        loss_slope = dot(loss_gradient, move)
        loss_bend = np.einsum("ni,nij,nj->", move, curvature, move)
        X += move * self._line_search(trial, self.incidence @ move, penalty, loss_slope, loss_bend)
        return True

    def run(self, monitor: Monitor) -> bool:
        """Iterate until the goal is met, and tell whether it was."""
        method = self.method
        stored_flow = method.flows.values[0, method.flows.current[0]]
        X = method.X[: self.n, : self.d]
        multiplier = stored_flow[self.slots, : self.d]
        curvature = self._curvature_blocks()
        penalty = method.modulus
        for _ in range(_ROUNDS):
            for step in range(_STEPS_PER_ROUND):
                trial = multiplier + penalty * (self.incidence @ X)
                flow = self._project(trial)
                stored_flow[self.slots, : self.d] = flow
                gaps = method.measure()
                monitor.report(gaps.objective, gaps.total)
                is_met = bool(gaps.total <= monitor.goal(gaps.objective))
                if is_met or not monitor.remaining:
                    return is_met
                is_stationary = gaps.of_loss < 0.1 * (gaps.total - gaps.of_loss)
                if step and is_stationary:
                    break
                if not self._step(X, trial, flow, curvature, penalty):
                    return False
                monitor.spend(1)
            multiplier = flow
            if step < _STEPS_PER_ROUND // 2:
                penalty = min(5 * penalty, 1e4 * method.form.stiffness)
        return False
