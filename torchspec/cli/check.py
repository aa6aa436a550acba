"""`check`: the versions and devices, and a test and a timing of each back end."""

import platform
import time
import warnings
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import torch

from torchspec.backends import self_test
from torchspec.backends.cpu.backend import CpuBackend
from torchspec.backends.cuda.backend import CudaBackend
from torchspec.backends.problems import Backend
from torchspec.backends.tensor import TensorBackend
from torchspec.cli.terminal import complain, say, say_table
from torchspec.devices import BackendWarning
from torchspec.optim.problem import Limits
from torchspec.version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "h5py", "cuda-bindings")
# Each repeat is three fits. A GPU needs many to be busy.
_REPEATS = {"cpu": 100, "cuda": 5000}


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _versions() -> list[list[str]]:
    built_for = f", for CUDA {torch.version.cuda}" if torch.version.cuda else ""
    return [
        ["torchspec", __version__],
        ["system", platform.platform()],
        ["python", platform.python_version()],
        ["torch", torch.__version__ + built_for],
        *([package, _version(package)] for package in _PACKAGES),
    ]


def _devices() -> Iterator[tuple[torch.device, str]]:
    vectors = torch.backends.cpu.get_cpu_capability()
    yield torch.device("cpu"), f"{platform.machine()} with {vectors}, threads: {torch.get_num_threads()}"
    for index in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(index)
        about = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
        yield torch.device("cuda", index), about


def _microseconds_a_fit(kind: type[Backend], device: torch.device, dtype: torch.dtype) -> float:
    """Raises if the back end fails its test."""
    problems, attempts = self_test.example(device, dtype, _REPEATS[device.type])
    backend, times = kind(problems.x), []
    with warnings.catch_warnings(action="error", category=BackendWarning):
        self_test.compare(backend.solve, device, dtype)
        for _ in range(3):
            began = time.perf_counter()
            backend.solve(problems, attempts, Limits(), False).cost.cpu()
            times.append(time.perf_counter() - began)
    return 1e6 * min(times) / len(attempts.rows)


def _test(kind: type[Backend], device: torch.device) -> bool:
    title = f"  {device}, {'tensor' if kind is TensorBackend else 'fused'}:"
    try:
        single, double = (_microseconds_a_fit(kind, device, t) for t in (torch.float32, torch.float64))
    except Exception as error:  # whatever it is, the report should hold it
        say(f"{title} FAILED with {type(error).__name__}")
        for line in str(error).splitlines():
            say(f"    {line}")
        return False
    say(f"{title} passed, {single:,.1f} µs a fit in float32 and {double:,.1f} in float64")
    return True


def run(given: dict[str, Any]) -> int:
    devices = dict(_devices())
    say("Versions")
    say_table(_versions())
    say("Devices")
    say_table([[str(device), about] for device, about in devices.items()])
    if torch.backends.mps.is_available():
        say("  Apple's GPU is not used, because it has no float64.")
    say("Back ends, on three linked peaks and 150 points. The first run compiles for up to a minute.")
    model = self_test.example(torch.device("cpu"), torch.float32)[0].model
    passed = [
        _test(kind, device)
        for device in devices
        for kind in (TensorBackend, CpuBackend, CudaBackend)
        if kind.supports(model, device)
    ]
    if not all(passed):
        complain("A back end failed. Please put this whole output in a bug report.")
    return int(not all(passed))
