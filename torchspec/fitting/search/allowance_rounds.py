"""Alternating between the fit and its allowance for error of shape until they agree."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchspec.fitting.search import thresholds
from torchspec.fitting.search.bumps import find_bumps
from torchspec.fitting.search.candidates import Candidates
from torchspec.host.arrays import array, difference, tensor
from torchspec.likelihood import allowance_estimation
from torchspec.likelihood.allowance import Allowance
from torchspec.likelihood.allowance_estimation import adopt, adopt_parts
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import Noise
from torchspec.likelihood.rows import taken
from torchspec.optim.problem import Limits


def begin_allowance(chunk: Chunk, mode: str) -> None:
    """Gives the chunk the noise and the allowance that its data show before any fit."""
    bump = find_bumps(
        chunk.x, chunk.y - chunk.baseline(), chunk.noise.weight, torch.zeros_like(chunk.span), 1
    )[:, 0]
    adopt(chunk, allowance_estimation.from_data(chunk, mode, bump[:, -1] * len(chunk.x) / 2))


def estimate_about(
    candidates: Candidates, count: int, rows: Tensor, parameters: Tensor, mode: str
) -> tuple[Allowance, Tensor, Chunk]:
    """The estimate about the entry's fits with these `parameters`, their residual, and their spectra."""
    chunk, family = candidates.chunk.select(rows), candidates.family
    model, kinds = family.model(count), taken(candidates.entry(count).background_kind, rows)

    def jacobian_of(some: Tensor) -> Tensor:
        posed = family.pose(count, chunk, some, parameters[some], kinds[some]).attempts
        return model.jacobian(chunk.x, posed.start) * (posed.lower < posed.upper)[..., None]

    peaks, curve = candidates.solver.peaks_and_curve(model, parameters)
    signal = family.doubtful_signal(count, chunk.x, parameters, peaks)
    return (
        allowance_estimation.about_fit(chunk, mode, curve, signal, jacobian_of),
        difference(chunk.y, curve),
        chunk,
    )


def change_of_weights(old: Noise, new: Noise) -> Tensor:
    """How far each spectrum's weights have moved on the scale of a line, relative to their size."""
    assert old.weight is not None and new.weight is not None
    level = (new.variance * new.points_per_sample()) / (old.variance * old.points_per_sample())
    moved = (
        (old.weight / new.weight * level.sqrt()[:, None])
        .log()
        .nan_to_num(0.0, 0.0, 0.0)
        .square()
        .mean(-1)
        .sqrt()
    )
    return torch.maximum(moved, (new.reflection - old.reflection).abs().amax(-1))


def _renew(candidates: Candidates, rows: Tensor, mode: str, least_change: float) -> Tensor:
    """Takes the estimates about the best fits of `rows` where they differ enough. Returns those rows."""
    chunk, changed = candidates.chunk, []
    # What a rule rejects is still no noise.
    for count, some in candidates.winners(rows, thresholds.LENIENT, rules=False):
        parameters = taken(candidates.entry(count).parameters, some)
        new = estimate_about(candidates, count, some, parameters, mode)[0]
        if least_change:
            moved = change_of_weights(chunk.noise.select(some), new.widened()) > least_change
            some, new = some[moved], new.select(moved.nonzero()[:, 0])
        if len(some):
            changed.append((some, new))
    adopt_parts(chunk, *changed)
    return torch.cat([rows[:0], *(some for some, _ in changed)])


def settle_allowance(candidates: Candidates, mode: str, limits: Limits, explore: Callable[[], None]) -> None:
    """Estimates the noise and the allowance about each best fit, fits again, and lets `explore` carry on."""
    rows = candidates.rows
    for round_ in range(thresholds.ALLOWANCE_ROUNDS):
        before = candidates.best(thresholds.LENIENT, rules=False)
        rows = _renew(candidates, rows, mode, thresholds.ALLOWANCE_SETTLED if round_ else 0.0)
        if len(rows) == 0:
            return
        for count, entry in candidates.entries.items():
            allowed = entry.arrays.rejected == 0
            candidates.refit(count, rows, limits)
            if count - 1 in candidates.entries:  # a fit that the rules allow may have been passed over
                candidates.entries[count - 1].arrays.tried[allowed & (entry.arrays.rejected > 0)] = 0
        explore()
        # An estimate of white noise about the final count would only be repeated.
        unsure = array(candidates.best(thresholds.LENIENT, rules=False)) != array(before)
        unsure |= array(candidates.chunk.noise.reflection).any(-1)
        rows = tensor(array(rows)[unsure[array(rows)]])
        if len(rows) == 0:
            return
