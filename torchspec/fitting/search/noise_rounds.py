"""Alternating between the fit and its noise model until they agree."""

import math
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.search import thresholds
from torchspec.fitting.search.candidates import Candidates
from torchspec.likelihood import estimation
from torchspec.likelihood.gaussian import CORRELATED, Noise, whiten
from torchspec.model.description import WIDTH
from torchspec.optim.problem import Limits


def _estimate(candidates: Candidates, count: int, rows: Tensor, mode: str) -> tuple[Noise, Tensor]:
    """The noise about the entry's fit, and the entry's criterion under it: NaN if all is rounding."""
    chunk = candidates.chunk.select(rows)
    model = candidates.family.model(count)
    entry = candidates.entries[count]
    parameters = entry.parameters[rows]
    attempts, n_parameters = candidates.family.pose(
        count, candidates.chunk, rows, parameters, entry.background_kind[rows]
    )
    curve, free = model(chunk.x, parameters), attempts.lower < attempts.upper
    residual = chunk.y - curve if chunk.valid is None else (chunk.y - curve) * chunk.valid
    kind, weight, reflection, of_noise, silent = estimation.first_estimate(chunk, curve, mode)
    correlated = (kind & CORRELATED).nonzero()[:, 0]
    for some in correlated.split(estimation.rows_at_once(len(chunk.x), model.n_free)):
        if len(some):
            jacobian = model.jacobian(chunk.x, parameters[some]) * free[some, :, None]
            reflection[some] = estimation.restore_fitted_noise(
                residual[some], jacobian, weight[some], reflection[some]
            )
    noise = chunk.counting(Noise.estimated(kind, weight, reflection, of_noise, silent), curve)
    cost = whiten(residual, noise.taps).square().sum(-1)
    price = candidates.penalty[rows] * (n_parameters + noise.n_parameters)
    score = candidates.chunk.deviance(rows, cost) + price
    return noise, score.where(residual.square().sum(-1) > candidates.chunk.least_cost()[rows], math.nan)


def _renew(
    candidates: Candidates, fits: Iterable[tuple[int, Tensor]], mode: str, longest: Tensor, to_beat: Tensor
) -> Tensor:
    """Takes the estimates about `fits` whose criterion is below `to_beat`. Returns each spectrum's change."""
    change, to_beat = torch.zeros_like(longest), to_beat.double().clone()
    for count, some in fits:
        new, score = _estimate(candidates, count, some, mode)
        old, length = candidates.chunk.noise.select(some), new.correlation_length()
        moved = estimation.change_between(old, new) + thresholds.SETTLED * (new.kind != old.kind)
        taken = (
            (moved >= thresholds.SETTLED) & (score < to_beat[some]) & (length <= longest[some])
        ).nonzero()[:, 0]
        if len(taken):
            candidates.chunk.noise.update((some[taken], new.select(taken)))
            change[some[taken]] += moved[taken]
            to_beat[some[taken]] = score[taken]
        harmless = (
            (thresholds.HARMLESS_SHARE * candidates.chunk.n[some])
            .clamp(max=thresholds.HARMLESS_LENGTH)
            .to(length)
        )
        allowed = torch.maximum(thresholds.MOST_GROWTH * length, harmless).where(length > 1, math.inf)
        longest[some] = torch.minimum(longest[some], allowed)
    return change


def _simpler_fits(candidates: Candidates, rows: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Every fit with fewer peaks, for the `rows` whose narrow peaks may be a line's own counting noise."""
    family, most = candidates.family, torch.zeros_like(candidates.rows)
    if candidates.count is not None or not isinstance(family, OpenFamily):
        return
    for count, some in candidates.winners(rows, thresholds.LENIENT):
        fwhm = family.lines(count, candidates.entries[count].parameters[some])[..., WIDTH]
        most[some] = count * ((fwhm < thresholds.NARROW_STEPS * family.pruning.step).sum(-1) > 1)
    for count in range(1, int(most.max())):
        if count in candidates.entries:
            some = ((most > count) & candidates.entries[count].score.isfinite()).nonzero()[:, 0]
            yield from [(count, some)] if len(some) else ()


def _refit(candidates: Candidates, change: Tensor, limits: Limits, explore: Callable[[], None]) -> None:
    for count, entry in candidates.entries.items():
        candidates.refit(count, change.nonzero()[:, 0], limits)
        entry.tried[change > thresholds.UPSET] = 0
    explore()


def settle_noise(candidates: Candidates, mode: str, limits: Limits, explore: Callable[[], None]) -> None:
    """Estimates the noise about each best fit, fits again under it, and lets `explore` carry on."""
    unlimited = torch.full_like(candidates.chunk.span, math.inf)
    unsettled, longest = torch.ones_like(candidates.chunk.flat), unlimited.clone()
    for round_ in range(thresholds.NOISE_ROUNDS):
        before = candidates.best(thresholds.LENIENT)
        kind, best = candidates.chunk.noise.kind, candidates.best_score()
        doubtful = unsettled & (kind & CORRELATED != 0) & (candidates.best(thresholds.STRICT) < before)
        uniform = candidates.rows[unsettled & (kind == 0) & (mode == "auto")]
        change = _renew(
            candidates, candidates.winners(candidates.rows[doubtful], thresholds.STRICT), mode, longest, best
        )
        change += _renew(candidates, _simpler_fits(candidates, uniform), "counts", longest, best)
        others = candidates.rows[unsettled & (change == 0)]
        change += _renew(candidates, candidates.winners(others, thresholds.LENIENT), mode, longest, unlimited)
        if round_ > 0 and not bool(change.any()):
            break
        _refit(candidates, change, limits, explore)
        unsettled = (change > 0) | (candidates.best(thresholds.LENIENT) != before)
