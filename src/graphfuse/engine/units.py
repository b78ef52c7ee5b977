"""Working units: centred data of size about 1, and a loss with the factor ½."""

import math
from typing import NamedTuple

import numpy as np

from graphfuse.losses.forms import Quadratic
from graphfuse.support.arrays import Floats, median_row, sample_rows


class Units(NamedTuple):
    """``X = origin + length * x``, and the objective is `energy` times the working one."""

    origin: Floats
    length: float
    curvature: float  # the loss's largest weight

    @classmethod
    def of(cls, form: Quadratic) -> "Units":
        """Choose units for a loss."""
        center = form.center
        # A few rows place the origin well enough, and their median ignores outliers.
        origin = median_row(sample_rows(center, 64))
        offsets = center - origin
        extent = float(np.abs(offsets, out=offsets).max())
        _, exponent = math.frexp(extent)
        length = math.ldexp(1.0, exponent)  # a power of two rounds nothing
        return cls(origin, length, float(form.diagonal.max()))

    @property
    def energy(self) -> float:
        """The objective's unit."""
        return 2 * self.curvature * self.length**2

    def factor(self, alpha: float) -> float:
        """Return the working radius of an edge of weight 1."""
        return min(alpha / (2 * self.curvature) / self.length, 1e308)

    def to_working(self, rows: Floats) -> Floats:
        """Convert n x d positions."""
        working = rows - self.origin
        working /= self.length
        return working
