"""Compiling the kernel with NVRTC, and launching it through the CUDA driver on PyTorch's stream."""

import contextlib
import ctypes
from collections.abc import Iterator
from typing import Any

import torch

from torchspec.backends.cuda.source import THREADS, kernel_source


class CudaError(RuntimeError):
    """NVRTC or the driver refused a call."""


def _call(function: Any, *arguments: Any) -> Any:
    status, *results = function(*arguments)
    if status != 0:
        raise CudaError(f"{function.__name__} returned {getattr(status, 'name', status)}")
    return results[0] if results else None


def compile_kernel(dtype: torch.dtype, architecture: int) -> tuple[bytes, str]:
    """The code for a compute capability such as 86, and the compiler's log.

    For a GPU that is newer than NVRTC the code is PTX, which the driver finishes.
    """
    from cuda.bindings import nvrtc

    older = [known for known in _call(nvrtc.nvrtcGetSupportedArchs) if known <= architecture]
    if not older:
        raise CudaError(f"this NVRTC does not compile for sm_{architecture}")
    native = architecture in older
    target = f"sm_{architecture}" if native else f"compute_{max(older)}"
    options = [f"--gpu-architecture={target}".encode(), b"--std=c++17", b"--ptxas-options=--verbose"]
    program = _call(nvrtc.nvrtcCreateProgram, kernel_source(dtype).encode(), b"solve.cu", 0, [], [])

    def fetch(what: str) -> bytes:
        content = bytearray(_call(getattr(nvrtc, f"nvrtcGet{what}Size"), program))
        _call(getattr(nvrtc, f"nvrtcGet{what}"), program, content)
        return bytes(content)

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = fetch("ProgramLog").rstrip(b"\0").decode(errors="replace")
        if status != 0:
            raise CudaError(f"NVRTC could not compile the kernel: {log}")
        return fetch("CUBIN" if native else "PTX"), log
    finally:
        nvrtc.nvrtcDestroyProgram(program)


class Kernel:
    """The solver, loaded on one device in the primary context, which is PyTorch's too."""

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        from cuda.bindings import driver

        self.device, self._driver = device, driver
        properties = torch.cuda.get_device_properties(device)
        self.processors: int = properties.multi_processor_count
        code = compile_kernel(dtype, 10 * properties.major + properties.minor)[0]
        _call(driver.cuInit, 0)
        self._context = _call(driver.cuDevicePrimaryCtxRetain, _call(driver.cuDeviceGet, device.index or 0))
        with self._current():
            self._module = _call(driver.cuModuleLoadData, code)
            self._function = _call(driver.cuModuleGetFunction, self._module, b"solve")

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """The calling thread may have no context, or that of another device."""
        _call(self._driver.cuCtxPushCurrent, self._context)
        try:
            yield
        finally:
            _call(self._driver.cuCtxPopCurrent)

    def launch(self, blocks: int, shared_bytes: int, arguments: ctypes.Structure) -> None:
        """Queues the kernel and returns. The driver copies `arguments` before it does."""
        stream = self._driver.CUstream(torch.cuda.current_stream(self.device).cuda_stream)
        addresses = (ctypes.c_void_p * 1)(ctypes.addressof(arguments))
        shape = (blocks, 1, 1, THREADS, 1, 1, shared_bytes)
        with self._current():
            _call(self._driver.cuLaunchKernel, self._function, *shape, stream, ctypes.addressof(addresses), 0)
