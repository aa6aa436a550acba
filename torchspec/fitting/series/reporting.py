"""The result's fields for a series, whose error bars include what was held or shared."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.fitting.errors import covariance
from torchspec.fitting.finish import finish
from torchspec.fitting.peak_fields import peak_fields, total_errors
from torchspec.fitting.series.parameters import PinnedFamily, noise_variance
from torchspec.fitting.series.series_model import SeriesModel
from torchspec.fitting.series.tracking import Tracked
from torchspec.model.description import EXTRA, WIDTH
from torchspec.optim.problem import Limits
from torchspec.results.fields import Fields
from torchspec.results.status import Status, masking_faults, status_fields

# A component is present where its height exceeds this many standard errors.
_PRESENT = 3.0


def _covariance(series: SeriesModel, tracked: Tracked, parameters: Tensor, at_bound: Tensor) -> Tensor:
    """Of all the model's free parameters: the spectrum's own noise, and the doubt in the series' values."""
    parameter_map, chunk, matrix = series.parameter_map, tracked.candidates.chunk, tracked.family.matrix
    at = PinnedFamily(parameter_map).solve(
        chunk, tracked.candidates.rows, parameters, (parameters, parameters), Limits(0)
    )
    normal, (lower, upper) = at.normal.double(), tracked.family.tie_bounds(tracked.bounds)
    free = lower < upper
    variance = noise_variance(chunk, at.cost, free.sum(-1))
    # An amplitude that ends at zero stays free here: it could as well have come out a little above.
    prior = (
        torch.where(at_bound & (parameter_map.slots >= EXTRA), 12 / (upper - lower).square(), 0.0)
        * variance[:, None]
    )
    own = matrix.T @ normal @ matrix
    own = own + torch.diag_embed(1e-7 * own.diagonal(dim1=1, dim2=2) * (chunk.y.dtype == torch.float32))
    inverse = matrix @ covariance.invert(own, free, prior)[0] @ matrix.T
    # How every parameter follows an error in those that were held.
    response = torch.eye(len(matrix)).to(matrix) - inverse @ normal
    shape, shifting = parameter_map.of_shape.double(), series.shifting.double()
    doubt = (series.covariance + torch.diag(series.spread.square())) * shape * shape[:, None]
    doubt = doubt + tracked.shift_variance[:, None, None] * shifting * shifting[:, None]
    pinned = (free.double() @ matrix.T == 0) | tracked.family.followers | (matrix.sum(0) > 1)
    response = response * pinned[:, None]
    return inverse * variance[:, None, None] + response @ doubt @ response.mT


def _crossing(series: SeriesModel, parameters: Tensor, held: Tensor) -> Tensor:
    """Where two lines that pass each other in the series are too near to tell which is which."""
    parameter_map, examples = series.parameter_map, series.examples
    widths, passes = parameter_map.widths(series.values), (examples[:, :, None] < examples[:, None]).any(0)
    pairs = passes & passes.T & series.movers[:, None] & parameter_map.positions
    mover, other = pairs.nonzero().unbind(-1)
    near = (parameters[:, mover] - parameters[:, other]).abs() < torch.minimum(widths[mover], widths[other])
    return (near & ~held[:, mover]).any(-1)


def report(series: SeriesModel, tracked: Tracked, differentiable: Tensor | None) -> Fields:
    """`differentiable` is the chunk's spectra in the caller's units, if they require grad."""
    parameter_map, candidates = series.parameter_map, tracked.candidates
    plan, model, chunk, count = parameter_map.plan, parameter_map.model, candidates.chunk, parameter_map.count
    parameters, free = tracked.parameters, tracked.bounds[0] < tracked.bounds[1]
    own = candidates.entries[count].parameters
    lower, upper = (bound.to(own) for bound in tracked.family.tie_bounds(tracked.bounds))
    at_bound = (((own <= lower) | (own >= upper)).double() @ tracked.family.matrix.T > 0) & free
    at_bound &= ~(parameter_map.amplitudes & (parameters <= 0))
    errors = covariance.propagate(
        model, plan.x, parameters, _covariance(series, tracked, parameters, at_bound)
    )
    lower, upper = parameter_map.bounds(chunk)
    at_bound |= series.shared & ((series.values <= lower + 1e-9) | (series.values >= upper - 1e-9))
    stuck = at_bound & (parameter_map.slots >= 0) & (parameter_map.slots < EXTRA)
    bounded, no_error = (covariance.spread_flags(model, flags) for flags in (at_bound, tracked.held | stuck))
    honest = peak_fields(
        model, plan.x, parameters, errors, bounded, no_error, plan.layout.frame, chunk.scale, chunk.offset
    )

    candidates.solver = plan.solver
    # With names in the layout, each spectrum's peaks stay in the model's order.
    unsorted = plan.layout if plan.layout.names else replace(plan.layout, names=())
    fields, faults = finish(candidates, count, candidates.rows, plan.limits, unsorted, differentiable)
    fields |= {
        name: values for name, values in honest.items() if name.endswith(("_std", "_covariance", "_bits"))
    }
    fields |= total_errors(fields, None, model, chunk, plan.layout.frame, fields["noise_std"])
    fields["runner_up"] = torch.full_like(candidates.rows, -1)
    position, fwhm, height = (fields[name].detach() for name in ("position", "fwhm", "height"))
    present = fields["present"] = height > _PRESENT * fields["height_std"].nan_to_num(0.0)
    fields["criterion_by_count"] = pad(fields[plan.settings.criterion][:, None], (count, 0), value=math.nan)
    fields["rejection_by_count"] = candidates.rows.new_zeros(len(chunk), count + 1)

    frame = plan.layout.frame
    cut = (position - frame.origin).abs() + fwhm / 2 > abs(frame.scale)
    # A height that is large beside the data but not beside its error has not vanished: it is unknown.
    unknown = (fields["position_std"] > fwhm) | (
        fields["height_std"] > (chunk.scale * chunk.span)[:, None] / 2
    )
    usual = parameter_map.peaks(series.values)[:, WIDTH] * abs(frame.scale)
    unknown |= present & (fields["fwhm_std"] > torch.maximum(usual, fwhm / 4) / 2)
    faults |= {
        **masking_faults(chunk),
        Status.PEAK_LIMIT: torch.full_like(chunk.spiked, series.at_limit),
        Status.AT_BOUND: stuck.any(-1),
        Status.UNDETERMINED: unknown.any(-1) | _crossing(series, parameters, tracked.held),
        Status.CUT_BY_WINDOW: (cut & present).any(-1),
    }
    return fields | status_fields(faults)
