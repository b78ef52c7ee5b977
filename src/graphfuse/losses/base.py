"""The interface between a loss and the solvers."""

import numpy as np

from graphfuse.support.arrays import Floats
from graphfuse.support.memory import HoldsArrays
from graphfuse.support.validation import as_count, check_type


class Loss(HoldsArrays):
    """A convex function f of the n x d array X. Subclass it for a loss of your own.

    Write the three methods in NumPy and set the two attributes. There is no constructor to call.

    Attributes
    ----------
    shape : tuple of int
        The shape (n, d) of X.
    modulus : float
        A μ for which ``f(X) - μ |X|²`` is still convex, or 0. Then ``gap >= μ |X - X*|²``.
    """

    shape: tuple[int, ...]
    modulus: float = 0.0

    def value(self, X: Floats) -> float:
        """Return f(X).

        Parameters
        ----------
        X : ndarray of shape (n, d)

        Returns
        -------
        float
        """
        raise NotImplementedError(f"{type(self).__name__} must define value")

    def prox(self, Z: Floats, step: float) -> Floats:
        """Return the X that minimises ``f(X) + |X - Z|² / (2 step)``.

        Parameters
        ----------
        Z : ndarray of shape (n, d)
        step : float
            A positive number.

        Returns
        -------
        ndarray of shape (n, d)
        """
        raise NotImplementedError(f"{type(self).__name__} must define prox")

    def conjugate(self, V: Floats) -> float:
        """Return the supremum of ``Σ V X - f(X)`` over X, which may be infinite.

        Parameters
        ----------
        V : ndarray of shape (n, d)

        Returns
        -------
        float
        """
        raise NotImplementedError(f"{type(self).__name__} must define conjugate")


def check_loss(name: str, loss: object) -> None:
    """Require a loss with a shape and all three methods."""
    check_type(name, loss, Loss, "a Loss, such as a SquaredLoss or a RidgeLoss")
    kind, shape = type(loss).__name__, getattr(loss, "shape", None)
    if not isinstance(shape, tuple | list | np.ndarray) or len(shape) != 2:
        raise ValueError(f"{name} needs a shape (n, d), but {kind}.shape is {shape!r}")
    for size in shape:
        as_count(f"each size in {kind}.shape", size)
    for method in ("value", "prox", "conjugate"):
        if getattr(getattr(loss, method), "__func__", None) is getattr(Loss, method):
            raise TypeError(f"{name} is incomplete: {kind} does not define {method}")


def shape_of(loss: Loss) -> tuple[int, ...]:
    """Return the shape of a checked loss as plain integers."""
    return tuple(map(int, loss.shape))
