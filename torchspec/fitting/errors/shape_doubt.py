"""The two covariances of a fit with an allowance: the noise's part, and the total."""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchspec.backends.problems import Attempts
from torchspec.fitting.errors.covariance import invert
from torchspec.fitting.optimum import FLOAT32_INFLATION, Optimum, range_prior
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.search.thresholds import STATE_RANKING
from torchspec.host.arrays import array, tensor
from torchspec.likelihood.allowance_estimation import adopt
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import Noise
from torchspec.likelihood.rows import changed, taken
from torchspec.nn.priors import Beliefs
from torchspec.optim.problem import Limits


def _curvature(
    candidates: Candidates,
    count: int,
    chunk: Chunk,
    noise: Noise,
    at: ndarray,
    beliefs: Beliefs | None,
    rows: ndarray,
) -> ndarray:
    """JᵀJ of those `rows` under `noise`, in units of its variance. It is summed in the precision of `at`."""
    own, start, taps = tensor(rows), tensor(at[rows]), noise.solver_taps
    assert taps is not None
    y = chunk.y if start.dtype == chunk.y.dtype else chunk.exact_y(candidates.rows[: len(chunk)])
    held = Attempts(
        own, start, start, start, beliefs and Beliefs(*(taken(v, own).to(y.dtype) for v in beliefs))
    )
    found = candidates.solver.solve(
        candidates.family.model(count), y, taps.to(y.dtype), held, Limits(0), True, noise.counts
    )
    return array(found.normal) / array(noise.variance)[rows, None, None]


def noise_part(
    candidates: Candidates, count: int, chunk: Chunk, best: Optimum, covariance: ndarray
) -> ndarray:
    """How far the noise alone moves a fit whose own weights give it this `covariance`."""
    allowance = chunk.allowance
    assert allowance is not None
    if array(allowance.waived).all():
        return covariance
    squared = allowance.widened(2)
    found = covariance.copy()
    precise = (best.inflation > FLOAT32_INFLATION).any(-1)
    for mask, kind in ((~precise, array(chunk.y).dtype), (precise, np.float64)):
        (rows,) = (mask & ~array(allowance.waived)).nonzero()
        if len(rows):
            middle = _curvature(candidates, count, chunk, squared, best.parameters.astype(kind), None, rows)
            found[rows] = covariance[rows] @ middle @ covariance[rows]
    return found


def _move_under_allowance(candidates: Candidates, count: int, chunk: Chunk, attempts: Attempts) -> Tensor:
    model, noise = candidates.family.model(count), chunk.noise
    found = candidates.solver.ranking.solve(
        model, chunk.y, noise.solver_taps, attempts, STATE_RANKING, False, noise.counts
    )
    return (found.parameters - attempts.start).double().nan_to_num(0.0)


def total(
    candidates: Candidates, count: int, chunk: Chunk, start: Tensor, background_kind: Tensor, held: ndarray
) -> ndarray:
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
    free &= ~held
    rows, covariance = np.arange(len(chunk)), np.empty((*free.shape, free.shape[1]))
    for at in (rounded, start):  # again in float64, for the spectra that need it
        curvature = _curvature(candidates, count, tolerant, tolerant.noise, array(at), attempts.beliefs, rows)
        covariance[rows], inflation = map(array, invert(tensor(curvature), free[rows], prior[rows]))
        rows = rows[((inflation > FLOAT32_INFLATION) & (curvature.diagonal(0, 1, 2) > 0)).any(-1)]
        if len(rows) == 0 or at.dtype == torch.float64:
            break
    if family.backgrounds.anchored and array(chunk.allowance.waived).any():
        # An error of shape may hide in a fit that passes for exact. It shows in where the allowance leads.
        moved = (
            array(_move_under_allowance(candidates, count, tolerant, attempts))
            * array(chunk.allowance.waived)[:, None]
        )
        covariance += moved[:, :, None] * moved[:, None]
    return covariance
