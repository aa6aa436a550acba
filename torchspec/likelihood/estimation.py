"""Choosing and estimating a noise model from the residual of a fit."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchspec.host.arrays import array, blank, tensor
from torchspec.host.loops import helper, loop
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import (
    CORRELATED,
    COUNTS,
    ORDER,
    Noise,
    add_logarithm,
    previous,
    whiten,
    whitening_taps,
)
from torchspec.signal.noise import NORMAL_QUARTILE

# Expected counts are held above this share of their maximum, so that no weight is infinite.
_LEAST_LEVEL = 1e-3
# Variances at the spectrum's lowest level, as shares of the rise to its highest: for data whose zero
# is not the counter's, through a subtracted dark frame or added read noise.
_PEDESTALS = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
# Neighbouring differences share a point, so each holds this much less evidence.
_DIFFERENCE_REDUNDANCY = 1.5
_LARGEST_REFLECTION = 0.99
# What counting noise must gain in -2 log L.
_COUNTS_EVIDENCE = 4.0
_JACOBIAN_ENTRIES = 500_000


@helper
def _deviance_of_differences(power: ndarray, variance: ndarray, valid: ndarray) -> float:
    total, product, misfit, count = 0.0, 1.0, 0.0, 0
    for i in range(1, len(valid)):
        if valid[i] and valid[i - 1]:
            both = variance[i] + variance[i - 1]
            total, product = add_logarithm(total, product, both)
            misfit, count = misfit + power[i] / both, count + 1
    value = (count * math.log(misfit) + total + math.log(product)) / _DIFFERENCE_REDUNDANCY
    return value if math.isfinite(value) else math.inf


@helper
def _fill_variance(curve: ndarray, zero: float, span: float, least: float, variance: ndarray) -> None:
    """It rises from nothing at `zero` by one over the `span`, or is one throughout if there is no span."""
    for i in range(len(curve)):
        variance[i] = max((curve[i] - zero) / span, least) if span > 0 else 1.0


@loop(30)
def _choose_variance(
    first: int,
    stop: int,
    y: ndarray,
    curve: ndarray,
    valid: ndarray,
    n: ndarray,
    offset: ndarray,
    scale: ndarray,
    optional: bool,
    kind: ndarray,
    weight: ndarray,
    n_parameters: ndarray,
    silent: ndarray,
) -> None:
    points = y.shape[1]
    power, variance = np.zeros(points), np.zeros(points)
    for b in range(first, stop):
        own, lowest, highest = curve[b], np.float64(curve[b, 0]), np.float64(curve[b, 0])
        for i in range(1, points):
            power[i] = (np.float64(y[b, i]) - own[i] - y[b, i - 1] + own[i - 1]) ** 2
            lowest, highest = min(lowest, own[i]), max(highest, own[i])
        zero, rise = -offset[b] / scale[b], max(highest - lowest, 1e-20)
        span, least, pedestal = highest - zero, _LEAST_LEVEL, False
        _fill_variance(own, zero, span, least, variance)
        best = _deviance_of_differences(power, variance, valid[b])
        for share in _PEDESTALS:
            for i in range(points):
                variance[i] = (own[i] - lowest) / rise + share
            trial = _deviance_of_differences(power, variance, valid[b]) + math.log(n[b])
            if trial < best:
                best, zero, span, least, pedestal = trial, lowest - share * rise, rise, share, True
        _fill_variance(own, 0.0, 0.0, 0.0, variance)
        counts = not optional or best + _COUNTS_EVIDENCE < _deviance_of_differences(power, variance, valid[b])
        _fill_variance(own, zero, span if counts else 0.0, least, variance)
        missing = 0.0
        for i in range(points):
            weight[b, i] = valid[b, i] / math.sqrt(variance[i])
            if valid[b, i] and variance[i] == least and not pedestal:
                missing += 1 - max((own[i] - zero) / span, 0.0) / least
        kind[b], n_parameters[b], silent[b] = COUNTS * counts, counts and pedestal, missing


def variance_function(chunk: Chunk, curve: Tensor, valid: Tensor, optional: bool) -> list[Tensor]:
    """`Noise.kind`, weights (B, N), their number of parameters, and the silent points.

    The evidence is the residual's differences, which see the noise but not a smooth misfit.
    """
    size, dtype = len(chunk), curve.dtype
    out = blank(torch.int64, size), blank(dtype, *curve.shape), blank(dtype, size), blank(dtype, size)
    return _choose_variance(
        size, chunk.y, curve, valid, chunk.n, chunk.offset, chunk.scale, optional, out=out
    )


@helper
def _burg(products: ndarray, work: ndarray, reflection: ndarray) -> None:
    """From the products of a series with itself at every pair of lags."""
    forward, backward = work[0], work[1]
    for lag in range(ORDER + 1):
        forward[lag] = backward[lag] = lag == 0
    for order in range(ORDER):
        for lag in range(ORDER, -1, -1):
            backward[lag] = backward[lag - 1] if lag else 0.0
        cross = energy = 0.0
        for p in range(ORDER + 1):
            for q in range(ORDER + 1):
                product = products[abs(p - q), min(p, q)]
                cross += forward[p] * product * backward[q]
                energy += (forward[p] * forward[q] + backward[p] * backward[q]) * product
        k = 2 * cross / energy
        reflection[order] = k = (
            0.0 if math.isnan(k) else min(max(k, -_LARGEST_REFLECTION), _LARGEST_REFLECTION)
        )
        for lag in range(ORDER + 1):
            forward[lag], backward[lag] = forward[lag] - k * backward[lag], backward[lag] - k * forward[lag]


@loop(30)
def _find_reflections(first: int, stop: int, samples: ndarray, valid: ndarray, reflection: ndarray) -> None:
    points, work, products = samples.shape[2], np.zeros((2, ORDER + 1)), np.zeros((ORDER + 1, ORDER + 1))
    lagged = np.zeros((ORDER + 1, points))
    for b in range(first, stop):
        for gap in range(ORDER + 1):
            own = lagged[gap, gap:]
            for r in range(samples.shape[1]):
                early, late = samples[b, r], samples[b, r, gap:]
                for i in range(len(own)):
                    own[i] = (own[i] if r else 0.0) + early[i] * late[i]
            for lag in range(ORDER + 1):
                products[gap, lag] = 0.0
        run = 0
        for i in range(points):
            run = run + 1 if valid[b, i] else 0
            if run > ORDER:
                for gap in range(ORDER + 1):
                    for lag in range(ORDER + 1 - gap):
                        products[gap, lag] += lagged[gap, np.uintp(i - lag)]
        _burg(products, work, reflection[b])


def reflections(samples: Tensor, valid: Tensor) -> Tensor:
    """Burg's partial autocorrelations (B, ORDER), pooled over the series in `samples` (B, R, N)."""
    if samples.requires_grad:
        return _differentiable_reflections(samples, valid)
    size = samples.shape[0]
    (found,) = _find_reflections(
        size, array(samples).astype(np.float64), valid, out=(np.empty((size, ORDER)),)
    )
    return found.to(samples.dtype)


def _differentiable_reflections(samples: Tensor, valid: Tensor) -> Tensor:
    n = samples.shape[-1]
    usable = (valid.unfold(-1, ORDER + 1, 1).all(-1) if n > ORDER else valid[:, :0]).to(samples)
    products = samples.new_zeros(len(samples), ORDER + 1, ORDER + 1, dtype=torch.float64)
    for gap in range(ORDER + 1 if n > ORDER else 0):
        lagged = torch.linalg.vecdot(samples[..., gap:], samples[..., : n - gap], dim=1)
        sums = torch.linalg.vecdot(lagged.unfold(-1, n - ORDER, 1), usable[:, None]).flip(-1)
        products.diagonal(gap, 1, 2)[:] = products.diagonal(-gap, 1, 2)[:] = sums
    forward = backward = torch.eye(1, ORDER + 1).double().expand(len(samples), -1)
    found = []
    for _ in range(ORDER):
        both = torch.stack([forward, backward := previous(backward)], 1)
        energy = both @ products @ both.mT
        k = (2 * energy[:, 0, 1] / (energy[:, 0, 0] + energy[:, 1, 1])).nan_to_num(0.0)
        k = k.clamp(-_LARGEST_REFLECTION, _LARGEST_REFLECTION)[:, None]
        forward, backward = forward - k * backward, backward - k * forward
        found.append(k)
    return torch.cat(found, -1).to(samples)


def _falls_at_high_frequency(residual: Tensor) -> Tensor:
    """How many standard errors the residual's power falls by, over periods of eight points and shorter.

    A wrong model leaves a smooth residual with white noise on top, which is flat there. Correlated noise
    is not. Ranks keep the few frequencies that a misfit reaches from deciding.
    """
    n = residual.shape[-1]
    power = torch.fft.rfft(residual)[:, math.ceil(n / 8) :].abs()
    count = power.shape[-1]
    centred = torch.arange(count).to(residual) - (count - 1) / 2
    ranks = power.argsort(-1).to(residual) - (count - 1) / 2
    return -(ranks * centred).sum(-1) / centred.square().sum() * math.sqrt(count - 1)


def _is_correlated(standardised: Tensor, neighbours: Tensor, share: Tensor) -> Tensor:
    """Which residuals are noise rather than misfit. A stronger correlation needs more evidence.

    `share` is the part of the points that count.
    """
    # A line through the ends would leak into every frequency.
    ramp = torch.linspace(0, 1, standardised.shape[-1], dtype=standardised.dtype)
    level = standardised - (standardised[:, -1:] - standardised[:, :1]) * ramp
    return _falls_at_high_frequency(level) * share.sqrt() > 0.5 + 2.5 * neighbours.square()


def correlation(standardised: Tensor, valid: Tensor, n: Tensor, mode: str) -> tuple[Tensor, Tensor]:
    """The partial autocorrelations (B, ORDER) of weighted residuals, and how many of them are not zero.

    `n` is the number of points that the residuals are worth. The order is that of the best BIC.
    """
    reflection = reflections(standardised[:, None], valid)
    found, worth = array(reflection), array(n)[:, None]
    gains = (-worth * np.log(1 - np.square(found, dtype=np.float64)) - np.log(worth)).cumsum(-1)
    correlated = (
        (gains.max(-1) > 0) & (found[:, 0] > 0)
        if mode == "auto"
        else np.full(len(found), mode == "correlated")
    )
    if mode == "auto" and correlated.any():
        rows = tensor(correlated.nonzero()[0])
        share = n[rows] / valid[rows].sum(-1)
        correlated[array(rows)] = array(_is_correlated(standardised[rows], reflection[rows, 0], share))
    order = (gains.argmax(-1) + 1) * correlated
    found *= np.arange(ORDER) < order[:, None]
    return reflection, tensor(order)


def first_estimate(chunk: Chunk, curve: Tensor, mode: str) -> tuple[Tensor, ...]:
    """`Noise.estimated`'s arguments for the residual about `curve`. `mode` is the caller's `noise`."""
    valid = chunk.valid_points()
    kind, weight, n_parameters, silent = variance_function(chunk, curve, valid, mode != "counts")
    reflection, order = correlation((chunk.y - curve) * weight, valid, chunk.n, mode)
    return kind + CORRELATED * (order > 0), weight, reflection, n_parameters + order, silent


def rows_at_once(points: int, parameters: int = 40) -> int:
    """How many spectra to give `restore_fitted_noise` in one call."""
    return max(1, _JACOBIAN_ENTRIES // (points * (parameters + 1)))


def restore_fitted_noise(
    residual: Tensor, jacobian: Tensor, weight: Tensor, reflection: Tensor, rounds: int = 3
) -> Tensor:
    """Partial autocorrelations by restricted maximum likelihood, given the fit's `jacobian` (B, P, N).

    A fit absorbs the slowest part of the noise, so its residual looks whiter than the noise was and would
    give small error bars. Each round adds back what the fit is expected to have absorbed.
    """
    jacobian = jacobian[:, jacobian.ne(0).any(-1).any(0)]
    rows = torch.cat([jacobian, residual[:, None]], 1).double()
    weight, reflection, valid = weight.double(), reflection.double(), weight > 0
    standardised = rows * weight[:, None]
    freedom = (valid.sum(-1) - jacobian.ne(0).any(-1).sum(-1)).clamp(min=1)
    for _ in range(rounds):
        white = whiten(rows, whitening_taps(weight, reflection)[:, None])
        products = white @ white.mT
        diagonal = products.diagonal(dim1=1, dim2=2)
        factor = torch.linalg.cholesky_ex(products + torch.diag_embed(1e-10 * diagonal + 1e-30))[0]
        # Orthonormal in the whitened sense: the fit's directions, then the residual at the new optimum.
        samples = torch.linalg.solve_triangular(factor, standardised, upper=False)
        samples = torch.cat([samples[:, :-1], samples[:, -1:] * freedom.sqrt()[:, None, None]], 1)
        reflection = reflections(samples, valid) * (reflection != 0)
    return reflection.to(residual)


def change_between(old: Noise, new: Noise) -> Tensor:
    """How far the filter moved for each spectrum, relative to its size."""
    assert new.weight is not None
    moved = new.weight - (1.0 if old.weight is None else old.weight)
    relative = (moved / new.weight.clamp(min=1e-20)).square().mean(-1).sqrt()
    return torch.maximum(relative, (new.reflection - old.reflection).abs().amax(-1))


def noise_cost(chunk: Chunk) -> ndarray:
    """About the cost (B,) of a fit that leaves only white noise, from the data's fourth differences.

    Correlated noise makes it too low.
    """
    rough = array(chunk.y) if chunk.valid is None else np.where(array(chunk.valid), array(chunk.y), math.nan)
    rough = abs(np.diff(rough, 4))
    if chunk.noise.weight is not None:
        rough *= array(chunk.noise.weight)[:, 2:-2]
    rough.sort()  # which puts NaN last
    median = rough[np.arange(len(rough)), np.count_nonzero(rough >= 0, -1) // 2]
    return array(chunk.n) * np.square(median / NORMAL_QUARTILE) / math.comb(8, 4)
