"""Moves that change many bands at once.

Distant bands barely interact. So each change is tried with only the bands near it free, which costs little,
and all the changes that pay and touch no band in common are made together.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.search import proposals, thresholds
from torchspec.fitting.search.bumps import find_bumps
from torchspec.fitting.search.candidates import Candidates, Proposal
from torchspec.fitting.search.rules import objections
from torchspec.likelihood.gaussian import whiten
from torchspec.model.description import AMPLITUDE, EXTRA, POSITION, WIDTH


class _Trials(NamedTuple):
    """T changes to each of B fits, all to the same number of lines."""

    lines: Tensor  # (B, T, K ± 1, M)
    site: Tensor  # (B, T, 3): the height, position and width of what is changed
    worth: Tensor  # (B, T): those to be tried


def _family(candidates: Candidates) -> OpenFamily:
    assert isinstance(candidates.family, OpenFamily)
    return candidates.family


def _near(lines: Tensor, site: Tensor) -> Tensor:
    """Which `lines` (..., K, M) a change at `site` (..., 3) would move."""
    reach = thresholds.BAND_REACH * (lines[..., WIDTH] + site[..., None, WIDTH])
    return (lines[..., POSITION] - site[..., None, POSITION]).abs() < reach


def _sums_under(x: Tensor, values: Tensor, lines: Tensor, reach: float) -> Tensor:
    """The sum of `values` (B, N) within `reach` widths of each line."""
    sums = pad(values, (1, 0)).double().cumsum(-1)
    first, stop = (
        torch.searchsorted(x, lines[..., POSITION] + side * reach * lines[..., WIDTH]) for side in (-1, 1)
    )
    return (sums.gather(-1, stop) - sums.gather(-1, first)).to(values)


def _strength(candidates: Candidates, rows: Tensor, lines: Tensor) -> Tensor:
    """About what each of `lines` (B, K, ·) alone would add to χ², as a share of a band's price."""
    noise = candidates.chunk.noise.select(rows)
    precision = noise.precision_of_smooth() / noise.variance[:, None].to(lines)
    price = candidates.penalty[rows, None] * _family(candidates).line_price
    return lines[..., AMPLITUDE].square() * _sums_under(candidates.chunk.x, precision, lines, 0.4) / price


def _try(candidates: Candidates, count: int, rows: Tensor, trials: _Trials) -> tuple[Tensor, Tensor, Tensor]:
    """Each trial's lines once those near it are fitted, which those are, and its gain in the criterion."""
    family, chunk, entry = _family(candidates), candidates.chunk, candidates.entries[count]
    new_count, (own, which) = trials.lines.shape[2], trials.worth.nonzero().unbind(-1)
    lines, moved = trials.lines.clone(), torch.zeros_like(trials.lines[..., 0], dtype=torch.bool)
    gain = torch.full_like(trials.worth, -math.inf, dtype=torch.float64)
    if len(own) == 0:
        return lines, moved, gain
    spectra, site = rows[own], trials.site[own, which]
    rest = entry.parameters[spectra, count * family.line_size :]
    start = family.join(trials.lines[own, which], rest)
    attempts, n_parameters = family.pose(new_count, chunk, spectra, start, entry.background_kind[spectra])
    near = _near(family.lines(new_count, attempts.start), site)
    # The background can follow only a broad change.
    broad = site[:, WIDTH, None] * family.n_coefficients > thresholds.BROAD_SITE
    free = torch.cat([near.repeat_interleave(family.line_size, 1), broad.expand_as(rest)], -1)
    lower, upper = (bound.where(free, attempts.start) for bound in (attempts.lower, attempts.upper))
    found = candidates.solver.solve(
        family.model(new_count),
        chunk.y,
        chunk.noise.solver_taps,
        replace(attempts, lower=lower, upper=upper),
        thresholds.NEARBY,
        counts=chunk.noise.counts,
    )
    fitted = family.lines(new_count, found.parameters)
    score = candidates.score(spectra, found.cost, n_parameters)
    refused = ((objections(family, chunk, spectra, fitted, found.cost) > 0) & near).any(-1)
    lines[own, which], moved[own, which] = fitted, near
    gain[own, which] = (entry.score[spectra] - score).masked_fill(refused, -math.inf)
    return lines, moved, gain


def _together(
    candidates: Candidates, count: int, rows: Tensor, trials: _Trials, room: Tensor
) -> Iterator[Proposal]:
    """Each fit with up to `room` of the trials that pay. Where none does, the best is fitted as a whole."""
    family, entry = _family(candidates), candidates.entries[count]
    before = family.lines(count, entry.parameters[rows])
    lines, moved, gain = _try(candidates, count, rows, trials)
    touched, place = _near(before[:, None], trials.site), (-gain).argsort(dim=-1, stable=True).argsort(-1)
    clash = (touched.to(before) @ touched.to(before).mT > 0) | _near(trials.site[:, None], trials.site)
    hopeful = gain > -thresholds.BAND_NEAR_MISS * family.line_price * candidates.penalty[rows, None]
    chosen, open_ = torch.zeros_like(hopeful), (gain > 0) | (hopeful & (place == 0))
    while bool(open_.any()):
        first = open_ & ~(clash & open_[:, None] & (place[:, None] < place[..., None])).any(-1)
        chosen, open_ = chosen | first, open_ & ~first & ~(clash & first[:, None]).any(-1)
    chosen &= (chosen[:, None] & (place[:, None] < place[..., None])).sum(-1) < room[:, None]
    pool = torch.cat([before, lines.flatten(1, 2)], 1)
    kept = torch.cat([~(touched & chosen[..., None]).any(1), (moved & chosen[..., None]).flatten(1)], 1)
    counts = kept.sum(-1).masked_fill(~chosen.any(-1), count)
    for new_count in set(counts.tolist()) - {count}:
        some = counts == new_count
        own, new = rows[some], pool[some][kept[some]].view(int(some.sum()), new_count, family.line_size)
        start = family.join(new, entry.parameters[own, count * family.line_size :])
        yield Proposal(new_count, own, start, entry.background_kind[own])


def add_bands(candidates: Candidates, count: int, rows: Tensor) -> Iterator[Proposal]:
    """New bands where the residual is high, and two in place of one that fits badly."""
    family, chunk = _family(candidates), candidates.chunk
    parameters, noise = candidates.entries[count].parameters[rows], chunk.noise.select(rows)
    lines = family.lines(count, parameters)
    residual = chunk.y[rows] - candidates.solver.curve(family.model(count), parameters)
    narrowest, most = thresholds.BAND_LENGTHS * noise.correlation_length(), thresholds.BAND_BUMPS + count // 2
    bumps = find_bumps(chunk.x, residual, noise.weight, narrowest, most, family.pruning.max_fwhm)
    strength = _strength(candidates, rows, bumps)
    worth = strength > thresholds.LEAST_BUMP
    worth[:, 0] = True
    trials = _Trials(proposals.add(lines, family.new_lines(bumps)), bumps, worth)
    if count:
        power = whiten(residual, noise.taps).square() / noise.variance[:, None].to(residual)
        misfit = _sums_under(chunk.x, power, lines, 1.0)
        price = family.line_price * candidates.penalty[rows, None]
        every = torch.arange(count).expand(len(rows), -1)
        # Under an allowance the noise alone leaves much less than one for each point.
        share = chunk.allowance.noise_share()[rows] if chunk.allowance else torch.ones_like(power)
        excess = misfit - _sums_under(chunk.x, share, lines, 1.0)
        halves = _Trials(
            proposals.halved(lines, every), lines[..., :EXTRA], excess > thresholds.LEAST_MISFIT * price
        )
        trials = _Trials(*(torch.cat(pair, 1) for pair in zip(trials, halves, strict=True)))
    yield from _together(candidates, count, rows, trials, candidates.most[rows] - count)


def drop_bands(candidates: Candidates, count: int, rows: Tensor) -> Iterator[Proposal]:
    """Without the bands that are weak, or that their neighbours or the background could stand in for."""
    family = _family(candidates)
    lines = family.lines(count, candidates.entries[count].parameters[rows])
    site, every = lines[..., :EXTRA], torch.arange(count).expand(len(rows), -1)
    gap = (site[:, :, None, POSITION] - site[:, None, :, POSITION]).abs()
    covered = (gap < site[:, None, :, WIDTH] + site[:, :, None, WIDTH] / 2).sum(-1) > 1
    broad = site[..., WIDTH] * family.n_coefficients > thresholds.BROAD_SITE
    worth = covered | broad | (_strength(candidates, rows, lines) < thresholds.SURE_BAND)
    trials = _Trials(proposals.without(lines, every, 1), site, worth)
    yield from _together(candidates, count, rows, trials, torch.full_like(rows, count))


def lift_bands(candidates: Candidates, count: int, rows: Tensor) -> Iterator[Proposal]:
    """Broad bands on a stiffer background, in place of a soft spline that may have swallowed them."""
    family, chunk, entry = _family(candidates), candidates.chunk, candidates.entries[count]
    parameters, size = entry.parameters[rows], count * family.line_size
    basis = family.backgrounds.background.jacobian(chunk.x, chunk.x, parameters[0, size:])
    bends = parameters[:, size + 2 :] @ basis[2:]
    narrowest = torch.ones_like(bends[:, 0])
    bumps = find_bumps(chunk.x, bends, None, narrowest, thresholds.LIFTED, 2 * family.pruning.max_fwhm)
    lines, new = family.lines(count, parameters), family.new_lines(bumps)
    for number in range(1, thresholds.LIFTED + 1):
        fits = (count + number <= candidates.most[rows]).nonzero()[:, 0]
        start = family.join(torch.cat([lines, new[:, :number]], 1), parameters[:, size:])[fits]
        stiffer = torch.stack([torch.ones_like(rows), entry.background_kind[rows] // 2], -1)[fits]
        yield Proposal(
            count + number, rows[fits].repeat_interleave(2), start.repeat_interleave(2, 0), stiffer.flatten()
        )
