"""The Poisson likelihood inside a kernel. It follows `likelihood.poisson`."""

from typing import Any

from numpy import ndarray

from torchspec.backends.cpu.elementary import log
from torchspec.backends.cpu.runtime import inner
from torchspec.backends.cpu.simd import atanh_series, lanes, load, splat, sqrt, store, total, where_positive
from torchspec.likelihood.poisson import LEAST_COUNT, SERIES_REACH


@inner
def point_cost(curve: Any, y: Any, zero: Any, floor: Any) -> tuple:
    """Each point's cost, and its variance over the size of a count."""
    expected, seen = curve - zero, y - zero
    high = where_positive(expected - floor, expected, floor)
    end = where_positive(expected - floor, floor, expected)
    low, begin = where_positive(seen - floor, seen, floor), where_positive(seen - floor, floor, seen)
    rise = where_positive(expected - floor, where_positive(seen - floor, curve - y, high - low), high - low)
    s, logarithm = rise / (high + low), log(high / low)
    near = s * (rise - 2.0 * low * atanh_series(s * s))
    above = where_positive(SERIES_REACH**2 - s * s, near, rise - low * logarithm)
    below = (end - begin) * (end + begin - 2.0 * seen) * (1.0 / floor)
    return 2.0 * (above + (low - seen) * logarithm) + below, high


@inner
def weigh_counts(
    curve: ndarray, y: ndarray, zero: ndarray, size: float, mask: ndarray, weight: ndarray, residual: ndarray
) -> float:
    """Writes the weights of Fisher scoring at `curve` and the weighted residual. Returns the cost."""
    floor, sums = splat(curve, LEAST_COUNT * size), splat(curve, 0.0)
    for at in range(0, len(curve), lanes(curve)):
        cost, variance = point_cost(load(curve, at), load(y, at), load(zero, at), floor)
        given = load(mask, at)
        own = given / sqrt(variance)
        store(weight, at, own)
        store(residual, at, own * (load(curve, at) - load(y, at)))
        sums += given * given * cost
    return total(sums)
