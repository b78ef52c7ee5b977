"""What every loss has."""

from graphfuse.losses.quadratic import Quadratic
from graphfuse.support.arrays import Floats
from graphfuse.support.validation import (
    check_type,
    read_only,
)


class Loss:
    """What the losses share. A loss copies its arrays and never changes."""

    _data: Floats
    _form: Quadratic
    _shape: tuple[int, ...]

    @property
    def A(self) -> Floats:
        """The n x d data, read-only."""
        return read_only(self._data)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._shape[0]} rows, {self._shape[1]} features)"


def check_loss(name: str, loss: object) -> None:
    """Require one of the losses."""
    check_type(name, loss, Loss, "a SquaredLoss or a RidgeLoss")


def form_of(loss: Loss) -> Quadratic:
    """Return a loss as the solvers see it."""
    return loss._form


def shape_of(loss: Loss) -> tuple[int, ...]:
    """Return the shape of a loss's solution, without loading a Dask array."""
    return loss._shape
