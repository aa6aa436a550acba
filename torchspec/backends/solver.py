"""The choice of a back end, and the one call through which every fit is solved."""

import torch
from torch import Tensor

from torchspec.backends.cpu.backend import CpuBackend
from torchspec.backends.cuda.backend import CudaBackend
from torchspec.backends.problems import Attempts, Backend, Problems, Solved
from torchspec.backends.tensor import TensorBackend
from torchspec.errors import InputError
from torchspec.likelihood.poisson import Counts
from torchspec.nn.model import SpectrumModel
from torchspec.optim.problem import Limits

BACKEND_NAMES = ("auto", "fused", "tensor")
# The first that supports a model on a device is used there.
FUSED_BACKENDS: tuple[type[Backend], ...] = (CpuBackend, CudaBackend)


def choose_backend(
    name: str, model: SpectrumModel, device: torch.device, optimizer: str = "lm"
) -> type[Backend]:
    """The back end for the caller's `backend=`."""
    able = (kind for kind in FUSED_BACKENDS if name != "tensor" and kind.supports(model, device))
    chosen = next(able, TensorBackend)
    if name == "fused" and optimizer != "lm":
        raise InputError(f'backend="fused" takes only optimizer="lm", not "{optimizer}". Use backend="auto".')
    if name == "fused" and chosen is TensorBackend:
        parts = " and ".join(dict.fromkeys(type(part).__name__ for part in (*model.shapes, model.background)))
        raise InputError(
            f'backend="fused" has no kernel for a model of {parts} on "{device.type}". Use backend="auto".'
        )
    return chosen


class Solver:
    """Solves problems on the working axis `x`, in the precision of the data that it is given."""

    def __init__(self, x: Tensor, backend: type[Backend], optimizer: str = "lm") -> None:
        self.x, self.backend, self.optimizer = x, backend(x), optimizer
        # Candidates are ranked by Levenberg–Marquardt, whichever optimiser makes the last fit.
        self.ranking: Solver = self if optimizer == "lm" else Solver(x, backend)
        self._axes: dict[torch.dtype, Tensor] = {}

    def on(self, x: Tensor) -> "Solver":
        """The same on other points."""
        return Solver(x, type(self.backend), self.optimizer)

    def solve(
        self,
        model: SpectrumModel,
        y: Tensor,
        taps: Tensor | None,
        attempts: Attempts,
        limits: Limits,
        details: bool = False,
        counts: Counts | None = None,
    ) -> Solved:
        """Makes the `attempts` on the spectra `y`, whose noise the filter `taps` makes white.

        `counts` has a row for each of `y`, and gives those that it marks the Poisson likelihood.
        """
        if y.dtype not in self._axes:
            self._axes[y.dtype] = self.x.to(y)
        other = self.optimizer != "lm" and limits.iterations > 0
        backend = TensorBackend(self.x, self.optimizer) if other else self.backend
        problems = Problems(model, self._axes[y.dtype], y, taps, counts=counts and counts.to(y))
        return backend.solve(problems, attempts, limits, details)
