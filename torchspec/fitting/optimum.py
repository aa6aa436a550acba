"""The last solve of the chosen fits."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchspec.backends.problems import Attempts, Solved
from torchspec.fitting.errors.covariance import invert
from torchspec.fitting.families.known import NamedFamily
from torchspec.fitting.search.candidates import Candidates
from torchspec.host.arrays import array, tensor
from torchspec.host.loops import loop
from torchspec.likelihood.chunk import Chunk
from torchspec.optim.problem import Limits

# Float32 is not enough beyond this inflation of a variance, or below this noise relative to the range.
FLOAT32_INFLATION, _FLOAT32_NOISE = 5e3, 3e-4


@dataclass
class Optimum:
    parameters: ndarray  # float64, like the cost
    cost: ndarray
    converged: ndarray
    residual: ndarray
    normal: ndarray
    free: ndarray  # (B, P): not fixed by the caller or the kind of background
    at_bound: ndarray
    held: ndarray  # at a bound and left out of the covariance
    inverse: ndarray
    inflation: ndarray


def range_prior(attempts: Attempts, at_bound: ndarray) -> ndarray:
    """The precision (B, P) of a parameter that ends at a bound.

    A mixing that ends at 0 or 1 could as well lie inside, so the other parameters keep its share of their
    error. The variance of its range limits that share.
    """
    return np.where(
        at_bound, 12 / np.square(array(attempts.upper) - array(attempts.lower), dtype=np.float64), 0.0
    )


def _examine(essential: ndarray, n: ndarray, attempts: Attempts, found: Solved, y: Tensor) -> Optimum:
    """`essential` (P,) marks the heights, positions and widths."""
    lower, upper, parameters = array(attempts.lower), array(attempts.upper), array(found.parameters)
    free, cost = lower < upper, array(found.cost).astype(np.float64)
    at_bound = free & ((parameters <= lower) | (parameters >= upper))
    held, prior = at_bound & essential, None
    if np.count_nonzero(at_bound):
        prior = range_prior(attempts, at_bound) * (cost / n)[:, None]
    inverse, inflation = invert(found.normal, free ^ held, prior)
    return Optimum(
        parameters.astype(np.float64),
        cost,
        array(found.converged),
        array(y) - array(found.curve),
        array(found.normal),
        free,
        at_bound,
        held,
        array(inverse),
        array(inflation),
    )


@loop()
def _need_float64(
    first: int,
    stop: int,
    cost: ndarray,
    n: ndarray,
    span: ndarray,
    normal: ndarray,
    inflation: ndarray,
    found: ndarray,
) -> None:
    for b in range(first, stop):
        found[b] = cost[b] < n[b] * (_FLOAT32_NOISE * span[b]) ** 2
        for p in range(inflation.shape[1] if math.isfinite(cost[b]) else 0):
            found[b] |= inflation[b, p] > FLOAT32_INFLATION and normal[b, p, p] > 0


def last_solve(candidates: Candidates, count: int, rows: Tensor, chunk: Chunk, limits: Limits) -> Optimum:
    """The optimum of those `rows`, which `chunk` holds. Some need it taken again in float64."""
    family, entry, n = candidates.family, candidates.entries[count].arrays, array(chunk.n)
    model = family.model(count)
    kinds = entry.background_kind[array(rows)]
    essential = family.tables(count).essential
    taps, counts = chunk.noise.solver_taps, chunk.noise.counts

    def solve(y: Tensor, taps: Tensor | None, some: ndarray, start: ndarray, limits: Limits) -> Optimum:
        attempts = family.pose(count, chunk, *map(tensor, (some, start, kinds[some]))).attempts
        own = counts if y is chunk.y or counts is None else counts.select(attempts.rows)
        if y is not chunk.y:
            attempts = replace(attempts, rows=torch.arange(len(some)))
        found = candidates.solver.solve(model, y, taps, attempts, limits, True, own)
        if isinstance(family, NamedFamily):
            ordered = family.relabelled(found.parameters, (attempts.lower, attempts.upper))
            if ordered is not None:
                found = candidates.solver.solve(
                    model, y, taps, replace(attempts, start=ordered), limits, True, own
                )
        return _examine(essential, n[some], attempts, found, y)

    best = solve(chunk.y, taps, np.arange(len(n)), entry.parameters[array(rows)], limits)
    if chunk.y.dtype == torch.float64:
        return best
    rough = np.empty(len(n), np.bool_)
    _need_float64(len(n), best.cost, n, chunk.span, best.normal, best.inflation, rough)
    (some,) = rough.nonzero()
    if len(some):
        tighter = (
            replace(limits, tolerance=limits.tolerance * 1e-3)
            if candidates.solver.optimizer == "lm"
            else limits
        )
        exact = chunk.exact_y(tensor(some)), None if taps is None else taps[some].double()
        again = solve(*exact, some, best.parameters[some], tighter)
        again.converged |= best.converged[some]
        for name, values in vars(again).items():
            getattr(best, name)[some] = values
    return best
