"""What the optimisers take and return."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor


class LeastSquares(Protocol):
    """A batch of independent problems: minimise each one's sum of squared residuals."""

    def residual(self, parameters: Tensor) -> Tensor:
        """(B, P) to (B, N). Differentiable."""

    def normal_equations(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The cost rᵀr (B,), half its gradient Jᵀr (B, P), and JᵀJ (B, P, P)."""

    def select(self, rows: Tensor) -> "LeastSquares":
        """The problems with these indices, which may repeat."""


@dataclass(frozen=True)
class Limits:
    """When to stop. A problem has converged once the cost can fall by less than `tolerance` of itself."""

    iterations: int = 200
    tolerance: float = 1e-6


@dataclass
class Solution:
    """Where an optimiser ended for each problem: its `parameters` and `cost`, and whether it `converged`."""

    parameters: Tensor  # (B, P)
    cost: Tensor  # (B,)
    converged: Tensor  # (B,), bool
    iterations: Tensor  # (B,)
    normal: Tensor | None = None  # JᵀJ (B, P, P) at the parameters, from an optimiser that has it anyway
