"""Choosing and estimating a noise model from the residual of a fit."""

import math

import torch
from torch import Tensor

from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import CORRELATED, COUNTS, ORDER, Noise, previous, whiten, whitening_taps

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


def variance_function(chunk: Chunk, curve: Tensor, valid: Tensor, optional: bool) -> tuple[Tensor, ...]:
    """Weights (B, N); and per spectrum whether they are of counts, their parameters, the silent points.

    The evidence is the residual's differences, which see the noise but not a smooth misfit.
    """
    pairs = (valid[:, 1:] & valid[:, :-1]).to(curve)
    power, count = (chunk.y - curve).diff().square() * pairs, pairs.sum(-1)

    def deviance(variance: Tensor) -> Tensor:
        both = variance[:, 1:] + variance[:, :-1]
        value = count * (power / both).sum(-1).log() + (both.log() * pairs).sum(-1)
        return (value / _DIFFERENCE_REDUNDANCY).nan_to_num(math.inf, neginf=math.inf)

    level = curve + (chunk.offset / chunk.scale).to(curve)[:, None]
    top = level.amax(-1, keepdim=True)
    level = torch.where(top > 0, level / top, 1.0)
    variance = level.clamp(min=_LEAST_LEVEL)
    silent = ((1 - level.clamp(min=0) / variance) * valid).sum(-1)
    best, n_parameters = deviance(variance), torch.zeros_like(count)

    lowest, highest = curve.amin(-1, keepdim=True), curve.amax(-1, keepdim=True)
    rise = (curve - lowest) / (highest - lowest).clamp(min=1e-20)
    penalty = chunk.n.log().to(curve)
    trials = torch.stack([deviance(rise + pedestal) for pedestal in _PEDESTALS], -1).min(-1)
    better = trials.values + penalty < best
    pedestal = curve.new_tensor(_PEDESTALS)[trials.indices]
    variance = torch.where(better[:, None], rise + pedestal[:, None], variance)
    best = torch.where(better, trials.values + penalty, best)

    counts = (
        best + _COUNTS_EVIDENCE < deviance(torch.ones_like(curve)) if optional else torch.ones_like(better)
    )
    weight = torch.where(counts[:, None], variance.rsqrt(), 1.0) * valid
    return weight, counts, n_parameters + (better & counts), silent * (counts & ~better)


def _reflections(samples: Tensor, valid: Tensor) -> Tensor:
    """Burg's partial autocorrelations (B, ORDER), pooled over the series in `samples` (B, R, N)."""
    n = samples.shape[-1]
    usable = (valid.unfold(-1, ORDER + 1, 1).all(-1) if n > ORDER else valid[:, :0]).to(samples)
    # The products of the series with itself at every pair of lags are all that the recursion needs.
    products = samples.new_zeros(len(samples), ORDER + 1, ORDER + 1, dtype=torch.float64)
    for gap in range(ORDER + 1 if n > ORDER else 0):
        lagged = torch.linalg.vecdot(samples[..., gap:], samples[..., : n - gap], dim=1)
        sums = torch.linalg.vecdot(lagged.unfold(-1, n - ORDER, 1), usable[:, None]).flip(-1)
        products.diagonal(gap, 1, 2)[:] = products.diagonal(-gap, 1, 2)[:] = sums
    forward = backward = torch.eye(1, ORDER + 1, device=samples.device).double().expand(len(samples), -1)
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
    centred = torch.arange(count, device=residual.device).to(residual) - (count - 1) / 2
    ranks = power.argsort(-1).to(residual) - (count - 1) / 2
    return -(ranks * centred).sum(-1) / centred.square().sum() * math.sqrt(count - 1)


def _best_order(reflection: Tensor, n: Tensor) -> tuple[Tensor, Tensor]:
    """The order of autoregression with the best BIC, at least one, and how much better that is than none."""
    gains = -n[:, None] * (1 - reflection.double().square()).log() - n[:, None].log()
    best = gains.cumsum(-1).max(-1)
    return best.indices + 1, best.values


def _is_correlated(standardised: Tensor, likely: Tensor, neighbours: Tensor, share: Tensor) -> Tensor:
    """Which `likely` residuals are noise rather than misfit. A stronger correlation needs more evidence.

    `share` is the part of the points that count.
    """
    if bool(likely.any()):
        # A line through the ends would leak into every frequency.
        suspects = standardised[likely]
        ramp = torch.linspace(0, 1, suspects.shape[-1], dtype=suspects.dtype, device=suspects.device)
        suspects = suspects - (suspects[:, -1:] - suspects[:, :1]) * ramp
        needed = 0.5 + 2.5 * neighbours[likely].square()
        likely[likely.clone()] = _falls_at_high_frequency(suspects) * share[likely].sqrt() > needed
    return likely


def correlation(standardised: Tensor, valid: Tensor, n: Tensor, mode: str) -> tuple[Tensor, Tensor]:
    """The partial autocorrelations (B, ORDER) of weighted residuals, and how many of them are not zero.

    `n` is the number of points that the residuals are worth.
    """
    reflection = _reflections(standardised[:, None], valid)
    order, gain = _best_order(reflection, n)
    correlated = torch.full_like(valid[:, 0], mode == "correlated")
    if mode == "auto":
        correlated = _is_correlated(
            standardised, (gain > 0) & (reflection[:, 0] > 0), reflection[:, 0], n / valid.sum(-1)
        )
    order = order * correlated
    return reflection * (torch.arange(ORDER, device=order.device) < order[:, None]), order


def first_estimate(chunk: Chunk, curve: Tensor, mode: str) -> tuple[Tensor, ...]:
    """`Noise.estimated`'s arguments for the residual about `curve`. `mode` is the caller's `noise`."""
    valid = chunk.valid_points()
    weight, counts, n_parameters, silent = variance_function(chunk, curve, valid, mode != "counts")
    reflection, order = correlation((chunk.y - curve) * weight, valid, chunk.n, mode)
    return COUNTS * counts + CORRELATED * (order > 0), weight, reflection, n_parameters + order, silent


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
        reflection = _reflections(samples, valid) * (reflection != 0)
    return reflection.to(residual)


def change_between(old: Noise, new: Noise) -> Tensor:
    """How far the filter moved for each spectrum, relative to its size."""
    assert new.weight is not None
    moved = new.weight - (1.0 if old.weight is None else old.weight)
    relative = (moved / new.weight.clamp(min=1e-20)).square().mean(-1).sqrt()
    return torch.maximum(relative, (new.reflection - old.reflection).abs().amax(-1))
