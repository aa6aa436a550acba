"""Letting the data overrule the allowance for error of shape, where a model proves to be exact."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchspec.fitting.errors.covariance import invert
from torchspec.fitting.families.states import StateFamily
from torchspec.fitting.search import thresholds
from torchspec.fitting.search.allowance_rounds import estimate_about
from torchspec.fitting.search.candidates import Candidates
from torchspec.host.arrays import array, difference, quietly, tensor
from torchspec.likelihood import residuals
from torchspec.likelihood.allowance import Allowance
from torchspec.likelihood.allowance_estimation import adopt, adopt_parts
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import Noise
from torchspec.likelihood.rows import changed, taken
from torchspec.model.description import WIDTH


class Strict(NamedTuple):
    """Fits to the noise alone, with free shapes."""

    parameters: ndarray
    chi2: ndarray
    exact: ndarray  # nothing but noise is left
    width_error: ndarray  # the largest, as a share of its width

    def select(self, rows: ndarray) -> "Strict":
        return Strict(*(values[rows] for values in self))


def _is_noise(chunk: Chunk, noise: Noise, residual: Tensor) -> ndarray:
    white = noise.whitened(residual)
    cost, n = residuals.power(white), array(chunk.n) - array(noise.silent)
    misfit = residuals.judge(white, cost, n, n, noise.variance, thresholds.EXACT_STRICTNESS).structured
    # The search's fits stop short of float64's rounding, and no error of shape is as small as float32's.
    return (~array(misfit) | (cost <= array(chunk.least_cost(torch.float32)))) & np.isfinite(cost)


def without_allowance(chunk: Chunk, rows: Tensor) -> Chunk:
    chunk = chunk.select(rows)
    assert chunk.allowance is not None
    everywhere = tensor(np.ones(len(chunk), np.bool_))
    adopt(chunk, changed(chunk.allowance, waived=everywhere, determined=everywhere))
    return chunk


@quietly
def fit_to_noise(candidates: Candidates, count: int, rows: Tensor) -> Strict:
    chunk = without_allowance(candidates.chunk, rows)
    entry = candidates.entry(count)
    family = candidates.family
    assert chunk.allowance is not None
    own, noise = tensor(np.arange(len(chunk))), chunk.noise
    attempts = family.pose(
        count, chunk, own, taken(entry.parameters, rows), taken(entry.background_kind, rows)
    ).attempts
    found = candidates.solver.ranking.solve(
        family.model(count), chunk.y, noise.solver_taps, attempts, thresholds.RANKING, True, noise.counts
    )
    inverse = invert(found.normal, array(attempts.lower) < array(attempts.upper))[0]
    parameters = array(found.parameters)
    variance, (widths,) = array(noise.variance), (array(family.free_slots(count)) == WIDTH).nonzero()
    errors = np.sqrt(array(inverse)[:, widths, widths] * variance[:, None]) / parameters[:, widths]
    exact = _is_noise(chunk, chunk.allowance.noise, difference(chunk.y, found.curve))
    return Strict(parameters, array(found.cost) / variance, exact, errors.max(-1, initial=0.0))


def _simplify_background(candidates: Candidates, count: int, rows: ndarray) -> None:
    """The search kept a slope and a step for every count. The chosen fit drops what it does not need."""
    entry, backgrounds = candidates.entry(count).arrays, candidates.family.backgrounds
    rows = rows[entry.background_kind[rows] <= backgrounds.first]
    if isinstance(candidates.family, StateFamily) and backgrounds.needs_peaks and len(rows):
        kinds = (backgrounds.first if count else backgrounds.first_alone) + 1
        # The search's score stays, for the comparison with other counts under the search's weights.
        score, each, entry.score[rows] = entry.score[rows], rows.repeat(kinds), math.inf
        own, start, kind = map(tensor, (each, entry.parameters[each], np.arange(len(each)) % kinds))
        candidates.offer(count, own, start, kind, thresholds.RANKING)
        entry.score[rows], entry.rejected[rows] = score, 0


def _last_estimate(
    candidates: Candidates, count: int, rows: Tensor, mode: str, strict: Strict | None
) -> Allowance:
    entry, own = candidates.entry(count).arrays, array(rows)
    free, _, exact, width_error = strict.select(own) if strict else fit_to_noise(candidates, count, rows)
    # A caller's model has no priors on its lines to drop.
    determined = (width_error < thresholds.DETERMINED_WIDTH) & isinstance(candidates.family, StateFamily)
    parameters = np.where((exact & determined)[:, None], free, entry.parameters[own])
    new, residual, chunk = estimate_about(candidates, count, rows, tensor(parameters), mode)
    waived = exact & (~determined | _is_noise(chunk, new.noise, residual))
    determined &= waived
    new.waived, new.determined = tensor(waived), tensor(determined)
    entry.parameters[own[determined]] = free[determined]
    return new


def conclude(
    candidates: Candidates, groups: list[tuple[int, Tensor]], mode: str, strict: dict[int, Strict]
) -> None:
    """The last estimate, about each count's winners. The allowance is waived where they prove to be exact.

    It has chosen their lines, and need not also blunt their numbers. `strict` is from `favour_exact`.
    """
    estimates = [
        (some, _last_estimate(candidates, count, some, mode, strict.get(count))) for count, some in groups
    ]
    adopt_parts(candidates.chunk, *estimates)
    for count, some in groups:
        _simplify_background(candidates, count, array(some))
