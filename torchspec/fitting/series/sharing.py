"""Solving for the parameters that have one value in the whole series.

The unknowns of a spectrum are its own P parameters, then P offsets that all spectra share. A shared
parameter is its offset alone. The other offsets stay zero, and show how held values sway the shared ones.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchspec.backends.problems import Bounds
from torchspec.fitting.series.parameters import Mapped, noise_variance, problems_of
from torchspec.fitting.series.series_model import SeriesModel
from torchspec.fitting.series.tracking import Tracked
from torchspec.model.description import AMPLITUDE, EXTRA
from torchspec.optim import shared
from torchspec.optim.problem import Limits

_LIMITS = Limits(iterations=50, tolerance=1e-6)
_MOST_PASSES = 4


@dataclass(frozen=True)
class _Joined:
    """Problems on different grids, one batch after another."""

    parts: Sequence[Mapped]

    def normal_equations(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        pieces = parameters.split([len(part.problems.y) for part in self.parts])
        found = (part.normal_equations(piece) for part, piece in zip(self.parts, pieces, strict=True))
        cost, gradient, normal = (torch.cat(column) for column in zip(*found, strict=True))
        return cost, gradient, normal


class _Joint:
    def __init__(self, series: SeriesModel) -> None:
        self.series, family = series, series.held()
        self.size, self.unknown = len(series.values), series.shared | family.followers
        # From the offsets to the model's parameters. A follower's offset is its distance from the leader.
        self.spreading = family.matrix + torch.diag(family.followers.double())
        self.matrix = torch.cat([family.matrix, self.spreading], 1)
        self.offsets = series.values * series.shared + family.distance

    def block(self, tracked: Tracked) -> tuple[Mapped, Tensor, Tensor, Tensor]:
        """A chunk's problem, and its start, lower and upper bounds."""
        chunk, parameter_map = tracked.candidates.chunk, tracked.family.parameter_map
        own = (tracked.parameters, *tracked.family.tie_bounds(tracked.bounds))
        common = (self.offsets.expand(len(chunk), -1), *self.limits(parameter_map.bounds(chunk)))
        start, lower, upper = (torch.cat([a * 1.0, b], -1) for a, b in zip(own, common, strict=True))
        for values in (start, lower, upper):
            values[:, : self.size].masked_fill_(self.unknown, 0.0)
        beliefs = parameter_map.background_beliefs(chunk, tracked.candidates.rows)
        problems = problems_of(parameter_map.untied.model(parameter_map.count), chunk, beliefs)
        return Mapped(problems, self.matrix), start, lower, upper

    def limits(self, natural: Bounds) -> Bounds:
        open_ended = torch.where(self.unknown, math.inf, 0.0)
        lower, upper = natural
        return lower.where(self.series.shared, -open_ended), upper.where(self.series.shared, open_ended)

    def reduce(
        self, state: shared.State, lower: Tensor, upper: Tensor, weight: Tensor, pressed: bool
    ) -> shared.Reduced:
        """With `pressed`, what rests on a bound stays there, as it does in a step but not in an error bar."""
        free = (state.parameters > lower) & (state.parameters < upper) if pressed else lower < upper
        normal = state.normal * weight[:, None, None]
        normal.diagonal(dim1=1, dim2=2)[:, : self.size].mul_(1 + 1e-7).add_(1e-30)
        return shared.eliminate(normal, state.gradient * weight[:, None], free[:, : self.size])[0]

    def strength(self, state: shared.State, lower: Tensor, upper: Tensor, weight: Tensor) -> Tensor:
        """For each amplitude, (2, P): its squared significance summed over the spectra, and noise's part."""
        free, own = (lower < upper)[:, : self.size], state.parameters[:, : self.size]
        normal = state.normal[:, : self.size, : self.size] * weight[:, None, None]
        normal.diagonal(dim1=1, dim2=2).mul_(1 + 1e-7).add_(1e-30)
        variance = torch.linalg.inv_ex(shared.restrict(normal, free))[0].diagonal(dim1=1, dim2=2)
        fitted = free & (own > 0)
        return torch.stack([(own.square() / variance.abs() * fitted).nan_to_num(0.0).sum(0), fitted.sum(0)])

    def _widening(self, strength: Tensor) -> Tensor:
        """How much larger each offset's error is than the curvature says.

        Fitted amplitudes include noise, which adds to the curvature but tells nothing of a line's shape.
        """
        parameter_map, (total, noise) = self.series.parameter_map, strength
        factor = torch.where(total > 0, total / (total - noise).clamp(min=total / 4), 1.0)
        factor = factor[parameter_map.sources[parameter_map.owners, AMPLITUDE]]
        return (factor * (self.spreading > 0)).amax(-1)

    def conclude(self, offsets: Tensor, normal: Tensor, strength: Tensor) -> SeriesModel:
        """The series with these `offsets`, and the covariance that their reduced `normal` gives."""
        series, parameter_map, unknown = self.series, self.series.parameter_map, self.unknown
        values = torch.linalg.solve(self.spreading, series.values)
        values = self.spreading @ torch.where(unknown, offsets, values)
        # A line that is nowhere present is known no better than to its own size.
        vague = torch.where(parameter_map.slots >= EXTRA, 1.0, parameter_map.widths(values)).pow(-2) * 1e-2
        inverse = torch.linalg.inv_ex(shared.restrict(normal + torch.diag(vague), unknown))[0]
        inverse = inverse * unknown * unknown[:, None]
        others = (parameter_map.of_shape & ~unknown).double()
        carried = (torch.diag(others) - inverse @ normal * others) @ torch.linalg.inv(self.spreading)
        widening = self._widening(strength)
        covariance = inverse * widening * widening[:, None] + carried @ series.covariance @ carried.T
        return replace(series, values=values, covariance=self.spreading @ covariance @ self.spreading.T)


def _weight(parts: Sequence[Tracked], state: shared.State, lower: Tensor, upper: Tensor) -> Tensor:
    sizes = [len(part.candidates.chunk) for part in parts]
    n_free = (lower < upper)[:, : lower.shape[1] // 2].sum(-1)
    each = zip(parts, state.cost.split(sizes), n_free.split(sizes), strict=True)
    return 1 / torch.cat([noise_variance(part.candidates.chunk, cost, free) for part, cost, free in each])


def _solve_together(series: SeriesModel, parts: Sequence[Tracked]) -> SeriesModel:
    joint = _Joint(series)
    problems, *columns = zip(*map(joint.block, parts), strict=True)
    problem, (start, lower, upper) = _Joined(problems), map(torch.cat, columns)
    state = shared.init(problem, start, (lower, upper))
    weight = _weight(parts, state, lower, upper)
    state = shared.solve_shared(problem, start, (lower, upper), joint.size, weight, _LIMITS)[0]
    weight = _weight(parts, state, lower, upper)
    normal = joint.reduce(state, lower, upper, weight, pressed=False).normal
    return joint.conclude(
        state.parameters[0, joint.size :], normal, joint.strength(state, lower, upper, weight)
    )


def _step_through(series: SeriesModel, parts: Iterable[Tracked]) -> SeriesModel:
    """One Gauss–Newton step of the whole series, with one chunk in memory at a time."""
    joint, size = _Joint(series), len(series.values)
    normal, curvature = torch.zeros_like(series.covariance), torch.zeros_like(series.covariance)
    gradient, strength = torch.zeros_like(series.values), series.values.new_zeros(2, size)
    for part in parts:
        problem, start, lower, upper = joint.block(part)
        pieces = [
            replace(problem, problems=problem.problems.select(rows))
            for rows in part.candidates.rows.split(128)
        ]
        state = shared.init(_Joined(pieces), start, (lower, upper))
        weight = _weight([part], state, lower, upper)
        reduced = joint.reduce(state, lower, upper, weight, pressed=True)
        normal, gradient = normal + reduced.normal, gradient + reduced.gradient
        curvature += joint.reduce(state, lower, upper, weight, pressed=False).normal
        strength += joint.strength(state, lower, upper, weight)
    at, low, high = joint.offsets, lower[0, size:], upper[0, size:]
    free = ~((at <= low) & (gradient >= 0)) & ~((at >= high) & (gradient <= 0)) & (normal.diagonal() > 0)
    step = torch.linalg.solve_ex(shared.restrict(normal, free), gradient * free)[0].nan_to_num(0.0)
    return joint.conclude((at - step).clamp(low, high), curvature, strength)


def solve(
    series: SeriesModel, track: Callable[[SeriesModel], Iterable[Tracked]], in_memory: bool
) -> SeriesModel:
    """Alternates between the spectra's own fits, from `track`, and the joint one until they agree.

    A series that is not `in_memory` needs values that are near the optimum already.
    """
    first = series
    for _ in range(_MOST_PASSES):
        new = (
            _solve_together(series, list(track(series)))
            if in_memory
            else _step_through(series, track(series))
        )
        std = new.covariance.diagonal().clamp(min=1e-30).sqrt()
        moved = float(((new.values - series.values).abs() / std).max())
        series = replace(new, covariance=first.covariance)
        # The next change would be smaller by a factor of some tens.
        if moved < (0.3 if in_memory else 3.0):
            break
    return new
