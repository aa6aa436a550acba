"""Compiling kernels, and caching them on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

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
