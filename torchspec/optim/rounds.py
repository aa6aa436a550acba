"""The driver that Adam, the simplex and Powell's method share.

Peak parameters are strongly correlated, which stalls all three. So each runs in short rounds, restarted
in coordinates whitened by JᵀJ. Between rounds, convergence is judged by how far the cost could still
fall, never by how little the method has moved.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchspec.optim.problem import LeastSquares, Limits, Solution

_FIRST_DAMPING, _MOST_DAMPING = 0.1, 1e8
_LONGEST_STALL = 12  # rounds without any gain


@dataclass(frozen=True)
class Chart:
    """Coordinates z (B, P) with a round's start at zero and the expected optimum about one away."""

    problem: LeastSquares
    origin: Tensor
    axes: Tensor  # (B, P, P)
    lower: Tensor
    upper: Tensor

    def parameters(self, z: Tensor) -> Tensor:
        return (self.origin + (self.axes * z[:, None, :]).sum(-1)).clamp(self.lower, self.upper)

    def cost(self, z: Tensor) -> Tensor:
        return self.problem.residual(self.parameters(z)).square().sum(-1).nan_to_num(torch.inf, torch.inf)


# Takes a chart and a number of iterations, and returns the best z that it met.
Method = Callable[[Chart, int], Tensor]


def _whiten(normal: Tensor, unit: Tensor, damping: Tensor) -> Tensor:
    """Axes A, with A Aᵀ the inverse of the damped JᵀJ. Parameters of zero `unit` do not move."""
    identity = torch.eye(unit.shape[-1], dtype=unit.dtype, device=unit.device)
    added = torch.where(unit > 0, damping[:, None], 1.0)
    factor, failed = torch.linalg.cholesky_ex(
        normal * unit[:, :, None] * unit[:, None, :] + added.diag_embed()
    )
    axes = unit[:, :, None] * torch.linalg.solve_triangular(factor.mT, identity, upper=True)
    return torch.where(failed[:, None, None] == 0, axes, torch.nan)


def _slopes(axes: Tensor, gradient: Tensor) -> Tensor:
    return (axes * gradient[:, :, None]).sum(-2)


@torch.no_grad()
def minimise(
    method: Method,
    round_length: int,
    problem: LeastSquares,
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    limits: Limits,
    scale: Tensor | None,
) -> Solution:
    """Runs `method` in rounds. `scale` (B, P), a typical step, shapes the first rounds' coordinates."""
    lower, upper = lower.expand_as(start), upper.expand_as(start)
    parameters, rows = start.clamp(lower, upper), torch.arange(len(start), device=start.device)
    cost, gradient, normal = problem.normal_equations(parameters)
    solution = Solution(
        parameters.clone(), cost.clone(), torch.zeros_like(rows).bool(), torch.zeros_like(rows)
    )
    precision = torch.finfo(start.dtype).eps
    least_damping = torch.full_like(cost, 30 * precision)
    damping, stalled = torch.full_like(cost, _FIRST_DAMPING), torch.zeros_like(rows)
    points, done = problem.residual(parameters).shape[-1], 0
    stiffness = normal.diagonal(dim1=-2, dim2=-1)
    if scale is not None:
        stiffness = (cost[:, None] / scale.square()).nan_to_num(0.0, 0.0)

    while True:
        diagonal = normal.diagonal(dim1=-2, dim2=-1)
        at_lower, at_upper = parameters <= lower, parameters >= upper
        held = (at_lower & (gradient >= 0)) | (at_upper & (gradient <= 0)) | (diagonal <= 1e-30)
        undamped = _whiten(normal, torch.where(held, 0.0, diagonal.rsqrt()), least_damping[: len(rows)])
        possible = _slopes(undamped, gradient).square().sum(-1)
        # What rounding the parameters does to the residual, and so to the cost.
        blur = precision * (diagonal * parameters.square()).sum(-1).sqrt()
        rounding = 2 * blur * (cost / points).sqrt() + 4 * blur.square() + precision * cost
        enough = limits.tolerance * cost + rounding * (1 + stalled.clamp(max=3))
        converged = (possible <= enough) & cost.isfinite()
        solution.parameters[rows], solution.cost[rows] = parameters, cost
        solution.converged[rows], solution.iterations[rows] = converged, done

        running = (~converged & cost.isfinite() & (stalled < _LONGEST_STALL)).nonzero()[:, 0]
        if done >= limits.iterations or len(running) == 0:
            return solution
        # Damping by the largest curvature so far keeps a fading peak from being thrown far away.
        stiffness = torch.maximum(stiffness, diagonal) if scale is None else stiffness
        unit = torch.where(held, 0.0, torch.where(stiffness > 0, stiffness, diagonal).rsqrt())
        axes = _whiten(normal, unit, damping)
        heading = -(axes * _slopes(axes, gradient)[:, None, :]).sum(-1)
        blocked = (at_lower & (heading < 0)) | (at_upper & (heading > 0))
        axes = _whiten(normal, torch.where(blocked, 0.0, unit), damping).nan_to_num(0.0)
        promised = _slopes(axes, gradient).square().sum(-1)
        axes = axes * promised.sqrt()[:, None, None]
        if len(running) < len(rows):
            problem = problem.select(running)
            rows, parameters, lower, upper, axes = (
                v[running] for v in (rows, parameters, lower, upper, axes)
            )
            cost, gradient, normal, promised = (v[running] for v in (cost, gradient, normal, promised))
            damping, stalled, stiffness = (v[running] for v in (damping, stalled, stiffness))

        chart = Chart(problem, parameters, axes, lower, upper)
        length = min(round_length, limits.iterations - done)
        trial = chart.parameters(method(chart, length))
        done += length
        trial_cost, trial_gradient, trial_normal = problem.normal_equations(trial)
        better = (trial_cost < cost) & trial_normal.sum((-2, -1)).isfinite()
        paid_off = better & (cost - trial_cost > 0.25 * promised)
        damping = (damping * torch.where(paid_off, 0.1, 10.0)).clamp(30 * precision, _MOST_DAMPING)
        stalled = torch.where(better, 0, stalled + 1)
        parameters = torch.where(better[:, None], trial, parameters)
        cost = torch.where(better, trial_cost, cost)
        gradient = torch.where(better[:, None], trial_gradient, gradient)
        normal = torch.where(better[:, None, None], trial_normal, normal)
