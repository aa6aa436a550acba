"""Elementary functions of vectors, to the precision of their type."""

import math
from typing import Any

import numpy as np

from torchspec.backends.cpu.runtime import inner
from torchspec.backends.cpu.simd import atanh_series, polynomial_for, split_exponent, sqrt

_LN2 = math.log(2)
_QUARTER_TURN_SQUARED = (math.pi / 2) ** 2

# Each takes the square of the argument. The odd functions are divided by it.
_atan_series = polynomial_for(lambda z: np.arctan(z**0.5) / z**0.5, (0.0, 1.0), 8, 19)
_cos_series = polynomial_for(lambda z: np.cos(z**0.5), (0.0, _QUARTER_TURN_SQUARED), 4, 8)
_sin_series = polynomial_for(lambda z: np.sin(z**0.5) / z**0.5, (0.0, _QUARTER_TURN_SQUARED), 4, 8)


@inner
def log(value: Any) -> Any:
    """For positive, finite values."""
    rest, power = split_exponent(value)
    s = (rest - 1.0) / (rest + 1.0)
    return power * _LN2 + 2.0 * (s + s * atanh_series(s * s))


@inner
def atan(value: Any) -> Any:
    of_half = value / (sqrt(value * value + 1.0) + 1.0)
    return 2.0 * of_half * _atan_series(of_half * of_half)


@inner
def cos_and_sin(angle: Any) -> tuple:
    """For angles within a quarter turn of zero."""
    return _cos_series(angle * angle), angle * _sin_series(angle * angle)
