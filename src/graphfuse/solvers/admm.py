"""Algorithm 2 of the paper, corrected (see docs/mathematics.md).

Working units put ½ before the loss, so the paper's ``½ + rho`` reads ``1 + rho`` here.
"""

from graphfuse.kernels.projections import shrink
from graphfuse.quadratic import dot
from graphfuse.solvers.splitting import Splitting


class Admm(Splitting):
    """Rounds of the λ-, u- and mu-updates."""

    def restart(self) -> None:
        """Drop the momentum, and let the copies u and z agree with V."""
        super().restart()
        self.u, self.z = self.V.copy(), self.V.copy()
        self._last_x = self.flows.node_zeros()

    def step(self, budget: int) -> int:
        """Run one round."""
        count = min(int(self.patience), budget)
        self._update_lambda(count)
        move = 0.0
        if self.beta:
            self._update_u()
            move += self._update_mu()
        if not self.plain_loss:
            move += self._update_z()
        self.watch(move)
        return count

    def _update_lambda(self, count: int) -> None:
        """Move V = Qᵀλ towards the minimiser of the augmented Lagrangian, by a few sweeps."""
        if self.plain_loss:
            pull, weight = self.form.center, 1.0
        else:
            pull, weight = self.X + self.z / self.tau, 1 / self.tau
        target = (pull - self.mu + self.rho * self.u) / (weight + self.rho)

        flows, residual = self.flows, self.flows.x[0]
        self._last_x += target - self.V - residual  # the momentum carries over to the new target
        residual[...] = target - self.V
        flows.iterate(flows.all_blocks, count, self._last_x)
        self.V[...] = target - residual

    def _update_u(self) -> None:
        """Apply the prox of ``(beta / rho) |.|_s``."""
        self.u = self.V + self.mu / self.rho
        shrink(self.flows.n_threads, self.u.ravel(), self.beta / self.rho, self.s)

    def _update_mu(self) -> float:
        """Take the dual ascent step on V = u, and return its size."""
        violation = self.V - self.u
        self.mu += self.rho * violation
        return self.rho * dot(violation, violation)

    def _update_z(self) -> float:
        """Do both for the loss's own copy z = V, whose multiplier is X."""
        change = self.loss_prox(self.V, self.centers) - self.X
        self.z = self.V + self.tau * change
        self.X += change
        return self.tau * dot(change, change)
