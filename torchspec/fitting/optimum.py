"""The last solve of the chosen fits."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchspec.backends.problems import Attempts, Problems, Solved
from torchspec.fitting.errors.covariance import invert
from torchspec.fitting.families.known import NamedFamily
from torchspec.fitting.search.candidates import Candidates
from torchspec.model.description import EXTRA
from torchspec.optim.problem import Limits

# Float32 is not enough beyond this inflation of a variance, or below this noise relative to the range.
_FLOAT32_INFLATION, _FLOAT32_NOISE = 5e3, 3e-4


@dataclass
class Optimum:
    parameters: Tensor
    cost: Tensor
    converged: Tensor
    residual: Tensor
    normal: Tensor
    free: Tensor  # (B, P): not fixed by the caller or the kind of background
    at_bound: Tensor
    held: Tensor  # at a bound and left out of the covariance
    inverse: Tensor
    inflation: Tensor


def _examine(
    candidates: Candidates, count: int, attempts: Attempts, found: Solved, problems: Problems
) -> Optimum:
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
    return Optimum(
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


def last_solve(
    candidates: Candidates, count: int, rows: Tensor, problems: Problems, limits: Limits
) -> Optimum:
    """The optimum, taken again in float64 for the spectra that need it."""
    chunk, entry, model = candidates.chunk, candidates.entries[count], problems.model

    def solve(problems: Problems, rows: Tensor, start: Tensor, limits: Limits) -> Optimum:
        attempts = candidates.family.pose(count, chunk, rows, start, entry.background_kind[rows]).attempts

        def run(start: Tensor) -> Solved:
            own = replace(attempts, rows=candidates.rows[: len(rows)], start=start)
            return candidates.solver.solve(
                model, problems.y, problems.taps, own, limits, True, problems.counts
            )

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
        counts = problems.counts and problems.counts.select(some)
        exact = Problems(model, candidates.solver.x, chunk.exact_y(rows[some]), taps, counts=counts)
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
