"""Which parameters a spectrum cannot determine, so that the series' values must stand in."""

import math

import torch
from torch import Tensor

from torchspec.fitting.series.series_model import SeriesModel
from torchspec.model.description import AMPLITUDE, EXTRA, POSITION, WIDTH
from torchspec.optim.shared import restrict

# The largest errors of a determined parameter. A position's is a share of the line's width, and also of the
# distance to the nearest line. A width's is a share of itself.
POSITION_ERROR, _GAP_ERROR, _WIDTH_ERROR, _EXTRA_ERROR = 0.15, 0.08, 0.2, 0.3
# Nor may it add more to any area's error than the largest of: a share of that area, a share of all areas,
# and a multiple of the error that the area has when all shapes are known.
# An error of shape moves the areas of states further than their noise does, so those have the second set.
_AREA_LIMITS, _STATE_AREA_LIMITS = (0.08, 0.02, 4.0), (0.04, 0.01, 2.0)


def _tolerance(series: SeriesModel, parameters: Tensor, visible: Tensor) -> Tensor:
    parameter_map, slots = series.parameter_map, series.parameter_map.slots
    widths = parameter_map.widths(series.values)
    tolerance = torch.where(
        slots == WIDTH, _WIDTH_ERROR * widths, _EXTRA_ERROR * series.values.abs().clamp(min=1)
    )
    tolerance = torch.where(slots == POSITION, POSITION_ERROR * widths, tolerance).repeat(len(parameters), 1)
    if int(parameter_map.positions.sum()) > 1 and not series.splitting:
        places, own = parameters[:, parameter_map.positions], widths[parameter_map.positions]
        gaps = torch.hypot(places[:, :, None] - places[:, None], (own - own[:, None]) / 2)
        gaps.diagonal(dim1=1, dim2=2).fill_(math.inf)
        nearest = _GAP_ERROR * torch.maximum(gaps.amin(-1), 0.1 * own)
        tolerance[:, parameter_map.positions] = tolerance[:, parameter_map.positions].minimum(nearest)
    return tolerance.masked_fill(series.movers & visible, 10.0)


def _area_slopes(series: SeriesModel, parameters: Tensor, precision: Tensor, free: Tensor) -> Tensor:
    """The change of each line's area with each parameter (B, A, P), in units of the error it may gain."""
    parameter_map = series.parameter_map
    own = parameter_map.amplitudes.nonzero()[:, 0]
    amplitude, width = parameters[:, own], parameter_map.widths(parameters)[:, own]
    lines = torch.arange(len(own))
    slopes = parameters.new_zeros(len(parameters), len(own), parameters.shape[1])
    slopes[:, lines, own] = width
    slopes[:, lines, parameter_map.sources[parameter_map.owners[own], WIDTH]] = amplitude
    linear = torch.linalg.inv_ex(restrict(precision, free & (parameter_map.slots <= AMPLITUDE)))[0]
    least, area = linear.diagonal(dim1=1, dim2=2)[:, own].abs().sqrt() * width, amplitude * width
    of_area, of_total, inflation = _STATE_AREA_LIMITS if parameter_map.plan.allows else _AREA_LIMITS
    allowed = torch.maximum(of_area * area, of_total * area.sum(-1, keepdim=True))
    return slopes / torch.maximum(allowed, inflation * least)[..., None]


def undetermined(
    series: SeriesModel, parameters: Tensor, precision: Tensor, free: Tensor, visible: Tensor
) -> Tensor:
    """Which `free` parameters (B, P) to hold: the worst determined, again and again, until none is left.

    `precision` (B, P, P) is the curvature at `parameters`. `visible` marks those of lines that stand out.
    """
    parameter_map, held = series.parameter_map, torch.zeros_like(free)
    if not parameter_map.model.shapes:
        return held
    candidates, tolerance = free & parameter_map.of_shape, _tolerance(series, parameters, visible)
    ridge = 1e-6 * precision.diagonal(dim1=1, dim2=2) + (30 * tolerance).pow(-2) * candidates + 1e-30
    precision = precision + torch.diag_embed(ridge)
    covariance = torch.linalg.inv_ex(restrict(precision, free))[0] * (free[:, :, None] & free[:, None])
    slopes = _area_slopes(series, parameters, precision, free)
    # To hold what scatters more in the series than its error here would be worse than a poor fit of it.
    scatter = torch.where(series.movers, math.inf, series.spread.square()).where(visible, 0.0)
    # Of parameters that are all hopeless, the extras go first and the positions last.
    priority = parameter_map.slots.clamp(POSITION, EXTRA).double().square()
    rows = torch.arange(len(free))
    while len(rows):
        variance = covariance.diagonal(dim1=1, dim2=2).abs().nan_to_num(math.inf)
        harm = ((slopes[rows] @ covariance).square().amax(1) / variance).nan_to_num(0.0)
        excess = torch.maximum(variance / tolerance[rows].square(), harm)
        due = (candidates & ~held)[rows] & (excess > 1) & (variance > scatter[rows])
        worst, index = torch.where(due, excess * priority, 0.0).max(-1)
        rows, index, covariance = rows[worst > 0], index[worst > 0], covariance[worst > 0]
        held[rows, index] = True
        column = covariance[torch.arange(len(rows)), index]
        covariance -= column[:, :, None] * (column / column.gather(1, index[:, None]))[:, None]
    return held
