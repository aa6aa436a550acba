"""The backgrounds among which a fit chooses."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchspec.nn.backgrounds import Polynomial, Shirley
from torchspec.nn.base import Background

_HIGHEST_DEGREE, _HIGHEST_UNDER_STEP = 8, 4
# A bend under a step is a last resort. It has to cost less than the broad peak that would imitate it, but
# enough not to swallow real weak ones: so each counts as three parameters, where a peak has four.
_BEND_SURCHARGE = 2.0
# Photoelectron peaks do have a step, so a line must do clearly better to replace it.
_LINE_SURCHARGE = 0.7


@dataclass(frozen=True)
class BackgroundChoices:
    """The kinds of background to choose from. They are one model, with some coefficients held at zero."""

    background: Background
    names: tuple[str, ...]
    lower: Tensor  # (V, Q)
    upper: Tensor  # (V, Q)
    first: int = 0  # the kind to begin with
    needs_peaks: tuple[int, ...] = ()  # kinds that only repeat another when there is no peak
    surcharge: tuple[float, ...] = ()  # on each kind's criterion, in parameters
    anchored: bool = False  # a fit with an allowance holds it to the data at quiet ends

    @property
    def first_alone(self) -> int:
        """The kind to begin with when there is no peak."""
        return self.names.index("linear") if self.first in self.needs_peaks else self.first

    def extra_parameters(self, background_kind: Tensor) -> Tensor | float:
        return (
            torch.tensor(self.surcharge, device=background_kind.device)[background_kind]
            if self.surcharge
            else 0.0
        )

    def neighbours(self) -> Tensor:
        """(V, V): which kinds are worth trying from each, being at most two terms away."""
        free = self.lower < self.upper
        distance = (free[:, None] != free[None]).sum(-1)
        return (distance > 0) & (distance <= 2)

    @classmethod
    def only(cls, background: Background, name: str) -> "BackgroundChoices":
        limits = torch.tensor([(p.lower, p.upper) for p in background.coefficients], dtype=torch.float64)
        lower, upper = limits.reshape(1, -1, 2).unbind(-1)
        return cls(background, (name,), lower, upper)

    @classmethod
    def automatic(cls, optical: bool, n_points: int) -> "BackgroundChoices":
        """Polynomials on an optical axis; else a line, or a step that cannot be negative on a polynomial."""
        if optical:
            degree = min(_HIGHEST_DEGREE, max(n_points // 60, 2))
            free = torch.ones(degree + 1, degree + 1, dtype=torch.bool).tril()
            names = ("constant", "linear", *(f"polynomial_{n}" for n in range(2, degree + 1)))
            lower, upper = _open_where(free)
            # A curve's mean stays above the data's minimum, or it would sink and broad peaks fill the hole.
            lower[2:, 0] = 0
            return cls(Polynomial(degree), names, lower, upper, first=min(degree // 2, 3))
        degree = min(_HIGHEST_UNDER_STEP, max(n_points // 25, 1))
        names = ("constant", "linear", "shirley", "shirley_slope")
        names += tuple(f"shirley_polynomial_{n}" for n in range(2, degree + 1))
        free = torch.ones(degree + 1, degree + 2, dtype=torch.bool).tril()[[0, 1, *range(degree + 1)]]
        free[2:, -1] = True
        lower, upper = _open_where(free)
        lower[:, -1] = 0
        surcharge = (0.0, _LINE_SURCHARGE, 0.0, *(_BEND_SURCHARGE * n for n in range(degree)))
        return cls(Shirley(degree=degree), names, lower, upper, 3, (2, 3), surcharge)


def _open_where(free: Tensor) -> tuple[Tensor, Tensor]:
    upper = torch.where(free, math.inf, 0.0).double()
    return -upper, upper
