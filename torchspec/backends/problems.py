"""What a back end takes and returns."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchspec.likelihood.gaussian import whiten
from torchspec.likelihood.poisson import Counts
from torchspec.nn.model import SpectrumModel
from torchspec.nn.priors import Beliefs
from torchspec.optim.problem import Limits

Bounds = tuple[Tensor, Tensor]
Details = bool | Literal["curve"]  # whether the curve and JᵀJ are wanted, or the curve alone


@dataclass(frozen=True)
class Problems:
    """Spectra `y` (B, N) to be fitted by one model, with the filter that makes their noise white.

    With `beliefs`, the model's priors are further rows of the residual. Spectra that `counts` marks have
    the Poisson likelihood: their cost is the deviance and their normal matrix the Fisher information, in the
    units that `Counts` gives.
    """

    model: SpectrumModel
    x: Tensor
    y: Tensor
    taps: Tensor | None
    beliefs: Beliefs | None = None
    counts: Counts | None = None

    def residual(self, parameters: Tensor) -> Tensor:
        curve = self.model(self.x, parameters)
        misfit = curve - self.y if self.counts is None else self.counts.residual(curve, self.y)
        white = whiten(misfit, self.taps)
        if self.beliefs is None or self.model.priors is None:
            return white
        return torch.cat([white, self.model.priors(parameters, self.beliefs)], -1)

    def normal_equations(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        full, links = self.model.link_jacobian(self.x, parameters)
        curve, blocks = self.model.curve_and_rows(self.x, full)
        rows = torch.cat([*blocks, (curve - self.y)[:, None]], 1)
        if self.counts is not None:
            rows = rows * self.counts.weight(curve)[:, None]
        rows = whiten(rows, None if self.taps is None else self.taps[:, None])
        products = rows @ rows.mT
        cost, gradient, normal = products[:, -1, -1], products[:, :-1, -1:], products[:, :-1, :-1]
        if self.counts is not None:
            each = self.counts.cost(curve, self.y)
            each = each if self.taps is None else each * self.taps[:, 0].square()
            cost = torch.where(self.counts.size > 0, each.sum(-1), cost)
        if links is not None:
            gradient, normal = links.mT @ gradient, links.mT @ normal @ links
        if self.beliefs is not None and self.model.priors is not None:
            values, slopes = self.model.priors.linearise(parameters, self.beliefs)
            cost = cost + values.square().sum(-1)
            gradient, normal = gradient + slopes @ values[..., None], normal + slopes @ slopes.mT
        return cost, gradient[..., 0], normal

    def select(self, rows: Tensor) -> "Problems":
        taps = None if self.taps is None else self.taps[rows]
        beliefs, counts = self.beliefs and self.beliefs.select(rows), self.counts and self.counts.select(rows)
        return replace(self, y=self.y[rows], taps=taps, beliefs=beliefs, counts=counts)


@dataclass(frozen=True)
class Attempts:
    """Fits to be made: spectrum `rows[i]` from `start[i]`, within its bounds and under its priors."""

    rows: Tensor  # (A,)
    start: Tensor  # (A, P)
    lower: Tensor
    upper: Tensor
    beliefs: Beliefs | None = None
    # (A,): a back end may give up a fit that shows no hope of reaching this cost
    to_beat: Tensor | None = None


@dataclass
class Solved:
    """A solution and, if details were asked for, the curve (A, N) and JᵀJ (A, P, P) at it."""

    parameters: Tensor
    cost: Tensor
    converged: Tensor
    iterations: Tensor
    curve: Tensor
    normal: Tensor


class Backend:
    """Solves problems on the working axis `x` by Levenberg–Marquardt, in the precision of their data."""

    name: ClassVar[str]

    def __init__(self, x: Tensor) -> None:
        self.x = x

    @classmethod
    def supports(cls, model: SpectrumModel, device: torch.device) -> bool:
        raise NotImplementedError

    def solve(self, problems: Problems, attempts: Attempts, limits: Limits, details: Details) -> Solved:
        """The priors are those of `attempts`."""
        raise NotImplementedError
