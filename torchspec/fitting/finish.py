"""The last solve of the chosen fits, and the numbers that are reported from it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchspec.backends.problems import Attempts, Problems, Solved
from torchspec.fitting.errors.covariance import UNDETERMINED_INFLATION, invert, propagate, spread_flags
from torchspec.fitting.errors.gradients import follow_data
from torchspec.fitting.families.known import NamedFamily
from torchspec.fitting.peak_fields import peak_fields, sort_by_position
from torchspec.fitting.search.candidates import Candidates
from torchspec.likelihood import residuals
from torchspec.likelihood.gaussian import whiten
from torchspec.model.description import EXTRA
from torchspec.optim.problem import Limits
from torchspec.results.layout import Layout
from torchspec.results.status import Status

# Float32 is not enough beyond this inflation of a variance, or below this noise relative to the range.
_FLOAT32_INFLATION, _FLOAT32_NOISE = 5e3, 3e-4
# An area whose error exceeds it this many times says nothing.
_LOOSEST_AREA = 2.0


@dataclass
class _Optimum:
    parameters: Tensor
    cost: Tensor
    converged: Tensor
    residual: Tensor
    normal: Tensor
    free: Tensor  # (B, P): not fixed by the caller or the background's background_kind
    at_bound: Tensor
    held: Tensor  # at a bound and left out of the covariance
    inverse: Tensor
    inflation: Tensor


def _examine(
    candidates: Candidates, count: int, attempts: Attempts, found: Solved, problems: Problems
) -> _Optimum:
    rows, lower, upper = attempts.rows, attempts.lower, attempts.upper
    parameters, cost = found.parameters, found.cost.double()
    free = lower < upper
    at_bound = free & ((parameters <= lower) | (parameters >= upper))
    slots = candidates.family.free_slots(count).to(rows.device)
    held = at_bound & torch.nn.functional.pad(slots < EXTRA, (0, candidates.family.n_coefficients))
    # A mixing that ends at 0 or 1 could as well lie inside, so the other parameters keep its share of their
    # error. The variance of its range limits that share.
    prior = (
        torch.where(at_bound, 12 / (upper - lower).square(), 0.0) * (cost / candidates.chunk.n[rows])[:, None]
    )
    inverse, inflation = invert(found.normal, free & ~held, prior)
    return _Optimum(
        parameters.double(),
        cost,
        found.converged,
        problems.y - found.curve,
        found.normal,
        free,
        at_bound,
        held,
        inverse,
        inflation,
    )


def _solve(candidates: Candidates, count: int, rows: Tensor, problems: Problems, limits: Limits) -> _Optimum:
    """The optimum, taken again in float64 for the spectra that need it."""
    chunk, entry, model = candidates.chunk, candidates.entries[count], problems.model

    def solve(problems: Problems, rows: Tensor, start: Tensor, limits: Limits) -> _Optimum:
        attempts = candidates.family.pose(count, chunk, rows, start, entry.background_kind[rows]).attempts

        def run(start: Tensor) -> Solved:
            own = replace(attempts, rows=candidates.rows[: len(rows)], start=start)
            return candidates.solver.solve(model, problems.y, problems.taps, own, limits, details=True)

        found = run(attempts.start)
        if isinstance(candidates.family, NamedFamily):
            ordered = candidates.family.relabelled(found.parameters, (attempts.lower, attempts.upper))
            found = found if ordered is None else run(ordered)
        return _examine(candidates, count, attempts, found, problems)

    best = solve(problems, rows, entry.parameters[rows], limits)
    if chunk.y.dtype == torch.float64:
        return best
    quiet = best.cost < chunk.n[rows] * (_FLOAT32_NOISE * chunk.span[rows]).square()
    entangled = ((best.inflation > _FLOAT32_INFLATION) & (best.normal.diagonal(dim1=1, dim2=2) > 0)).any(-1)
    some = ((quiet | entangled) & best.cost.isfinite()).nonzero()[:, 0]
    if len(some):
        taps = None if problems.taps is None else problems.taps[some].double()
        exact = Problems(model, candidates.solver.x, chunk.exact_y(rows[some]), taps)
        tighter = (
            Limits(limits.iterations, limits.tolerance * 1e-3)
            if candidates.solver.optimizer == "lm"
            else limits
        )
        again = solve(exact, rows[some], best.parameters[some], tighter)
        again.converged |= best.converged[some]
        for name, values in vars(again).items():
            getattr(best, name)[some] = values.to(getattr(best, name).dtype)
    return best


def finish(
    candidates: Candidates, count: int, rows: Tensor, limits: Limits, layout: Layout, tracked: Tensor | None
) -> tuple[dict[str, Tensor], dict[Status, Tensor]]:
    """The result's fields for `rows`, which all have `count` lines, and the faults found in them.

    `tracked` is the chunk's spectra in the caller's units, if they require grad.
    """
    chunk, model, x = candidates.chunk, candidates.family.model(count), candidates.solver.x
    frame = layout.frame
    whole = len(rows) == len(chunk)
    noise = chunk.noise if whole else chunk.noise.select(rows)
    problems = Problems(model, chunk.x, chunk.y if whole else chunk.y[rows], noise.taps)
    best = _solve(candidates, count, rows, problems, limits)
    n, scale, n_free = chunk.n[rows], chunk.scale[rows], best.free.sum(-1)
    freedom = (n - noise.silent - n_free).clamp(min=1)
    variance = torch.where(noise.variance.isnan(), best.cost / freedom, noise.variance)
    covariance = best.inverse * (variance * noise.widening(n))[:, None, None]
    errors = propagate(model, x, best.parameters, covariance)
    undetermined = ~(best.inflation < UNDETERMINED_INFLATION)

    parameters = best.parameters
    with torch.set_grad_enabled(tracked is not None):
        if tracked is not None:
            inverse, inflation = invert(best.normal, best.free & ~best.at_bound)
            singular = (inflation > UNDETERMINED_INFLATION) & (inverse.diagonal(dim1=1, dim2=2) != 0)
            inverse[~best.converged | singular.any(-1)] = 0
            parameters = follow_data(tracked[rows] / scale[:, None], parameters, inverse, problems, noise)
        at_bound, no_error = (
            spread_flags(model, values) for values in (best.at_bound, best.held | undetermined)
        )
        fields = peak_fields(
            model, x, parameters, errors, at_bound, no_error, frame, scale, chunk.offset[rows]
        )
        if layout.names is None:
            sort_by_position(fields, layout.peaks_per_line)

    white = whiten(best.residual, noise.taps)
    verdict = residuals.judge(white, best.cost, n - noise.silent, freedom, noise.variance)
    structured = verdict.structured | (residuals.may_be_misfit(best.residual, noise, n) & chunk.auto_noise)
    noisy = best.cost > chunk.least_cost(rows)
    deviance, n_parameters = chunk.deviance(rows, best.cost), n_free + noise.n_parameters
    spread = 1.0 if noise.weight is None else (noise.weight.pow(-2).nan_to_num(posinf=0.0).sum(-1) / n)
    fields |= {
        "n_peaks": torch.full_like(rows, len(model.shapes)),
        "bic": deviance + n.log() * n_parameters,
        "aic": deviance + 2 * n_parameters,
        "reduced_chi2": torch.where(noisy | noise.variance.isfinite(), verdict.reduced_chi2, math.nan),
        "noise_std": (variance * spread).sqrt() * scale,
        "n_points": n.long(),
        "n_parameters": n_free,
        "noise_kind": noise.kind,
        "noise_correlation": noise.reflection.double(),
        "background_kind": candidates.entries[count].background_kind[rows],
    }
    of_peaks = slice(0, model.n_free - candidates.family.n_coefficients)
    position, fwhm = fields["position"].detach(), fields["fwhm"].detach()
    faults = {
        Status.FAILED: ~best.cost.isfinite(),
        Status.OUTLIERS: verdict.outliers & noisy & (noise.silent == 0),
        Status.NOT_CONVERGED: ~best.converged,
        Status.RESIDUAL_STRUCTURE: structured & noisy,
        Status.AT_BOUND: best.held.any(-1),
        Status.UNDETERMINED: undetermined[:, of_peaks].any(-1)
        | ((fields["position_std"] > fwhm) | (fields["area_std"] > _LOOSEST_AREA * fields["area"].abs())).any(
            -1
        ),
        Status.CUT_BY_WINDOW: ((position - frame.origin).abs() + fwhm / 2 > abs(frame.scale)).any(-1),
    }
    return fields, faults
