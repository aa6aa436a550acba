"""The two covariances of a fit with an allowance: the noise's part, and the total."""

from dataclasses import replace

import torch
from torch import Tensor

from torchspec.backends.problems import Attempts
from torchspec.fitting.errors.covariance import invert
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.search.thresholds import STATE_RANKING
from torchspec.likelihood.allowance_estimation import adopt
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import Noise
from torchspec.optim.problem import Limits


def _curvature(candidates: Candidates, count: int, chunk: Chunk, noise: Noise, attempts: Attempts) -> Tensor:
    """JᵀJ at the attempts' start under `noise`, in float64 and in units of that noise's variance."""
    model, beliefs, rows = candidates.family.model(count), attempts.beliefs, attempts.rows
    taps = noise.solver_taps
    assert taps is not None
    at = attempts.start.double()
    exact = Attempts(rows, at, at, at, beliefs and beliefs.to(chunk.n))
    found = candidates.solver.solve(
        model, chunk.exact_y(rows), taps.double(), exact, Limits(0), True, noise.counts
    )
    return found.normal / noise.variance[:, None, None]


def noise_part(
    candidates: Candidates, count: int, chunk: Chunk, attempts: Attempts, covariance: Tensor
) -> Tensor:
    """How far the noise alone moves a fit whose own weights give it this `covariance`."""
    allowance = chunk.allowance
    assert allowance is not None
    if bool(allowance.waived.all()):
        return covariance
    squared = allowance.widened(allowance.noise_share().square())
    middle = _curvature(candidates, count, chunk, squared, replace(attempts, beliefs=None))
    return torch.where(allowance.waived[:, None, None], covariance, covariance @ middle @ covariance)


def _move_under_allowance(candidates: Candidates, count: int, chunk: Chunk, attempts: Attempts) -> Tensor:
    start, lower, upper = (values.to(chunk.y) for values in (attempts.start, attempts.lower, attempts.upper))
    rounded = Attempts(attempts.rows, start, lower, upper, attempts.beliefs and attempts.beliefs.to(chunk.y))
    model, noise = candidates.family.model(count), chunk.noise
    found = candidates.solver.ranking.solve(
        model, chunk.y, noise.solver_taps, rounded, STATE_RANKING, False, noise.counts
    )
    return (found.parameters - start).double().nan_to_num(0.0)


def total(
    candidates: Candidates, count: int, chunk: Chunk, start: Tensor, background_kind: Tensor, held: Tensor
) -> Tensor:
    """The covariance at `start` with the whole allowance, and with a slope under any step left free."""
    assert chunk.allowance is not None
    family, tolerant = candidates.family, replace(chunk)
    nowhere = torch.zeros_like(chunk.flat)
    adopt(tolerant, replace(chunk.allowance, waived=nowhere, determined=nowhere))
    rows = torch.arange(len(chunk), device=start.device)
    attempts = replace(family.pose(count, tolerant, rows, start, background_kind).attempts, start=start)
    free = attempts.lower < attempts.upper
    if family.model(count).priors is not None:
        usual = (family.backgrounds.lower < family.backgrounds.upper)[family.backgrounds.first].to(
            free.device
        )
        free[:, free.shape[1] - len(usual) :] |= usual
    at_bound = (start <= attempts.lower) | (start >= attempts.upper)
    prior = torch.where(
        at_bound & (attempts.lower < attempts.upper), 12 / (attempts.upper - attempts.lower).square(), 0.0
    )
    curvature = _curvature(candidates, count, tolerant, tolerant.noise, attempts)
    covariance = invert(curvature, free & ~held, prior)[0]
    if family.backgrounds.anchored and bool(chunk.allowance.waived.any()):
        # An error of shape may hide in a fit that passes for exact. It shows in where the allowance leads.
        moved = _move_under_allowance(candidates, count, tolerant, attempts) * chunk.allowance.waived[:, None]
        covariance += moved[:, :, None] * moved[:, None]
    return covariance
