"""Estimating the noise and the allowance together: first from the data alone, and then about a fit."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchspec.host.arrays import array, blank, tensor
from torchspec.host.loops import helper, loop
from torchspec.likelihood import estimation
from torchspec.likelihood.allowance import SHAPE_VARIANCE, Allowance, measure_signal
from torchspec.likelihood.chunk import Chunk, end_points
from torchspec.likelihood.gaussian import CORRELATED, ORDER, Noise, points_per_sample, whiten
from torchspec.likelihood.rows import changed

# At a quiet end, the background passes within this share of the signal's top from the data.
END_SHARE = 0.01
# The first estimate smooths over this share of the most prominent bump, and takes the noise on that scale.
_SMOOTHING = 1 / 5
# A signal is clear if its top is this many times the residual.
_CLEAR = 10.0
_MEDIAN_OF_SQUARE = 0.455
# In a scan too short to prove that its noise is correlated, it is lines that make the level on their scale
# so many times that in differences of this order.
_SHORT_SCAN, _CROWDED, _HIGH_ORDER = 100, 25.0, 6
# A band's area is what lies within this many widths of the steepest band.
_BAND_SPAN = 8
# The background under bands gets this share of the variance at the top of the tallest. A band of under about
# 0.4% of that is then not reported, like the ripple of a filter or a camera.
_BAND_FLOOR = 1e-3


@helper
def running_sums(values: ndarray, valid: ndarray, sums: ndarray) -> None:
    """Fills `sums` (2, N + 1) with the sum and the number of the valid values before each point."""
    total = count = 0.0
    for i in range(len(values)):
        if valid[i]:
            total, count = total + values[i], count + 1
        sums[0, i + 1], sums[1, i + 1] = total, count


@helper
def box_mean(sums: ndarray, middle: int, length: int) -> tuple[float, float]:
    """The mean over `length` points around one, and how many were valid, from `running_sums`."""
    first, last = middle - length // 2, sums.shape[1] - 1
    low, high = np.uintp(min(max(first, 0), last)), np.uintp(min(max(first + length, 0), last))
    count = sums[1, high] - sums[1, low]
    return (sums[0, high] - sums[0, low]) / max(count, 1.0), count


@loop(200)
def _box_means(
    first: int, stop: int, values: ndarray, valid: ndarray, length: ndarray, means: ndarray, counts: ndarray
) -> None:
    sums = np.zeros((2, values.shape[1] + 1))
    for b in range(first, stop):
        running_sums(values[b], valid[b], sums)
        for i in range(values.shape[1]):
            means[b, i], counts[b, i] = box_mean(sums, i, length[b])


def box_means(values: Tensor, valid: Tensor, length: Tensor | ndarray) -> list[Tensor]:
    """The mean of `values` (B, N) over `length` (B,) points around each, and how many were valid."""
    shape, dtype = values.shape, values.dtype
    return _box_means(shape[0], values, valid, length, out=(blank(dtype, *shape), blank(dtype, *shape)))


def white_noise(chunk: Chunk, curve: Tensor, mode: str) -> Noise:
    """The caller's noise, or else uncorrelated noise whose variance may follow `curve`."""
    if mode == "given":
        return changed(chunk.noise if chunk.allowance is None else chunk.allowance.noise)
    valid, plain = chunk.valid_points(), Noise.uniform(curve, None)
    if mode == "uniform":
        return Noise.estimated(
            plain.kind, valid.to(curve), plain.reflection, plain.n_parameters, plain.silent
        )
    kind, weight, n_parameters, silent = estimation.variance_function(chunk, curve, valid, mode != "counts")
    return chunk.counting(Noise.estimated(kind, weight, plain.reflection, n_parameters, silent), curve)


def _band_variance(signal: Tensor, top: Tensor, in_points: Tensor) -> Tensor:
    """The allowance where each band's error goes with its own area, and not with the tallest one's."""
    length = (_BAND_SPAN * in_points).round().long() | 1
    means, counts = box_means(signal, torch.ones_like(signal, dtype=torch.bool), length)
    floor = _BAND_FLOOR * (in_points * top.square())[:, None]
    return SHAPE_VARIANCE * (means * counts * signal + floor)


def _measure(chunk: Chunk, signal: Tensor) -> list[Tensor]:
    variance, top, width, in_points = measure_signal(chunk.x, chunk.step, signal)
    return [
        _band_variance(signal.clamp(min=0), top, in_points) if chunk.optical else variance,
        top,
        width,
        in_points,
    ]


@helper
def _settled_level(estimate: float, known: float, least: float) -> float:
    return known if not math.isnan(known) else estimate if estimate > least else least


@loop(1000)
def _doubt_ends(
    first: int,
    stop: int,
    estimate: ndarray,
    known: ndarray,
    least: ndarray,
    weight: ndarray,
    reflection: ndarray,
    valid: ndarray,
    signal: ndarray,
    top: ndarray,
    in_points: ndarray,
    count: int,
    level: ndarray,
    ends_std: ndarray,
) -> None:
    points = signal.shape[1]
    for b in range(first, stop):
        level[b] = _settled_level(estimate[b], known[b], least[b])
        for side in range(2):
            outer = inner = precision = 0.0
            rank = 0
            for step in range(points):
                at = points - 1 - step if side else step
                if rank + 1 > count + in_points[b] / 2:
                    break
                if valid[b, at]:
                    rank += 1
                    if rank <= count:
                        outer, precision = outer + signal[b, at], precision + weight[b, at] ** 2
                    else:
                        inner += signal[b, at]
            # An end is not quiet where the signal is still falling there.
            fall = inner / max(rank - count, 1) - outer / min(rank, count)
            of_noise = level[b] / precision * min(rank, count) / count * points_per_sample(reflection[b])
            ends_std[b, side] = math.sqrt(of_noise + (END_SHARE * top[b]) ** 2 + fall**2)


def _least_level(chunk: Chunk) -> ndarray:
    return array(chunk.least_cost()) / array(chunk.n)


def assemble(
    chunk: Chunk, noise: Noise, level: Tensor, signal: Tensor, measured: list[Tensor] | None = None
) -> Allowance:
    """`measured` is what `measure_signal` gives for the `signal`, if that is known."""
    (variance, top, width, in_points), size = measured or _measure(chunk, signal), len(chunk)
    level, ends_std = _doubt_ends(
        size,
        *(level.double(), noise.variance, _least_level(chunk), noise.weight, noise.reflection),
        *(chunk.valid_points(), signal, top, in_points, end_points(signal.shape[1])),
        out=(np.empty(size), blank(signal.dtype, size, 2)),
    )
    nowhere = tensor(np.zeros(size, np.bool_))
    return Allowance(
        noise, level, variance, top, width, in_points, chunk.end_levels, ends_std, nowhere, nowhere
    )


def _unless_crowded(chunk: Chunk, noise: Noise, level: Tensor) -> Tensor:
    """Lines that fill a short scan leave no quiet stretch for `level`, but vanish from high differences."""
    if not 2 * _HIGH_ORDER < len(chunk.x) <= _SHORT_SCAN:
        return level
    rough = chunk.y.where(chunk.valid_points(), math.nan).diff(n=_HIGH_ORDER)
    if noise.weight is not None:
        rough = rough * noise.weight[:, _HIGH_ORDER // 2 : -_HIGH_ORDER // 2]
    finest = rough.square().nanmean(-1) / math.comb(2 * _HIGH_ORDER, _HIGH_ORDER)
    return torch.where(_CROWDED * finest < level, finest, level)


@loop(200)
def _bend_power(
    first: int, stop: int, y: ndarray, valid: ndarray, weight: ndarray, length: ndarray, power: ndarray
) -> None:
    """What second differences of means over `length` points say of the variance, or NaN at a gap."""
    sums = np.zeros((2, y.shape[1] + 1))
    for b in range(first, stop):
        running_sums(y[b], valid[b], sums)
        for i in range(y.shape[1]):
            bend = found = 0.0
            for side in range(-1, 2):
                mean, count = box_mean(sums, i + side * length[b], length[b])
                bend, found = bend + (mean if side else -2 * mean), found + count
            power[b, i] = (bend * weight[b, i]) ** 2 * length[b] / 6 if found == 3 * length[b] else math.nan


def from_data(chunk: Chunk, mode: str, bump_points: Tensor) -> Allowance:
    """Before any fit. `bump_points` (B,) is the width of the most prominent bump, and `mode` the `noise=`.

    The noise is taken as white, at the level that it has on the scale of a line. That is right for the count
    of lines even if it is correlated.
    """
    valid = chunk.valid_points()
    length = np.maximum((array(bump_points) * _SMOOTHING).round(), 1).astype(np.int64)
    smooth = box_means(box_means(chunk.y, valid, length | 1)[0], valid, np.maximum(length | 1, 3))[0]
    noise = white_noise(chunk, smooth, mode)
    (power,) = _bend_power(
        len(chunk), chunk.y, valid, noise.weight, length, out=(blank(smooth.dtype, *smooth.shape),)
    )
    level = power.nanmedian(-1).values / _MEDIAN_OF_SQUARE
    if not (array(level) > 0).all():  # sparse counts are mostly zeros, and have a median of zero
        level = torch.where(level > 0, level, power.nanmean(-1))
    return assemble(chunk, noise, _unless_crowded(chunk, noise, level), (smooth - chunk.baseline()) * valid)


@helper
def _white_level(residual: ndarray, weight: ndarray, valid: ndarray, trust: ndarray) -> float:
    """The variance of white noise from second differences, which see little of a smooth misfit."""
    total = mass = 0.0
    for i in range(2, len(valid)):
        if valid[i] and valid[i - 1] and valid[i - 2]:
            bend = (
                residual[i] * weight[i]
                - 2.0 * residual[i - 1] * weight[i - 1]
                + residual[i - 2] * weight[i - 2]
            )
            total, mass = total + bend * bend * trust[i - 1], mass + trust[i - 1]
    return total / (6 * mass)


@loop(100)
def _read_residual(
    first: int,
    stop: int,
    y: ndarray,
    curve: ndarray,
    valid: ndarray,
    weight: ndarray,
    known: ndarray,
    least: ndarray,
    variance: ndarray,
    in_points: ndarray,
    residual: ndarray,
    trust: ndarray,
    level: ndarray,
) -> None:
    """`trust` is how much each point says of the noise. Differences still see the misfit of a narrow line."""
    for b in range(first, stop):
        for i in range(y.shape[1]):
            residual[b, i], trust[b, i] = (y[b, i] - curve[b, i]) * valid[b, i], 1.0
        rough = _settled_level(_white_level(residual[b], weight[b], valid[b], trust[b]), known[b], least[b])
        harm = 1 / (rough * in_points[b] ** 2)
        for i in range(y.shape[1]):
            trust[b, i] = 1 / (1 + harm * variance[b, i] * weight[b, i] * weight[b, i])
        level[b] = _white_level(residual[b], weight[b], valid[b], trust[b])


def about_fit(
    chunk: Chunk, mode: str, curve: Tensor, peaks: Tensor, jacobian_of: Callable[[Tensor], Tensor]
) -> Allowance:
    """From a fit's `curve` and the sum of its `peaks`. `jacobian_of(rows)` serves for correlated noise."""
    valid, before, noise = chunk.valid_points(), chunk.allowance, white_noise(chunk, curve, mode)
    variance, top, _, in_points = measured = _measure(chunk, peaks)
    weight, size = noise.weight, len(chunk)
    assert before is not None and weight is not None
    residual, trust, level = _read_residual(
        size,
        *(chunk.y, curve, valid, weight, noise.variance, _least_level(chunk), variance, in_points),
        out=(blank(curve.dtype, *curve.shape), blank(curve.dtype, *curve.shape), np.empty(size)),
    )
    if mode not in ("auto", "correlated"):
        return assemble(chunk, noise, level, peaks, measured)
    # With the allowance in the weights, the quiet stretches decide, and a misfit does not.
    share = array(before.noise_share()) * array(valid)
    tolerant, worth = array(weight) * share, tensor(np.maximum(share.sum(-1), ORDER))
    reflection, order = estimation.correlation(tensor(array(residual) * tolerant), valid, worth, mode)
    if array(order).any():
        power = residual.square().sum(-1)
        # Swings that are slower than a clear line is wide are a misfit, whatever else they look like.
        slow = changed(noise, reflection=reflection).correlation_length() > in_points
        clear = top.square() > _CLEAR**2 * power / chunk.n
        believed = ~(power <= chunk.least_cost()) & ~(slow & clear & (mode == "auto"))
        reflection, order = reflection * believed[:, None], order * believed
    if array(order).any():
        for some in order.nonzero()[:, 0].split(estimation.rows_at_once(len(chunk.x))):
            own = residual[some], jacobian_of(some), tensor(tolerant)[some], reflection[some]
            reflection[some] = estimation.restore_fitted_noise(*own, rounds=2)
        kind, n_parameters = noise.kind + CORRELATED * (order > 0), noise.n_parameters + order
        noise = chunk.counting(Noise.estimated(kind, weight, reflection, n_parameters, noise.silent), curve)
        innovation = (whiten(residual, noise.taps).square() * trust).sum(-1) / (trust * valid).sum(-1)
        level = torch.where(order > 0, innovation, level)
    return assemble(chunk, noise, level, peaks, measured)


def adopt(chunk: Chunk, allowance: Allowance) -> None:
    """From now on the chunk is fitted with `allowance`."""
    chunk.allowance, chunk.noise = allowance, allowance.widened()


def adopt_parts(chunk: Chunk, *parts: tuple[Tensor, Allowance]) -> None:
    """From now on each part's rows of the chunk are fitted with its allowance."""
    assert chunk.allowance is not None
    if parts:
        chunk.allowance.update(*parts)
        chunk.noise.update(*((rows, allowance.widened()) for rows, allowance in parts))
