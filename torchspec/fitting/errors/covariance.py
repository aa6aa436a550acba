"""Error bars from the covariance at the optimum."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchspec.host.arrays import array, or_empty, tensor
from torchspec.host.loops import loop
from torchspec.model.description import POSITION, WIDTH
from torchspec.nn.model import SpectrumModel
from torchspec.nn.registry import columns_for

# Keeps a singular matrix invertible. A parameter that only this holds up comes out as undetermined.
_RIDGE = 1e-13
UNDETERMINED_INFLATION = 1e11
_PADDING = 4  # rows are whole vectors


@loop(30)
def _invert(
    first: int,
    stop: int,
    normal: ndarray,
    free: ndarray,
    prior: ndarray,
    inverse: ndarray,
    inflation: ndarray,
) -> None:
    size = free.shape[1]
    work = np.zeros((size, size + _PADDING))
    pivot_row = np.zeros(size + _PADDING)
    unit = np.zeros(size)
    used = np.zeros(size)
    for b in range(first, stop):
        count = 0
        for p in range(size):
            inflation[b, p] = math.inf if free[b, p] else 1.0
            for q in range(size):
                inverse[b, p, q] = 0.0
            if free[b, p] and normal[b, p, p] > 0:
                used[count] = p
                unit[count] = 1 / math.sqrt(normal[b, p, p] + (prior[b, p] if len(prior) else 0.0))
                count += 1
        padded = count + -count % _PADDING
        for i in range(count):
            for j in range(padded):
                work[i, j] = (
                    normal[b, np.uintp(used[i]), np.uintp(used[j])] * unit[i] * unit[j] if j < count else 0.0
                )
            work[i, i] = 1 + _RIDGE
        for k in range(count):  # Gauss–Jordan, which needs no pivoting on a positive definite matrix
            per_pivot, work[k, k] = 1 / work[k, k], 1.0
            for j in range(padded):
                pivot_row[j] = work[k, j] * per_pivot
            for i in range(count):
                factor = work[i, k]
                for j in range(padded):
                    work[i, j] -= factor * pivot_row[j]
                work[i, k] = -factor * per_pivot
            for j in range(padded):
                work[k, j] = pivot_row[j]
        for i in range(count):
            inflation[b, np.uintp(used[i])] = work[i, i] if work[i, i] > 0.99 else math.inf
            for j in range(count):
                inverse[b, np.uintp(used[i]), np.uintp(used[j])] = work[i, j] * unit[i] * unit[j]


def invert(normal: Tensor, free: Tensor | ndarray, prior: Tensor | ndarray | None = None) -> list[Tensor]:
    """The inverse of JᵀJ over the `free` parameters, as float64, with zeros for the others.

    Also gives each variance's inflation by the parameter's correlations, infinite if it has no effect,
    which says how much of `normal`'s precision is lost. `prior` (B, P), float64, is added to the diagonal.
    """
    shape, prior = normal.shape, or_empty(prior, torch.float64)
    return _invert(shape[0], normal, free, prior, out=(np.empty(shape), np.empty(shape[:2])))


class Errors(NamedTuple):
    """On the working scales."""

    std: ndarray  # (B, all parameters), with the true full width in place of the width parameter
    area_covariance: ndarray  # (B, K, K)
    position_covariance: ndarray  # (B, K, K)
    covariance: Tensor  # (B, all parameters, all parameters)


def within_peaks(model: SpectrumModel, covariance: Tensor, first: int, stop: int) -> Tensor:
    """The covariance (B, M, M, K) of each peak's own parameters, for peaks that share a shape."""
    span, count = slice(model.offsets[first], model.offsets[stop]), stop - first
    blocks = covariance[:, span, span].unflatten(2, (count, -1)).unflatten(1, (count, -1))
    return blocks.diagonal(dim1=1, dim2=3)


def by_peak(model: SpectrumModel, values: Any, first: int, stop: int) -> Any:
    """A view (B, K, M) of `values` (B, all parameters), for peaks that share a shape."""
    size = model.offsets[first + 1] - model.offsets[first]
    return values[:, model.offsets[first] : model.offsets[stop]].reshape(values.shape[0], stop - first, size)


@loop(500)
def _propagate(
    first: int,
    stop: int,
    covariance: ndarray,
    offsets: ndarray,
    by_area: ndarray,
    by_width: ndarray,
    std: ndarray,
    areas: ndarray,
    positions: ndarray,
) -> None:
    for b in range(first, stop):
        own = covariance[b]
        for p in range(len(own)):
            std[b, p] = math.sqrt(max(own[p, p], 0.0))
        for k in range(len(offsets) - 1):
            for other in range(len(offsets) - 1):
                of_areas = of_width = 0.0
                for p in range(offsets[k], offsets[k + 1]):
                    for q in range(offsets[other], offsets[other + 1]):
                        of_areas += by_area[b, p] * own[p, q] * by_area[b, q]
                        if other == k and by_width[b, p] != 0 and by_width[b, q] != 0:
                            of_width += by_width[b, p] * own[p, q] * by_width[b, q]
                areas[b, k, other] = of_areas
                positions[b, k, other] = own[offsets[k] + POSITION, offsets[other] + POSITION]
                if other == k:
                    std[b, offsets[k] + WIDTH] = math.sqrt(max(of_width, 0.0))


class Slopes:
    """All of a model's parameters at its free ones (B, P), and how the areas and widths follow them."""

    def __init__(self, model: SpectrumModel, x: Tensor, parameters: Tensor) -> None:
        self.full, self._links = model.link_jacobian(x, parameters)
        self._offsets, full = np.array(model.offsets), array(self.full)
        self._by_area, self._by_width = np.zeros(full.shape), np.zeros(full.shape)
        for first, stop in model.runs:
            shape = model.shapes[first]
            peaks, by_area, by_width = (
                by_peak(model, v, first, stop) for v in (full, self._by_area, self._by_width)
            )
            own = columns_for(shape, peaks)[1:]
            for slot, slope in enumerate([shape.unit_area(x, *own), *shape.unit_area_gradient(x, *own)]):
                by_area[..., slot] = np.asarray(slope)
            by_area[..., 1:] *= peaks[..., :1]
            by_width[..., WIDTH] = 1
            if shape.full_width(x, *own) is not own[1]:
                by_width[..., 1:] = torch.stack(shape.full_width_gradient(x, *own), -1).numpy()

    def propagate(self, covariance: Tensor) -> Errors:
        """Carries the free parameters' covariance through the links, to every parameter and to the areas."""
        if self._links is not None:
            covariance = tensor(array(self._links) @ array(covariance) @ array(self._links).swapaxes(1, 2))
        size, peaks = len(self._by_area), len(self._offsets) - 1
        found = np.empty_like(self._by_area), np.empty((size, peaks, peaks)), np.empty((size, peaks, peaks))
        _propagate(size, covariance, self._offsets, self._by_area, self._by_width, *found)
        return Errors(*found, covariance)


def spread_flags(model: SpectrumModel, flags: ndarray) -> ndarray:
    """Flags on the free parameters (B, P) passed to every parameter that is linked to them."""
    if model.links is None:
        return flags
    return flags[:, [tie.source for tie in model.links.ties]]
