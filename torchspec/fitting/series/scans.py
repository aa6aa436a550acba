"""Finding lines that have moved too far for a local fit, by sliding their profiles along the spectra."""

import math

import torch
from torch import Tensor

from torchspec.fitting.search import thresholds
from torchspec.fitting.series.parameters import ParameterMap
from torchspec.likelihood.chunk import Chunk
from torchspec.model.description import AMPLITUDE, POSITION, WIDTH
from torchspec.nn.backgrounds import legendre

_MOST_PLACES = 240


def filled(values: Tensor, valid: Tensor | None) -> Tensor:
    """`values` (B, N) in float64, with each masked point set to a valid neighbour. For start values only."""
    if valid is None:
        return values.double()
    points = torch.arange(values.shape[1])
    first = valid.long().argmax(-1, keepdim=True)
    return values.double().gather(1, torch.where(valid, points, first).cummax(-1).values)


def detrended(x: Tensor, values: Tensor) -> Tensor:
    """`values` (..., N) without their best parabola, which stands in for the background."""
    basis = torch.linalg.qr(legendre(x, 3).T)[0]
    return values - values @ basis @ basis.T


def displacements(parameter_map: ParameterMap, values: Tensor) -> Tensor:
    """Shifts, with zero among them, that take the strongest line of `values` (P,) all along the window."""
    peaks = parameter_map.peaks(values)
    centre = float(peaks[peaks[:, AMPLITUDE].argmax(), POSITION])
    step = max(float(peaks[:, WIDTH].min()) / 4, 2 / _MOST_PLACES)
    first, last = min(math.ceil((-1 - centre) / step), 0), max(math.floor((1 - centre) / step), 0)
    return torch.arange(first, last + 1).to(values) * step


def _amplitudes(gram: Tensor, products: Tensor) -> Tensor:
    """Non-negative least squares by coordinate descent, for `gram` (S, A, A) and `products` (B, S, A)."""
    found = torch.zeros_like(products)
    for _ in range(12):
        for k in range(found.shape[-1]):
            slack = products[..., k] - (found * gram[:, k]).sum(-1)
            found[..., k] = (found[..., k] + slack / gram[:, k, k]).clamp(min=0)
    return found


def _steadiest_path(cost: Tensor, moves: Tensor) -> Tensor:
    """The cheapest place (B,) for each row of `cost` (B, S), where changing places costs `moves` (S, S)."""
    total, origins = cost[0], []
    for row in cost[1:]:
        total, origin = (total + moves).min(-1)
        total = total + row
        origins.append(origin)
    path = [total.argmin()]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return torch.stack(path[::-1])


def align(parameter_map: ParameterMap, chunk: Chunk, values: Tensor) -> Tensor:
    """Starts (B, P) with the lines of `values` (P,) shifted together to suit each spectrum.

    Where a line is missing, the other could be either. The neighbours in the series then decide.
    """
    x, start = parameter_map.plan.x, values.repeat(len(chunk), 1)
    start[:, parameter_map.n_peak_parameters :] = parameter_map.family.first_coefficients(chunk)
    if not parameter_map.model.shapes:
        return start
    lower, upper = (bound[0] for bound in parameter_map.bounds(chunk))
    shifts = displacements(parameter_map, values)
    placed = (values + shifts[:, None] * parameter_map.positions).clamp(lower, upper)
    peaks = parameter_map.model.components(x, placed.masked_fill(parameter_map.amplitudes, 1.0))
    owner = parameter_map.sources[:, AMPLITUDE] == parameter_map.amplitudes.nonzero()
    profiles, y = detrended(x, owner.to(peaks) @ peaks), detrended(x, filled(chunk.y, chunk.valid))
    gram = profiles @ profiles.mT
    # The ridge keeps a line that has left the window from growing without limit.
    gram = gram + torch.diag_embed(1e-3 * gram.diagonal(dim1=1, dim2=2).amax(0) + 1e-30)
    products = torch.einsum("bn,san->bsa", y, profiles)
    amplitudes = _amplitudes(gram, products)
    explained = (amplitudes * (2 * products - torch.einsum("bsa,sac->bsc", amplitudes, gram))).sum(-1)
    left = y.square().sum(-1, keepdim=True) - explained
    # Misfit counts as noise, and is correlated over about a line's width.
    least, width = left.amin(-1, keepdim=True).clamp(min=1e-30), parameter_map.peaks(values)[:, WIDTH].min()
    noise = torch.maximum(least / len(x), 1e-3 * explained.amax(-1, keepdim=True))
    cost = (left - least) / noise + 0.1 * (shifts / width).abs().clamp(max=10) / len(chunk)
    path = _steadiest_path(
        cost, thresholds.JUMP_PRICE * ((shifts - shifts[:, None]).abs() / width).clamp(max=2)
    )
    start[:, parameter_map.positions] = placed[path][:, parameter_map.positions]
    start[:, parameter_map.amplitudes] = amplitudes[torch.arange(len(chunk)), path]
    return start


def relocate(
    parameter_map: ParameterMap, chunk: Chunk, parameters: Tensor, values: Tensor, index: int
) -> Tensor:
    """`parameters` (B, P) with the line whose position is number `index` put where it explains most."""
    x, model, own = parameter_map.plan.x, parameter_map.model, parameter_map.sources[:, POSITION] == index
    amplitude = int(parameter_map.sources[own][0, AMPLITUDE])
    step = max(float(parameter_map.widths(values)[index]) / 4, 2 / _MOST_PLACES)
    lower, upper = (float(bound[0, index]) for bound in parameter_map.bounds(chunk))
    if parameter_map.plan.bands is not None:
        reach = thresholds.BAND_TRAVEL * float(parameter_map.widths(values)[index])
        lower, upper = max(lower, float(values[index]) - reach), min(upper, float(values[index]) + reach)
    places = torch.arange(-1, 1, step).to(values).clamp(lower, upper).unique()
    placed = values.masked_fill(parameter_map.amplitudes, 1.0).repeat(len(places), 1)
    placed[:, index] = places
    profiles = detrended(x, model.components(x, placed)[:, own].sum(1))
    working = parameters.to(chunk.y)
    rest = chunk.y - model(chunk.x, working) + model.components(chunk.x, working)[:, own].sum(1)
    sizes = profiles.square().sum(-1).clamp(min=1e-30)
    products = detrended(x, filled(rest, chunk.valid)) @ profiles.T
    best = (products / sizes.sqrt()).argmax(-1)
    start = parameters.clone()
    start[:, index] = places[best]
    start[:, amplitude] = (products.gather(1, best[:, None])[:, 0] / sizes[best]).clamp(min=0)
    return start
