"""The tensor back end: plain PyTorch, for any model on any device. It is the others' reference."""

from dataclasses import replace

import torch
from torch import Tensor

from torchspec.backends.problems import Attempts, Backend, Details, Problems, Solved
from torchspec.nn.model import SpectrumModel
from torchspec.optim import OPTIMIZERS
from torchspec.optim.problem import Limits, Solution

# Jacobian entries in one tensor batch: what stays in a CPU's cache, and what keeps a GPU busy.
_CPU_ENTRIES, _GPU_ENTRIES = 1_000_000, 100_000_000


class TensorBackend(Backend):
    """The only one that also runs the optimisers other than Levenberg–Marquardt."""

    name = "tensor"

    def __init__(self, x: Tensor, optimizer: str = "lm") -> None:
        super().__init__(x)
        self.optimizer = optimizer

    @classmethod
    def supports(cls, model: SpectrumModel, device: torch.device) -> bool:
        return True

    def solve(self, problems: Problems, attempts: Attempts, limits: Limits, details: Details) -> Solved:
        start, beliefs = attempts.start, attempts.beliefs
        entries = _CPU_ENTRIES if start.device.type == "cpu" else _GPU_ENTRIES
        size = max(1, entries // (len(problems.x) * (problems.model.n_parameters + 1)))
        parts = []
        for some in (slice(first, first + size) for first in range(0, max(len(start), 1), size)):
            rows, arguments = attempts.rows[some], (start[some], attempts.lower[some], attempts.upper[some])
            chosen = replace(problems.select(rows), beliefs=beliefs and beliefs.select(some))
            if start.shape[1]:
                found = OPTIMIZERS[self.optimizer][0](chosen, *arguments, limits)
            else:  # no peak and no background
                cost = chosen.residual(arguments[0]).square().sum(-1)
                found = Solution(arguments[0], cost, cost.isfinite(), torch.zeros_like(rows))
            curve = normal = start.new_empty(0)
            if details:
                curve = chosen.model(chosen.x, found.parameters)
            if details is True:
                normal = (
                    chosen.normal_equations(found.parameters)[2] if found.normal is None else found.normal
                )
            parts.append((found.parameters, found.cost, found.converged, found.iterations, curve, normal))
        return Solved(*(torch.cat(columns) for columns in zip(*parts, strict=True)))
