"""Compiling kernels, caching them on disk, and running them on every core."""

import functools
import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import torch

# Kernels allocate nothing, so reference counting is left out of them.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inner(function: Callable[..., Any]) -> Any:
    """Compiles a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, fastmath={"contract"}, **_OPTIONS)(function)


def entry(function: Callable[..., Any]) -> Any:
    """Compiles a function that Python calls, and caches it on disk if any cache folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def source_stamp(*modules: Any) -> int:
    """A digest of this package's source and that of `modules`, for an entry function to close over.

    Numba notices edits only to the cached function's own file, but it keys the cache on closure values.
    """
    paths = [*sorted(Path(__file__).parent.rglob("*.py")), *(Path(module.__file__) for module in modules)]
    text = b"".join(path.read_bytes() for path in paths)
    return int.from_bytes(hashlib.sha256(text).digest()[:7])


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchspec")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a forked child has none of the threads


def run_on_threads(work: Callable[[], None], most: int) -> None:
    """Calls `work` at once on up to `most` threads, within `torch.get_num_threads()`."""
    others = [_pool().submit(work) for _ in range(min(most, torch.get_num_threads()) - 1)]
    work()
    for future in others:
        future.result()
