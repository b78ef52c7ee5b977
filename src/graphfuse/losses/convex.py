"""The form in which solvers see a loss that is not quadratic."""

from collections.abc import Callable
from typing import NamedTuple

from graphfuse.losses.quadratic import Quadratic
from graphfuse.support.arrays import Array, Floats


class Link(NamedTuple):
    """A squared loss with the same flows when features fuse one by one, and the way back to X."""

    squared: Quadratic
    to_x: Callable[[Floats], Floats]


class Limits(NamedTuple):
    """Entries whose optimum is infinite, and the numbers that stand for that."""

    where: Array
    values: Floats


class Convex:
    """What any method can ask of a convex loss."""

    minimiser: Floats
    modulus: float
    link: Link | None = None
    limits: Limits | None = None

    def value(self, X: Floats) -> float:
        """Return f(X)."""
        raise NotImplementedError

    def prox(self, Z: Floats, step: Floats | float) -> Floats:
        """Return the prox, and maybe spoil Z. Steps are by row if the stand-in's weights are."""
        raise NotImplementedError

    def conjugate(self, V: Floats) -> float:
        """Return f*(V)."""
        raise NotImplementedError

    def terms(self, X: Floats, V: Floats) -> tuple[float, float]:
        """Return f(X), and Fenchel's gap ``f(X) + f*(-V) + V · X``."""
        raise NotImplementedError

    def feasible_share(self, V: Floats) -> float:
        """Return nearly the largest share of a dual at which the conjugate is finite."""
        return 1.0


class Forms(NamedTuple):
    """A quadratic loss; or any other, with a quadratic stand-in that gives a scale and a start."""

    form: Quadratic
    convex: Convex | None = None
