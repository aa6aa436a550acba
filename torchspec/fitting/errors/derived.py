"""Errors of the quantities that a shape derives from its parameters."""

import math

import torch
from torch import Tensor

from torchspec.model.description import WIDTH
from torchspec.nn.base import Shape, elementwise_gradient


def derived_errors(shape: Shape, unit: float, own: tuple[Tensor, ...], covariance: Tensor) -> list[Tensor]:
    """The standard deviation (B, K) of each of `shape.derived`.

    `own` is the peaks' parameters, (B, K) each, and `covariance` (B, M, M, K) theirs within each peak.
    """
    values, covariance = [v.detach() for v in own[WIDTH:]], covariance[:, WIDTH:, WIDTH:]
    # An extra that the data leave open is still within its range, whose variance limits its own.
    widest = covariance.new_tensor([math.inf, *((p.upper - p.lower) ** 2 / 12 for p in shape.extras)])
    variance = covariance.diagonal(dim1=1, dim2=2).mT
    shrink = torch.where(variance > widest[:, None], (widest[:, None] / variance).sqrt(), 1.0)
    errors = []
    for index in range(len(shape.derived)):
        slopes = elementwise_gradient(lambda *v, index=index: shape.derive(unit, *v)[index], *values)[1]
        row = torch.stack(slopes, 1) * shrink
        errors.append((row[:, :, None] * covariance * row[:, None]).sum((1, 2)).clamp(min=0).sqrt())
    return errors
