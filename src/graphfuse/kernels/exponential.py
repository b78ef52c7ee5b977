"""The prox of the exponential, in plain arithmetic: calls to libm would keep its loop scalar."""

import numpy as np

from graphfuse.kernels.jit import inline, kernel
from graphfuse.support.arrays import Floats

_LOG_2 = 0.6931471805599453
_LOG_2_HIGH = 0.693145751953125  # so few bits that its multiples are exact
_LOG_2_LOW = 1.4286068203094173e-06
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the low bits
_LARGEST_EXPONENT = 708.0  # beyond it, the result is no normal float64
_EXPONENT_BIAS = 1023  # of a float64
_MANTISSA_BITS = 52


@inline
def _exp(x: float) -> float:
    """Split off a power of two, as in Cody and Waite (1980), and sum a series for the rest."""
    x = min(max(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    rounded = np.float64(x * (1 / _LOG_2) + _ROUNDER)
    twos = rounded - _ROUNDER
    r = x - twos * _LOG_2_HIGH - twos * _LOG_2_LOW
    # Taylor's series up to r^12, in Estrin's scheme, whose parts do not wait for each other.
    r2 = r * r
    r4 = r2 * r2
    series = 1 + r + r2 * (1 / 2 + r * (1 / 6))
    middle = 1 / 24 + r * (1 / 120) + r2 * (1 / 720 + r * (1 / 5040))
    last = 1 / 40320 + r * (1 / 362880) + r2 * (1 / 3628800 + r * (1 / 39916800))
    series += r4 * (middle + r4 * (last + r4 * (1 / 479001600)))
    power_bits = np.int64((rounded.view(np.int64) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    return series * power_bits.view(np.float64)


@inline
def _rough_log(x: float) -> float:
    """Read the logarithm off the bits, to within 0.03."""
    high_bits = np.int32(np.float64(x).view(np.int64) >> 32)
    # They hold the biased exponent and 20 bits of the mantissa, which is nearly its own logarithm.
    # A bias a little below 1023 centres the error of that.
    return (float(high_bits) * 2.0**-20 - 1022.957) * _LOG_2


@inline
def _halley_step(x: float, start: float, scale: float) -> float:
    """Take a step of Halley's method for ``x + scale * exp(x) = start``."""
    exponential = scale * _exp(x)
    inverse_slope = 1 / (1 + exponential)
    newton_step = (x - start + exponential) * inverse_slope
    return x - newton_step / (1 - 0.5 * newton_step * exponential * inverse_slope)


@kernel
def prox_of_exp(starts: Floats, scales: Floats, out: Floats) -> None:
    """Solve ``x + scale * exp(x) = start`` for each entry, with scales that are not negative."""
    for k in range(len(out)):
        shift = _rough_log(scales[k])
        s = starts[k] + shift  # y = x + shift solves y + exp(y) = s
        # Guess y by its series round s = 0, by about log(s) above 2, and by s itself below -2.
        y = -0.567 + s * (0.638 - 0.0737 * s)
        y = _rough_log(s - 0.65 * _rough_log(s)) if s > 2 else y
        out[k] = y - shift if s > -2 else starts[k]
    # That is within 0.25, from where three steps reach rounding. Short loops overlap best.
    for _ in range(3):
        for k in range(len(out)):
            out[k] = _halley_step(out[k], starts[k], scales[k])
