"""Loops over spectra or candidates, compiled by Numba on first use and cached on disk.

A search takes thousands of small steps between its solves. As tensor operations each costs microseconds
whatever its size, and on a GPU a launch. As loops on the host they cost next to nothing.
"""

import functools
import gc
import hashlib
import os
import types
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])
Array = TypeVar("Array", Tensor, ndarray)

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_KINDS: dict[torch.dtype, type] = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.int64: np.int64,
    torch.bool: np.bool_,
}
# Waking a thread, and being woken by it, pays from this many shares of a loop's rows.
_LEAST_SHARES = 3
# Each helper, and once a loop has needed it its compiled form and digest.
_HELPERS: dict[Any, tuple[Any, bytes] | None] = {}


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchspec")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a forked child has none of the threads


def run_on_threads(work: Callable[[], None], most: int) -> None:
    """Calls `work` at once on up to `most` threads, within `torch.get_num_threads()`.

    Each call must go on until no work is left.
    """
    if most < 2:
        return work()
    others = [_pool().submit(work) for _ in range(min(most, torch.get_num_threads()) - 1)]
    work()
    for future in others:
        if not future.cancel():  # one that has not begun would find nothing left
            future.result()


def array(values: Tensor) -> ndarray:
    """`values.numpy()`, which the tensor then remembers: making the view takes longer than most uses."""
    view = getattr(values, "_array", None)
    if view is None:
        view = values._array = values.numpy()  # type: ignore[attr-defined]
    return view


def tensor(values: ndarray) -> Tensor:
    """The reverse of `array`. Neither is for a result's fields, which would be pickled with their view."""
    view = torch.from_numpy(values)
    view._array = values  # type: ignore[attr-defined]
    return view


def helper(function: Function) -> Function:
    """Marks a function that loops may call. To Python it stays what it is."""
    _HELPERS[function] = None
    return function


def _linked(function: Any) -> tuple[Any, bytes]:
    """A copy of `function` that calls compiled helpers, and a digest of all that it depends on.

    Numba freezes the constants that it meets, yet its cache notices edits to the loop's own file alone.
    """
    import numba

    code = function.__code__
    digest = hashlib.sha256(code.co_code + repr((code.co_consts, code.co_names)).encode())

    def link(value: Any) -> Any:
        if isinstance(value, types.FunctionType) and value in _HELPERS:
            if (known := _HELPERS[value]) is None:
                copy, own = _linked(value)
                known = _HELPERS[value] = numba.njit(no_cpython_wrapper=True, **_OPTIONS)(copy), own
            digest.update(known[1])
            return known[0]
        held = map(vars(value).get, code.co_names) if isinstance(value, types.ModuleType) else [value]
        digest.update(repr([one for one in held if isinstance(one, int | float | tuple)]).encode())
        return value

    scope = function.__globals__
    scope = scope | {name: link(scope[name]) for name in code.co_names if name in scope}
    cells = tuple(types.CellType(link(cell.cell_contents)) for cell in function.__closure__ or ())
    return types.FunctionType(code, scope, function.__name__, None, cells), digest.digest()


def cached_on_disk(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """`function` for Python to call. It is compiled on first use, and cached if any folder is writable."""
    import numba

    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        dispatcher = numba.njit(**options)(function)
    plain = dispatcher.compile

    def compile_undisturbed(signature: Any) -> Any:
        """Numba's garbage would set off one walk after another through all of PyTorch's objects."""
        if gc.get_freeze_count():
            return plain(signature)
        gc.freeze()
        try:
            return plain(signature)
        finally:
            gc.unfreeze()

    dispatcher.compile = compile_undisturbed
    return dispatcher


class Loop:
    """A function of `first`, `stop`, its inputs and its outputs, which fills those rows of the outputs."""

    def __init__(self, function: Callable[..., None], rows_a_thread: int) -> None:
        self.function, self.rows_a_thread = function, rows_a_thread

    @functools.cached_property
    def compiled(self) -> Any:
        copy, digest = _linked(self.function)
        copy.__qualname__ = f"{copy.__name__}_{digest.hex()[:12]}"
        return cached_on_disk(copy, _OPTIONS)

    def __call__(self, rows: int, *inputs: Any, out: tuple[ndarray, ...] = ()) -> list[Tensor]:
        """Runs over so many `rows`, and returns `out` as tensors. Inputs may be tensors on the CPU."""
        # Each other layout would be compiled anew.
        arrays = [np.ascontiguousarray(array(one)) if isinstance(one, Tensor) else one for one in inputs]
        if rows < _LEAST_SHARES * self.rows_a_thread:
            self.compiled(0, rows, *arrays, *out)
        else:
            share = max(self.rows_a_thread, rows // (4 * torch.get_num_threads()))
            run, firsts = self.compiled, iter(range(0, rows, share))

            def work() -> None:
                for first in firsts:
                    run(first, min(first + share, rows), *arrays, *out)

            run_on_threads(work, rows // self.rows_a_thread)
        return list(map(tensor, out))


def loop(rows_a_thread: int = 2**40) -> Callable[[Callable[..., None]], Loop]:
    """Makes a `Loop`. A thread takes at least `rows_a_thread`, which should be about 0.2 ms of work."""
    return lambda function: Loop(function, rows_a_thread)


def blank(dtype: torch.dtype, *shape: int) -> ndarray:
    """Room for a loop's output."""
    return np.empty(shape, _KINDS[dtype])


def or_empty(values: Tensor | ndarray | None, dtype: torch.dtype, ndim: int = 2) -> Tensor | ndarray:
    """An optional input. A loop tells by its length whether it was given."""
    return np.empty((0,) * ndim, _KINDS[dtype]) if values is None else values


def either_kind(function: Callable[..., ndarray]) -> Callable[..., Any]:
    """Lets a function of NumPy arrays take tensors too. It then returns one."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        for argument in arguments:
            if isinstance(argument, Tensor):
                return torch.from_numpy(
                    function(*[v.numpy() if isinstance(v, Tensor) else v for v in arguments])
                )
        return function(*arguments)

    return call


@helper
def place_of(x: ndarray, value: float) -> int:
    """How many of the ascending `x` lie below `value`."""
    low, high = 0, len(x)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if x[middle] < value else (low, middle)
    return low


def quietly(function: Function) -> Function:
    """Without NumPy's warnings of NaN and infinity. A spectrum that has them gets a status."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return cast(Function, call)
