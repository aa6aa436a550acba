"""Compiling kernels, and caching them on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from torchspec.host.loops import cached_on_disk

# Kernels allocate nothing, so reference counting is left out of them.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "fastmath": {"contract"},
}


def inner(function: Callable[..., Any]) -> Any:
    """Compiles a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """As `inner`, for a large function with one caller. LLVM would otherwise optimise all of it twice."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def entry(function: Callable[..., Any]) -> Any:
    """Compiles a function that Python calls, and caches it on disk if any cache folder is writable."""
    return cached_on_disk(function, _OPTIONS)


def source_stamp(*modules: Any) -> int:
    """A digest of this package's source and that of `modules`, for an entry function to close over.

    Numba notices edits only to the cached function's own file, but it keys the cache on closure values.
    """
    paths = [*sorted(Path(__file__).parent.rglob("*.py")), *(Path(module.__file__) for module in modules)]
    text = b"".join(path.read_bytes() for path in paths)
    return int.from_bytes(hashlib.sha256(text).digest()[:7])
