"""Keeping an error of shape, which repeats in every spectrum, from adding up to a line.

Noise is new in each spectrum, so evidence against it adds up, and a line is paid for once. An error of shape
is the same each time. As far as the allowance outweighs the noise, every spectrum therefore pays again.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.fitting.search import thresholds
from torchspec.fitting.series.parameters import ParameterMap
from torchspec.likelihood.allowance import BACKGROUND_SHARE
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import whiten
from torchspec.model.description import POSITION, WIDTH


def times_paid(chunk: Chunk) -> Tensor:
    """How often each point (B, N) pays a price again: from never, to once in the units of a single fit."""
    if chunk.allowance is None:
        return torch.zeros_like(chunk.y)
    return (1 - chunk.allowance.noise_share()) * ~chunk.allowance.waived[:, None] / thresholds.VARYING_SHARE


def _line_curves(parameter_map: ParameterMap, chunk: Chunk, parameters: Tensor) -> Tensor:
    """(B, K, N), with a doublet as one line."""
    peaks = parameter_map.model.components(chunk.x, parameters.to(chunk.y))
    return peaks.unflatten(1, (parameter_map.count, -1)).sum(2)


class Suspicion(NamedTuple):
    """Of each line (K,), that it only mends a taller one or the background."""

    price: Tensor  # what the spectra pay again if it does
    steadiness: Tensor  # near one if it keeps its ratio and its distance to what it may mend


def _steadiness(height: Tensor, variance: Tensor, parents: Tensor, wander: Tensor) -> Tensor:
    """From the lines' `height` (B, K) and that of their possible `parents` (B, K, J).

    `wander` (K, J) is the variance of each line's distance from those, in their widths.
    """
    own = (height.square() - variance).sum(0).clamp(min=0)[:, None] * parents.square().sum(0)
    scatter = own / (height[..., None] * parents).sum(0).square() - 1 + wander
    return (-scatter.nan_to_num(torch.inf).amin(-1).clamp(min=0) / thresholds.STEADY_RATIO**2).exp()


def suspect_lines(
    parameter_map: ParameterMap, chunk: Chunk, parameters: Tensor, precision: Tensor, variance: Tensor
) -> Suspicion:
    """`precision` and `variance` (B, P) are each parameter's with all others known, and with none."""
    assert chunk.allowance is not None
    curves, amplitudes = _line_curves(parameter_map, chunk, parameters).double(), parameter_map.amplitudes
    height, floor = parameters[:, amplitudes], BACKGROUND_SHARE * chunk.allowance.top[:, None, None].double()
    usual = height.mean(0)
    taller = (usual > usual[:, None]).double()
    under = curves.square() / curves.square().sum(-1, keepdim=True).clamp(min=1e-60)
    beneath = taller @ curves + floor
    of_noise = chunk.allowance.noise_share().double()[:, None]
    of_others = (1 - of_noise) * beneath / (curves.sum(1, keepdim=True) + floor).clamp(min=1e-30)
    times = (under * of_others / (of_noise + of_others)).sum(-1) / thresholds.VARYING_SHARE
    price = parameter_map.open_lines.line_price * chunk.n.log()[:, None] * times
    # A spectrum that hardly shows a line gains little by it, and pays no more.
    price = torch.minimum(price, height.square() * precision[:, amplitudes]).sum(0)
    parents = torch.cat([height[:, None] * taller, (under * beneath).sum(-1, keepdim=True)], -1)
    position = parameter_map.lines(parameters)[..., POSITION]
    fwhm = parameter_map.lines(parameters)[..., WIDTH]
    wander = (position[..., None] - position[:, None]).var(0, correction=0) / fwhm.mean(0).square()
    return Suspicion(price, _steadiness(height, variance[:, amplitudes], parents, pad(wander, (0, 1))))


def charge_for_free_peaks(
    parameter_map: ParameterMap, chunk: Chunk, parameters: Tensor, weight: Tensor
) -> Tensor:
    """What each peak could gain by mending those over it, where the whitened noise has this `weight` (B,)."""
    lines = _line_curves(parameter_map, chunk, parameters)
    errors = thresholds.FREE_PEAK_ERROR * (lines.sum(1, keepdim=True) - lines)
    errors = errors * lines / lines.amax(-1, keepdim=True).clamp(min=1e-20)
    errors = whiten(errors, None if chunk.noise.taps is None else chunk.noise.taps[:, None])
    gain = errors.square().sum(-1) * weight[:, None]
    return gain.minimum(thresholds.MOST_FREE_PEAK_CHARGE * chunk.n.log()[:, None]).sum()
