"""The two covariances of a fit with an allowance: the noise's part, and the total."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchspec.backends.problems import Attempts
from torchspec.fitting.errors.covariance import invert
from torchspec.fitting.optimum import range_prior
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.search.thresholds import STATE_RANKING
from torchspec.host.arrays import array, tensor
from torchspec.likelihood.allowance_estimation import adopt
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import Noise
from torchspec.likelihood.rows import changed
from torchspec.nn.priors import Beliefs
from torchspec.optim.problem import Limits


def _curvature(
    candidates: Candidates, count: int, chunk: Chunk, noise: Noise, at: Tensor, beliefs: Beliefs | None
) -> Tensor:
    """JᵀJ at the float64 parameters `at` under `noise`, in units of that noise's variance."""
    model, rows, taps = candidates.family.model(count), candidates.rows[: len(chunk)], noise.solver_taps
    assert taps is not None
    held = Attempts(rows, at, at, at, beliefs)
    found = candidates.solver.solve(
        model,
        chunk.exact_y(rows),
        tensor(array(taps).astype(np.float64)),
        held,
        Limits(0),
        True,
        noise.counts,
    )
    return tensor(array(found.normal) / array(noise.variance)[:, None, None])


def noise_part(
    candidates: Candidates, count: int, chunk: Chunk, parameters: Tensor, covariance: Tensor
) -> Tensor:
    """How far the noise alone moves a fit whose own weights give it this `covariance`."""
    allowance = chunk.allowance
    assert allowance is not None
    if array(allowance.waived).all():
        return covariance
    middle = _curvature(candidates, count, chunk, allowance.widened(2), parameters, None)
    own = array(covariance)
    return tensor(np.where(array(allowance.waived)[:, None, None], own, own @ array(middle) @ own))


def _move_under_allowance(candidates: Candidates, count: int, chunk: Chunk, attempts: Attempts) -> Tensor:
    model, noise = candidates.family.model(count), chunk.noise
    found = candidates.solver.ranking.solve(
        model, chunk.y, noise.solver_taps, attempts, STATE_RANKING, False, noise.counts
    )
    return (found.parameters - attempts.start).double().nan_to_num(0.0)


def total(
    candidates: Candidates, count: int, chunk: Chunk, start: Tensor, background_kind: Tensor, held: ndarray
) -> Tensor:
    """The covariance at `start` with the whole allowance, and with a slope under any step left free."""
    assert chunk.allowance is not None
    family, tolerant, nowhere = candidates.family, changed(chunk), torch.zeros_like(chunk.flat)
    adopt(tolerant, changed(chunk.allowance, waived=nowhere, determined=nowhere))
    rounded = start.to(chunk.y.dtype)
    attempts = family.pose(count, tolerant, candidates.rows[: len(chunk)], rounded, background_kind).attempts
    attempts, lower, upper = replace(attempts, start=rounded), array(attempts.lower), array(attempts.upper)
    free = lower < upper
    prior = range_prior(attempts, free & ((array(rounded) <= lower) | (array(rounded) >= upper)))
    if family.model(count).priors is not None:
        last = slice(free.shape[1] - family.n_coefficients, None)
        usual = family.tables(count).bounds[:, family.backgrounds.first, last]
        free[:, last] |= usual[0] < usual[1]
    curvature = _curvature(
        candidates, count, tolerant, tolerant.noise, start, attempts.beliefs and attempts.beliefs.to(start)
    )
    covariance = invert(curvature, free & ~held, prior)[0]
    if family.backgrounds.anchored and array(chunk.allowance.waived).any():
        # An error of shape may hide in a fit that passes for exact. It shows in where the allowance leads.
        moved = _move_under_allowance(candidates, count, tolerant, attempts) * chunk.allowance.waived[:, None]
        covariance += moved[:, :, None] * moved[:, None]
    return covariance
