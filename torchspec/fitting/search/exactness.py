"""Letting the data overrule the allowance for error of shape, where a model proves to be exact."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.fitting.errors.covariance import invert
from torchspec.fitting.families.states import StateFamily
from torchspec.fitting.search import thresholds
from torchspec.fitting.search.allowance_rounds import estimate_about
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.search.loop import Search
from torchspec.fitting.search.rules import objections
from torchspec.likelihood import residuals
from torchspec.likelihood.allowance_estimation import adopt
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import Noise, whiten
from torchspec.model.description import AMPLITUDE, POSITION, WIDTH


class Strict(NamedTuple):
    """Fits to the noise alone, with free shapes."""

    parameters: Tensor
    chi2: Tensor
    exact: Tensor  # nothing but noise is left
    width_error: Tensor  # the largest, as a share of its width

    def select(self, rows: Tensor) -> "Strict":
        return Strict(*(values[rows] for values in self))


def _is_noise(chunk: Chunk, noise: Noise, residual: Tensor) -> Tensor:
    white = whiten(residual, noise.taps)
    cost, n = white.square().sum(-1).double(), chunk.n - noise.silent
    misfit = residuals.judge(white, cost, n, n, noise.variance, thresholds.EXACT_STRICTNESS).structured
    # The search's fits stop short of float64's rounding, and no error of shape is as small as float32's.
    return (~misfit | (cost <= chunk.least_cost(torch.float32))) & cost.isfinite()


def _without_allowance(chunk: Chunk, rows: Tensor) -> Chunk:
    chunk = chunk.select(rows)
    assert chunk.allowance is not None
    everywhere = torch.ones_like(chunk.flat)
    adopt(chunk, replace(chunk.allowance, waived=everywhere, determined=everywhere))
    return chunk


def _fit_to_noise(candidates: Candidates, count: int, rows: Tensor) -> Strict:
    chunk, entry, family = (
        _without_allowance(candidates.chunk, rows),
        candidates.entry(count),
        candidates.family,
    )
    assert chunk.allowance is not None
    own = torch.arange(len(rows))
    attempts = family.pose(count, chunk, own, entry.parameters[rows], entry.background_kind[rows]).attempts
    found = candidates.solver.ranking.solve(
        family.model(count),
        chunk.y,
        chunk.noise.solver_taps,
        attempts,
        thresholds.RANKING,
        True,
        chunk.noise.counts,
    )
    inverse = invert(found.normal, attempts.lower < attempts.upper)[0]
    variance = inverse.diagonal(dim1=1, dim2=2) * chunk.noise.variance[:, None]
    widths = (family.free_slots(count) == WIDTH).nonzero()[:, 0].to(rows)
    errors = pad((variance.sqrt() / found.parameters)[:, widths], (1, 0)).amax(-1)
    exact = _is_noise(chunk, chunk.allowance.noise, chunk.y - found.curve)
    return Strict(found.parameters, found.cost / chunk.noise.variance, exact, errors)


def _resolved(lines: Tensor) -> Tensor:
    """Whether no line is so near a neighbour, or so small beside it, as to be its error of shape."""
    gap = lines[..., POSITION].diff() / ((lines[:, 1:, WIDTH] + lines[:, :-1, WIDTH]) / 2)
    alike = lines[..., AMPLITUDE].log().diff().abs() < -math.log(thresholds.LEAST_SHOULDER)
    return ((gap > thresholds.RESOLVED) & (alike | (gap > thresholds.ISOLATED))).all(-1)


def _further_lines(candidates: Candidates, family: StateFamily, count: int, rows: Tensor) -> Candidates:
    """What a search by the noise alone adds to those fits, with symmetric lines."""
    entry, chunk = candidates.entries[count], _without_allowance(candidates.chunk, rows)
    strict, start = Candidates(family, chunk, candidates.solver.ranking, "bic", None), entry.parameters[rows]
    family.lines(count, start)[..., family.column["metal"]] = 0
    strict.applies_rules = False
    strict.offer(count, strict.rows, start, entry.background_kind[rows], thresholds.RANKING)
    Search(strict, count + thresholds.MOST_FURTHER_LINES, ["grow"], thresholds.STATE_RANKING).climb()
    return strict


def favour_exact(
    candidates: Candidates, family: StateFamily, rows: Tensor, most: Tensor
) -> dict[int, Strict]:
    """Lets further resolved lines win, if with them the model is exact and without them it is far from it.

    Returns the winners' fits to the noise alone, by count, with a row for every spectrum of the candidates.
    """
    by_count: dict[int, Strict] = {}

    def keep(count: int, rows: Tensor, fits: Strict) -> None:
        if count not in by_count:
            by_count[count] = Strict(*(values.new_zeros(len(most), *values.shape[1:]) for values in fits))
        for kept, values in zip(by_count[count], fits, strict=True):
            kept[rows] = values

    for count, some in list(candidates.winners(rows)):
        fewer, price = _fit_to_noise(candidates, count, some), family.line_price * candidates.penalty[some]
        keep(count, some, fewer)
        doubted = ~fewer.exact & (fewer.chi2 - candidates.chunk.n[some] > price)
        some, chi2, price = some[doubted], fewer.chi2[doubted], price[doubted]
        if count == 0 or len(some) == 0:
            continue
        strict = _further_lines(candidates, family, count, some)
        for more, index in strict.winners(strict.rows):
            found, own = _fit_to_noise(strict, more, index), some[index]
            lines = family.lines(more, found.parameters)
            wins = (
                found.exact
                & (found.width_error < thresholds.STATE_SPREADS[0])
                & _resolved(lines)
                & (more <= most[own])
            )
            wins &= chi2[index] - found.chi2 > thresholds.EXACT_EVIDENCE * max(more - count, 1) * price[index]
            wins &= (objections(family, strict.chunk, index, lines, found.chi2) == 0).all(-1)
            own, entry = own[wins], candidates.entry(more)
            entry.score[own] = candidates.entries[count].score[own] - price[index[wins]]
            entry.parameters[own], entry.rejected[own] = found.parameters[wins], 0
            entry.background_kind[own] = strict.entries[more].background_kind[index[wins]]
            keep(more, own, found.select(wins))
    return by_count


def _simplify_background(candidates: Candidates, count: int, rows: Tensor) -> None:
    """The search kept a slope and a step for every count. The chosen fit drops what it does not need."""
    entry, backgrounds = candidates.entry(count), candidates.family.backgrounds
    rows = rows[entry.background_kind[rows] <= backgrounds.first]
    if isinstance(candidates.family, StateFamily) and backgrounds.needs_peaks and len(rows):
        kinds = rows.new_tensor(range((backgrounds.first if count else backgrounds.first_alone) + 1))
        # The search's score stays, for the comparison with other counts under the search's weights.
        score, each, entry.score[rows] = entry.score[rows], rows.repeat_interleave(len(kinds)), math.inf
        candidates.offer(count, each, entry.parameters[each], kinds.repeat(len(rows)), thresholds.RANKING)
        entry.score[rows], entry.rejected[rows] = score, 0


def conclude(candidates: Candidates, count: int, rows: Tensor, mode: str, strict: Strict | None) -> None:
    """The last estimate, about the chosen fits. The allowance is waived where they prove to be exact.

    It has chosen their lines, and need not also blunt their numbers. `strict` is from `favour_exact`.
    """
    entry = candidates.entry(count)
    free, _, exact, width_error = strict.select(rows) if strict else _fit_to_noise(candidates, count, rows)
    # A caller's model has no priors on its lines to drop.
    determined = (width_error < thresholds.DETERMINED_WIDTH) & isinstance(candidates.family, StateFamily)
    parameters = torch.where((exact & determined)[:, None], free, entry.parameters[rows])
    new, residual = estimate_about(candidates, count, rows, parameters, mode)
    new.waived = exact & (~determined | _is_noise(candidates.chunk.select(rows), new.noise, residual))
    new.determined = new.waived & determined
    entry.parameters[rows[new.determined]] = free[new.determined]
    adopt(candidates.chunk, new, rows)
    _simplify_background(candidates, count, rows)
