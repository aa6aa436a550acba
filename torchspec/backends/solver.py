"""The choice of a back end, and the one call through which every fit is solved."""

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchspec.backends.cpu.backend import CpuBackend
from torchspec.backends.cuda.backend import CudaBackend
from torchspec.backends.problems import Attempts, Backend, Details, Problems, Solved
from torchspec.backends.tensor import TensorBackend
from torchspec.devices import HOST, moved
from torchspec.errors import InputError
from torchspec.host.arrays import array, tensor
from torchspec.likelihood.poisson import Counts
from torchspec.nn.model import SpectrumModel
from torchspec.optim.problem import Limits

BACKEND_NAMES = ("auto", "fused", "tensor")
# The first that supports a model on a device is used there.
FUSED_BACKENDS: tuple[type[Backend], ...] = (CpuBackend, CudaBackend)
_UPLOADS = WeakIdKeyDictionary()  # each tensor's copies by device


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
    """Solves problems on the working axis `x`, in the precision of the data that it is given.

    It takes and returns tensors on the CPU, and is the only part of a fit that computes on `device`.
    """

    def __init__(
        self, x: Tensor, backend: type[Backend], optimizer: str = "lm", device: torch.device = HOST
    ) -> None:
        self.x, self.device, self.optimizer = x, device, optimizer
        self.backend, self._on_host = backend(x.to(device)), device.type == "cpu"
        # Candidates are ranked by Levenberg–Marquardt, whichever optimiser makes the last fit.
        self.ranking: Solver = self if optimizer == "lm" else Solver(x, backend, device=device)
        self._axes: dict[torch.dtype, tuple[Tensor, Tensor]] = {}

    def on(self, x: Tensor) -> "Solver":
        """The same on other points."""
        return Solver(x, type(self.backend), self.optimizer, self.device)

    def _axis(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """`x` on the device, and a spectrum of zeros."""
        if dtype not in self._axes:
            self._axes[dtype] = self.backend.x.to(dtype), torch.zeros(1, len(self.x), dtype=dtype)
        return self._axes[dtype]

    def _resident(self, values: Tensor) -> Tensor:
        """`values`, which are never written to, on the device for as long as they exist."""
        copies = _UPLOADS.setdefault(values, {})
        if self.device not in copies:
            copies[self.device] = values.to(self.device)
        return copies[self.device]

    def solve(
        self,
        model: SpectrumModel,
        y: Tensor,
        taps: Tensor | None,
        attempts: Attempts,
        limits: Limits,
        details: Details = False,
        counts: Counts | None = None,
    ) -> Solved:
        """Makes the `attempts` on the spectra `y`, whose noise the filter `taps` makes white.

        `counts` has a row for each of `y`, and gives those that it marks the Poisson likelihood.
        """
        other = self.optimizer != "lm" and limits.iterations > 0
        backend = TensorBackend(self.backend.x, self.optimizer) if other else self.backend
        x, counts = self._axis(y.dtype)[0], counts and counts.to(y)
        if self._on_host:
            return backend.solve(Problems(model, x, y, taps, None, counts), attempts, limits, details)
        taps = None if taps is None else self._resident(taps)
        counts = counts and Counts(*map(self._resident, counts))
        problems = Problems(model, x, self._resident(y), taps, None, counts)
        return moved(backend.solve(problems, moved(attempts, self.device), limits, details), HOST)

    def curve(self, model: SpectrumModel, parameters: Tensor) -> Tensor:
        """The model's curves (B, N), rounded alike in any batch: a search can turn on the last bit."""
        if isinstance(self.backend, TensorBackend):
            return torch.add(*self._tensor_curves(model, parameters)).to(parameters)
        rows = tensor(np.zeros(parameters.shape[0], np.int64))
        held = Attempts(rows, parameters, parameters, parameters)
        return self.solve(model, self._axis(parameters.dtype)[1], None, held, Limits(0), "curve").curve

    def peaks_and_curve(self, model: SpectrumModel, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The sum of the peaks alone, and the `curve`."""
        if isinstance(self.backend, TensorBackend):
            peaks, background = self._tensor_curves(model, parameters)
            return peaks.to(parameters), (peaks + background).to(parameters)
        both, size = np.concatenate([array(parameters)] * 2), parameters.shape[0]
        # A kernel's backgrounds are linear in their coefficients.
        both[:size, model.n_free - len(model.background.coefficients) :] = 0
        curves = self.curve(model, tensor(both))
        return curves[:size], curves[size:]

    def _tensor_curves(self, model: SpectrumModel, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """In float64, since the last bit of a float32 exponential depends on its place in the tensor."""
        return model.peaks_and_background(self.backend.x, parameters.to(self.backend.x))
