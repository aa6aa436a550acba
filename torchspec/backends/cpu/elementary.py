"""Elementary functions of vectors, to the precision of their type."""

import math
from typing import Any

from torchspec.backends.cpu.runtime import inner
from torchspec.backends.cpu.simd import atanh_series, split_exponent

_LN2 = math.log(2)


@inner
def log(value: Any) -> Any:
    """For positive, finite values."""
    rest, power = split_exponent(value)
    s = (rest - 1.0) / (rest + 1.0)
    return power * _LN2 + 2.0 * (s + s * atanh_series(s * s))
