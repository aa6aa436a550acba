"""The numbers that are reported from the chosen fits, and the faults found in them."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.backends.problems import Problems
from torchspec.fitting.errors import shape_doubt
from torchspec.fitting.errors.covariance import UNDETERMINED_INFLATION, invert, propagate, spread_flags
from torchspec.fitting.errors.gradients import follow_data
from torchspec.fitting.families.bands import BandFamily
from torchspec.fitting.families.states import StateFamily
from torchspec.fitting.optimum import Optimum, last_solve
from torchspec.fitting.peak_fields import arrange_by_state, peak_fields, set_humps_aside, total_errors
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.state_fields import peak_kinds
from torchspec.likelihood import residuals
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import whiten
from torchspec.model.backgrounds import FIRST_CURVED
from torchspec.optim.problem import Limits
from torchspec.results.fields import Fields
from torchspec.results.kinds import LineKind
from torchspec.results.layout import Layout
from torchspec.results.status import Status

# An area whose error exceeds it this many times says nothing.
_LOOSEST_AREA = 2.0

Faults = dict[Status, Tensor]


class _Residual(NamedTuple):
    fields: Fields
    faults: Faults
    variance: Tensor  # of the whitened noise, allowance included


def _examine_residual(chunk: Chunk, best: Optimum, n_free: Tensor) -> _Residual:
    """The criteria and the noise that are reported know nothing of an allowance."""
    allowance, n, rows = chunk.allowance, chunk.n, torch.arange(len(chunk), device=chunk.n.device)
    noise = chunk.noise if allowance is None else allowance.noise
    white = whiten(best.residual, noise.taps)
    cost = fitted = best.cost if allowance is None else white.double().square().sum(-1)
    freedom = (n - noise.silent - n_free).clamp(min=1)
    if chunk.counted is not None:  # a deviance is no χ² at few counts, and silent points fit no parameters
        fitted = torch.where(chunk.counted, noise.cost(chunk.y - best.residual, chunk.y), cost)
        cost = torch.where(chunk.counted, white.double().square().sum(-1), cost)
        freedom = torch.where(chunk.counted, ((n - noise.silent) * (1 - n_free / n)).clamp(min=1), freedom)
    level = variance = torch.where(noise.variance.isnan(), cost / freedom, noise.variance)
    _, structured, outliers = verdict = residuals.judge(
        white, cost, n - noise.silent, freedom, noise.variance
    )
    if allowance is not None:
        level = torch.where(allowance.waived, level, allowance.level)
        variance = chunk.noise.variance * level / allowance.level
        tolerant = allowance.widened(allowance.noise_share())
        white = whiten(best.residual, tolerant.taps) * tolerant.variance.rsqrt()[:, None].to(white)
        structured = residuals.exceeds_allowance(
            white, allowance.noise_precision() > 0, allowance.width_in_points
        )
        precision = allowance.noise_precision() / noise.points_per_sample()[:, None]
        structured |= residuals.exceeds_share(
            best.residual, precision, allowance.width_in_points, allowance.top
        )
        outliers = torch.where(allowance.waived, outliers, white.abs().amax(-1) > residuals.OUTLIER_LIMIT)
    if chunk.auto_noise:
        structured = structured | residuals.may_be_misfit(best.residual, chunk.noise, n)
    noisy = cost > chunk.least_cost()
    deviance = (chunk if allowance is None else replace(chunk, noise=noise)).deviance(rows, fitted)
    fields = {
        "bic": deviance + n.log() * (n_free + noise.n_parameters),
        "aic": deviance + 2 * (n_free + noise.n_parameters),
        "reduced_chi2": torch.where(noisy | noise.variance.isfinite(), verdict.reduced_chi2, math.nan),
        "noise_std": (level * noise.spread(n)).sqrt() * chunk.scale,
        "n_points": n.long(),
        "n_parameters": n_free,
        "noise_kind": noise.kind,
        "noise_correlation": noise.reflection.double(),
    }
    faults = {
        Status.OUTLIERS: outliers & noisy & (noise.silent == 0),
        Status.RESIDUAL_STRUCTURE: structured & noisy,
    }
    return _Residual(fields, faults, variance)


def _with_gradient(best: Optimum, data: Tensor, problems: Problems, chunk: Chunk) -> Tensor:
    inverse, inflation = invert(best.normal, best.free & ~best.at_bound)
    singular = (inflation > UNDETERMINED_INFLATION) & (inverse.diagonal(dim1=1, dim2=2) != 0)
    inverse[~best.converged | singular.any(-1)] = 0
    return follow_data(data / chunk.scale[:, None], best.parameters, inverse, problems, chunk)


def finish(
    candidates: Candidates, count: int, rows: Tensor, limits: Limits, layout: Layout, tracked: Tensor | None
) -> tuple[Fields, Faults]:
    """The result's fields for `rows`, which all have `count` lines, and the faults found in them.

    `tracked` is the chunk's spectra in the caller's units, if they require grad.
    """
    family, x, frame = candidates.family, candidates.solver.x, layout.frame
    chunk = candidates.chunk if len(rows) == len(candidates.chunk) else candidates.chunk.select(rows)
    model, background_kind = family.model(count), candidates.entries[count].background_kind[rows]
    problems = Problems(model, chunk.x, chunk.y, chunk.noise.solver_taps, counts=chunk.noise.counts)
    best = last_solve(candidates, count, rows, problems, limits)
    n_shared = family.n_hyperparameters if isinstance(family, StateFamily) else 0
    of_residual, faults, variance = _examine_residual(chunk, best, best.free.sum(-1) - n_shared)
    covariance = best.inverse * (variance * chunk.noise.widening(chunk.n))[:, None, None]
    total = None
    if chunk.allowance is not None or model.priors is not None:
        own = candidates.rows[: len(rows)]
        attempts = family.pose(count, chunk, own, best.parameters, background_kind).attempts
        problems = replace(problems, beliefs=attempts.beliefs and attempts.beliefs.to(chunk.y))
    if chunk.allowance is not None:
        total = shape_doubt.total(candidates, count, chunk, best.parameters, background_kind, best.held)
        total = total * chunk.noise.widening(chunk.n)[:, None, None]
        covariance = shape_doubt.noise_part(candidates, count, chunk, attempts, covariance)
    undetermined = ~(best.inflation < UNDETERMINED_INFLATION)
    held = best.held
    at_bound, no_error = (spread_flags(model, values) for values in (best.at_bound, best.held | undetermined))

    with torch.set_grad_enabled(tracked is not None):
        parameters = (
            best.parameters if tracked is None else _with_gradient(best, tracked[rows], problems, chunk)
        )
        errors = propagate(model, x, best.parameters, covariance)
        fields = peak_fields(
            model, x, parameters, errors, at_bound, no_error, frame, chunk.scale, chunk.offset
        )
        fields |= total_errors(
            fields,
            None if total is None else propagate(model, x, best.parameters, total),
            model,
            chunk,
            frame,
            of_residual["noise_std"],
        )
        fields["n_peaks"] = torch.full_like(rows, len(model.shapes))
        if isinstance(family, StateFamily):
            fields["line_kind"], there = peak_kinds(family, family.lines(count, best.parameters))
            fields = arrange_by_state(fields, len(model.shapes) // max(count, 1) or 1, there)
        elif isinstance(family, BandFamily):
            humps = family.humps(count, best.parameters, chunk.blocked).repeat_interleave(
                layout.peaks_per_line, 1
            )
            fields = set_humps_aside(fields, layout.peaks_per_line, humps)
            # With humps it is no longer a level or a line.
            background_kind = background_kind.where(~humps.any(-1), background_kind.clamp(min=FIRST_CURVED))
            # What is left open in the background is no fault of the bands.
            own = humps[:, :: layout.peaks_per_line].repeat_interleave(family.line_size, 1)
            of_bands = pad(~own, (0, family.n_coefficients))
            held, undetermined = held & of_bands, undetermined & of_bands
        elif layout.names is None:
            fields = arrange_by_state(fields, layout.peaks_per_line)

    of_peaks = slice(0, model.n_free - family.n_coefficients)
    position, fwhm, area = (fields[name].detach() for name in ("position", "fwhm", "area"))
    cut = (position - frame.origin).abs() + fwhm / 2 > abs(frame.scale)
    if isinstance(family, StateFamily):  # a partner's area follows from its main line's
        cut &= fields["line_kind"] != LineKind.PARTNER
    loose = (fields["position_std"] > fwhm) | (fields["area_std"] > _LOOSEST_AREA * area.abs())
    faults |= {
        Status.FAILED: ~best.cost.isfinite(),
        Status.NOT_CONVERGED: ~best.converged,
        Status.AT_BOUND: held.any(-1),
        Status.UNDETERMINED: undetermined[:, of_peaks].any(-1) | loose.any(-1),
        Status.CUT_BY_WINDOW: cut.any(-1),
    }
    if chunk.blocked is not None:
        fields["filtered_range"] = frame.to_caller(chunk.blocked)
    return fields | of_residual | {"background_kind": background_kind}, faults
