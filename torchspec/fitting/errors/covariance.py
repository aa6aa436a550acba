"""Error bars from the covariance at the optimum."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchspec.nn.model import SpectrumModel

# Keeps a singular matrix invertible. A parameter that only this holds up comes out as undetermined.
_RIDGE = 1e-13
UNDETERMINED_INFLATION = 1e11
_LARGEST_SWEPT = 32


def _sweep(matrices: Tensor) -> None:
    """Inverts positive definite `matrices` (P, P, B) in place.

    With the batch last, each pivot is one vectorised pass: several times faster than LAPACK's loop.
    """
    size, _, batch = matrices.shape
    # A pass is several launches on a GPU, and pays on a CPU only for many small matrices.
    if not matrices.is_cpu or batch < 8 * size or size > _LARGEST_SWEPT:
        matrices.copy_(torch.linalg.inv_ex(matrices.permute(2, 0, 1))[0].permute(1, 2, 0))
        return
    for k in range(len(matrices)):
        column = matrices[:, k].clone()
        matrices[:, k] = 0
        matrices[k, k] = 1
        row = matrices[k] / column[k]
        matrices.addcmul_(column[:, None], row, value=-1)
        matrices[k] = row


def invert(normal: Tensor, free: Tensor, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The inverse of JᵀJ over the `free` parameters, as float64, with zeros for the others.

    Also gives each variance's inflation by the parameter's correlations, infinite if it has no effect,
    which says how much of `normal`'s precision is lost. `prior` (B, P) is added to the diagonal.
    """
    diagonal = normal.diagonal(dim1=-2, dim2=-1)
    used = free & (diagonal > 0)
    unit = torch.where(used, diagonal if prior is None else diagonal + prior.to(diagonal), math.inf).rsqrt()
    unit = unit.T.contiguous()
    units = unit[:, None] * unit
    scaled = units * normal.permute(1, 2, 0)
    scaled.diagonal().fill_(1 + _RIDGE)
    _sweep(scaled)
    inflation = scaled.diagonal()
    inflation = torch.where((inflation > 0.99) & (used == free), inflation, math.inf)
    return scaled.mul_(units).permute(2, 0, 1).to(
        torch.float64, memory_format=torch.contiguous_format
    ).contiguous(), inflation.double()


class Errors(NamedTuple):
    """On the working scales."""

    std: Tensor  # (B, all parameters), with the true full width in place of the width parameter
    area_covariance: Tensor  # (B, K, K)
    position_covariance: Tensor  # (B, K, K)
    covariance: Tensor  # (B, all parameters, all parameters)


def within_peaks(model: SpectrumModel, covariance: Tensor, first: int, stop: int) -> Tensor:
    """The covariance (B, M, M, K) of each peak's own parameters, for peaks that share a shape."""
    span, count = slice(model.offsets[first], model.offsets[stop]), stop - first
    blocks = covariance[:, span, span].unflatten(2, (count, -1)).unflatten(1, (count, -1))
    return blocks.diagonal(dim1=1, dim2=3)


def propagate(model: SpectrumModel, x: Tensor, parameters: Tensor, covariance: Tensor) -> Errors:
    """Carries the free parameters' covariance through the links, to every parameter and to the areas."""
    full, links = model.link_jacobian(x, parameters)
    if links is not None:
        covariance = links @ covariance @ links.mT
    variance = covariance.diagonal(dim1=-2, dim2=-1).clone()
    area_rows = full.new_zeros(len(full), len(model.shapes), model.n_parameters)
    for first, stop in model.runs:
        shape, count = model.shapes[first], stop - first
        span = slice(model.offsets[first], model.offsets[stop])
        height, *own = model.run_parameters(full, first, stop)
        by_own = [height * slope for slope in shape.unit_area_gradient(x, *own)]
        blocks = area_rows[:, first:stop, span].unflatten(-1, (count, -1)).diagonal(dim1=1, dim2=2)
        blocks.copy_(torch.stack([shape.unit_area(x, *own), *by_own], 1))
        if shape.full_width(x, *own) is not own[1]:
            slopes = torch.stack([torch.zeros_like(height), *shape.full_width_gradient(x, *own)], 1)
            within = within_peaks(model, covariance, first, stop)
            widths = (slopes[:, :, None] * within * slopes[:, None]).sum((1, 2))
            variance[:, span].unflatten(-1, (count, -1))[..., 2] = widths
    places = torch.tensor(model.offsets[:-1], dtype=torch.long, device=full.device) + 1
    of_areas, of_positions = area_rows @ covariance @ area_rows.mT, covariance[:, places[:, None], places]
    return Errors(variance.clamp(min=0).sqrt(), of_areas, of_positions, covariance)


def spread_flags(model: SpectrumModel, flags: Tensor) -> Tensor:
    """Flags on the free parameters (B, P) passed to every parameter that is linked to them."""
    if model.links is None:
        return flags
    return flags[:, [tie.source for tie in model.links.ties]]
