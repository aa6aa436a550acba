"""The CUDA back end, which tests itself on first use and otherwise leaves the work to the tensor path."""

import functools
import threading
import warnings
from typing import Any

import torch
from torch import Tensor

from torchspec.backends import self_test
from torchspec.backends.cuda import launch
from torchspec.backends.cuda.driver import CudaError, Kernel
from torchspec.backends.packing import BASIS_BACKGROUNDS
from torchspec.backends.problems import Attempts, Backend, Details, Problems, Solved
from torchspec.backends.tensor import TensorBackend
from torchspec.devices import BackendWarning
from torchspec.nn.model import SpectrumModel
from torchspec.optim.problem import Limits

_KERNELS: dict[tuple[torch.device, torch.dtype], Kernel] = {}
_GIVEN_UP: set[torch.device] = set()
_LOCK = threading.Lock()


def tested_kernel(device: torch.device, dtype: torch.dtype) -> Kernel:
    """Compiles the kernel and compares it with the tensor path, in shared and in global memory."""
    kernel = Kernel(device, dtype)

    def solve(room: int, problems: Problems, attempts: Attempts, limits: Limits, details: Details) -> Solved:
        axis = launch.axis_fields(problems.x.cpu().double(), problems.model.background, problems.y)
        return launch.solve(kernel, axis, problems, attempts, limits, details, room)

    for room in (launch.SHARED_BYTES, 0):
        self_test.compare(functools.partial(solve, room), device, dtype)
    return kernel


def _give_up(device: torch.device, error: Exception) -> None:
    _GIVEN_UP.add(device)
    cause = str(error)
    if isinstance(error, ImportError):
        major = (torch.version.cuda or "13").partition(".")[0]
        cause = f'it needs `pip install "cuda-bindings=={major}.*"` ({error})'
    warnings.warn(
        f"The CUDA kernel cannot be used on {device}: {cause}. The slower tensor path takes over, with the "
        "same answers. `torchspec check` prints what a bug report needs.",
        BackendWarning,
        stacklevel=2,
    )


def _kernel_for(device: torch.device, dtype: torch.dtype) -> Kernel | None:
    with _LOCK:
        if device not in _GIVEN_UP and (device, dtype) not in _KERNELS:
            try:
                _KERNELS[device, dtype] = tested_kernel(device, dtype)
            except Exception as error:  # the loaders of NVRTC and of the driver raise kinds of their own
                _give_up(device, error)
        return None if device in _GIVEN_UP else _KERNELS[device, dtype]


def _knows(model: SpectrumModel) -> bool:
    """Exact types only: a subclass may have changed the formula."""
    return type(model.background) in BASIS_BACKGROUNDS and all(type(s) in launch.SHAPES for s in model.shapes)


class CudaBackend(Backend):
    name = "cuda"
    device_type = "cuda"

    def __init__(self, x: Tensor) -> None:
        super().__init__(x)
        self._axes: dict[Any, launch.Fields] = {}

    @functools.cached_property
    def _host_x(self) -> Tensor:
        return self.x.cpu().double()

    @classmethod
    def supports(cls, model: SpectrumModel, device: torch.device) -> bool:
        """PyTorch calls AMD's GPUs "cuda" too."""
        return device.type == cls.device_type and torch.version.hip is None and _knows(model)

    def solve(self, problems: Problems, attempts: Attempts, limits: Limits, details: Details) -> Solved:
        y, background = problems.y, problems.model.background
        kernel = _kernel_for(y.device, y.dtype) if _knows(problems.model) else None
        if kernel is not None:
            key = background, y.device, y.dtype
            if key not in self._axes:
                self._axes[key] = launch.axis_fields(self._host_x, background, y)
            try:
                return launch.solve(kernel, self._axes[key], problems, attempts, limits, details)
            except CudaError as error:
                _give_up(y.device, error)
        return TensorBackend(self.x).solve(problems, attempts, limits, details)
