"""Chooses a method, runs it, and accepts only what the exact certificate confirms."""

import warnings
from typing import Any

import numpy as np

from graphfuse.arrays import Floats
from graphfuse.graphs.graph import Graph
from graphfuse.kernels.projections import make_feasible
from graphfuse.kernels.threads import resolve_threads
from graphfuse.memory import require_memory
from graphfuse.quadratic import Quadratic
from graphfuse.solvers import certificate
from graphfuse.solvers.admm import Admm
from graphfuse.solvers.certificate import Certified
from graphfuse.solvers.flows import Flows
from graphfuse.solvers.layout import Blocking, Layout, build_layout
from graphfuse.solvers.monitor import Monitor
from graphfuse.solvers.multilevel import Level
from graphfuse.solvers.multipliers import Multipliers
from graphfuse.solvers.options import Options
from graphfuse.solvers.shortcuts import aligned_dual, fused_for_free
from graphfuse.solvers.solution import ConvergenceWarning, Progress, Solution, Start
from graphfuse.solvers.splitting import Splitting
from graphfuse.solvers.units import Units

_NEGLIGIBLE_MOVE = 1e-6
_ATTEMPTS = 6  # after as many tighter goals, it is the rounding of the result that falls short
_STIFF = 1e3  # a ratio of curvatures from which Newton's method may be the faster
_ITERATIONS_BEFORE_NEWTON = 1500


class Solver:
    """Solves on one graph, and keeps its layout and its flows for the next alpha or loss."""

    def __init__(self, form: Quadratic, graph: Graph, options: Options) -> None:
        self.graph, self.options = graph, options
        self._layouts: dict[Blocking, Layout] = {}
        proper = graph._edges[:, 0] != graph._edges[:, 1]
        self._heaviest = float((graph._weights * proper).max(initial=0))
        self.set_loss(form)

    def set_loss(self, form: Quadratic) -> None:
        """Switch to another loss over the same rows."""
        options, (n, d), m = self.options, form.center.shape, len(self.graph._edges)
        self.form = form
        self._method: Level | Splitting | None = None
        self._sweeps_alone = form.is_isotropic and not options.beta and options.solver == "auto"
        self._blocking = Blocking.choose(d, separable=self._sweeps_alone and options.p == 1)
        padded = self._blocking.n_blocks * self._blocking.width
        flow_bytes = 8 if self._sweeps_alone and self._may_use_float32(options.tol) else 16
        require_memory(
            m * (8 * d + flow_bytes * padded + 48)
            + n * padded * (56 if self._sweeps_alone else 112),
            f"solving for {n:,} rows, {d:,} features and {m:,} edges",
        )
        self._units = Units.of(form)

    def release(self) -> None:
        """Free the flows. The next solve then depends only on its arguments."""
        self._method = None

    def _may_use_float32(self, tol: float) -> bool:
        # With p = inf the gap is of first order in the error, which float32 cannot resolve.
        weights = self.form.diagonal
        return tol >= 5e-7 and self.options.p != np.inf and weights.min() > 1e-6 * weights.max()

    def solve(
        self, alpha: float, warm_start: Start | None = None, *, max_gap: float | None = None
    ) -> Solution:
        """Solve to the tolerance or, if it is given, to the absolute `max_gap`.

        Without a `warm_start`, the flows of the last solve are the start.
        """
        return self.solve_in_detail(alpha, warm_start, max_gap=max_gap).solution

    def solve_in_detail(
        self, alpha: float, warm_start: Start | None = None, *, max_gap: float | None = None
    ) -> Certified:
        """Solve, and also return what the certificate worked out."""
        options = self.options
        self.n_threads = resolve_threads(
            options.n_jobs, len(self.graph._edges) * self._blocking.n_features
        )
        tol = options.tol if max_gap is None else 0.0
        monitor = Monitor(
            options.max_iter, tol, max_gap or 0.0, self._units.energy, options.callback
        )

        def is_enough(result: Certified) -> bool:
            return result.solution.converged if max_gap is None else result.solution.gap <= max_gap

        if (direct := self._closed_form(alpha)) is not None and is_enough(direct):
            if options.callback is not None:
                options.callback(Progress(0, direct.solution.objective, direct.solution.gap))
            return direct
        method = self._prepare(alpha, warm_start, max_gap)
        if isinstance(method, Level):
            method.solve(monitor, warm=warm_start is not None)
        else:
            self._run_splitting(method, monitor, warm=warm_start is not None)
        for attempt in range(_ATTEMPTS):
            result = self._certify(method, alpha, monitor.n_iter)
            if is_enough(result) or not monitor.remaining:
                return result
            del result  # its dual is as large as the next
            monitor.tighten()
            if attempt and isinstance(method, Level):
                method.promote()
            method.run(monitor, pause=max(monitor.n_iter, 100))
        return self._certify(method, alpha, monitor.n_iter)

    def _largest_move(self, alpha: float) -> float:
        """Return how far the heaviest edge can pull a row, as a share of the data's extent."""
        return self._units.factor(alpha) * self._heaviest

    def _closed_form(self, alpha: float) -> Certified | None:
        """Leave every row at its own minimiser, where that is or may be optimal."""
        form, graph, options = self.form, self.graph, self.options
        edges, n = graph._edges, graph.n_nodes
        centers: Floats | None = form.center.copy() if alpha == 0 or not self._heaviest else None
        if centers is None:
            centers = fused_for_free(form.center, graph, options.beta, options.s)
        if centers is not None:
            dual = np.zeros((len(edges), centers.shape[1]))
        elif self._largest_move(alpha) < _NEGLIGIBLE_MOVE and not options.beta:
            centers, dual = form.center.copy(), aligned_dual(edges, form.center, options.p)
        else:
            return None
        V = certificate.divergence(edges, graph._weights, alpha, dual, n)
        arrays = form.center.copy(), centers, dual, V
        return certificate.certify(form, graph, alpha, options, arrays, 0, self.n_threads)

    def _prepare(
        self, alpha: float, warm_start: Start | None, max_gap: float | None
    ) -> Level | Splitting:
        if self._method is None:
            self._method = self._build_method(alpha, self.options.tol if max_gap is None else 1e-6)
        method, units = self._method, self._units
        method.flows.n_threads = self.n_threads
        method.set_factor(units.factor(alpha))
        if warm_start is not None:
            # Inside a cluster it is the flow alpha * λ that carries over to another alpha, not λ.
            dual = warm_start.dual * min(warm_start.alpha / alpha, 1e100)
            make_feasible(self.n_threads, dual, self.options.p)
            method.flows.load(dual)
            if isinstance(method, Splitting):
                offset = (warm_start.x - warm_start.centers) / units.length
                method.start_from(units.to_working(warm_start.x), offset)
        return method

    def _build_method(self, alpha: float, tol: float) -> Level | Splitting:
        form, graph, options, units = self.form, self.graph, self.options, self._units
        blocking = self._blocking
        if blocking not in self._layouts:
            self._layouts[blocking] = build_layout(
                graph._edges, graph._weights, graph.n_nodes, blocking, self.n_threads
            )
        layout = self._layouts[blocking]
        if not self._sweeps_alone:
            flows = Flows(layout, blocking, options.p, np.float64, self.n_threads)
            kind = Admm if options.solver == "admm" else Multipliers
            return kind(flows, form, units, options.beta, options.s)
        # Moves that are tiny beside the data would be lost in float32.
        visible = self._largest_move(alpha) > _NEGLIGIBLE_MOVE
        dtype: Any = np.float32 if visible and self._may_use_float32(tol) else np.float64
        masses = form.diagonal[:, 0] / units.curvature if len(form.diagonal) > 1 else None
        flows = Flows(layout, blocking, options.p, dtype, self.n_threads, masses)
        return Level(flows, units.to_working(form.center))

    def _run_splitting(self, method: Splitting, monitor: Monitor, *, warm: bool) -> None:
        form, options = self.form, self.options
        if options.solver == "auto" and not options.beta and form.stiffness > _STIFF * form.modulus:
            if method.run(monitor, feasible=warm, pause=_ITERATIONS_BEFORE_NEWTON):
                return
            from graphfuse.solvers.newton import Newton  # SciPy's solvers are slow to import

            newton = Newton(method)
            if newton.is_affordable() and newton.run(monitor):
                return
        method.run(monitor, feasible=warm)

    def _certify(self, method: Level | Splitting, alpha: float, n_iter: int) -> Certified:
        form, options, units, flows = self.form, self.options, self._units, method.flows
        graph, dual = self.graph, flows.dual()
        V = certificate.divergence(
            graph._edges, graph._weights, alpha, dual, graph.n_nodes, self.n_threads
        )
        if isinstance(method, Level):
            x = centers = method.pool(form.center + certificate.displacement(form, V))
        else:
            x = centers = units.origin + units.length * flows.to_rows(method.centers[None])
            if options.beta:
                offset = units.length * flows.to_rows(method.mu[None])
                x = certificate.offset_within_reach(centers, offset, options.beta, options.s)
        arrays = x, centers, dual, V
        return certificate.certify(form, graph, alpha, options, arrays, n_iter, self.n_threads)


def warn_unless_converged(solution: Solution, options: Options, stacklevel: int = 3) -> None:
    """Tell the caller of a public function that a solve fell short, and why."""
    if not solution.converged:
        cause = (
            f"max_iter={options.max_iter} was reached, so raise it or tol, or rescale the data"
            if solution.n_iter >= options.max_iter
            else "float64 cannot resolve a smaller gap for this data, so raise tol"
        )
        warnings.warn(
            f"The solve at alpha={solution.alpha:.6g} did not converge to tol={options.tol:g}: the "
            f"gap is {solution.gap:.3g} at an objective of {solution.objective:.6g}; {cause}.",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
