"""Loops over spectra or candidates, compiled by Numba on first use and cached on disk.

A search takes thousands of small steps between its solves. As tensor operations each costs microseconds
whatever its size, and on a GPU a launch. As loops on the host they cost next to nothing.
"""

import contextlib
import functools
import gc
import hashlib
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchspec.host.arrays import Function, array, tensor
from torchspec.host.threads import run_on_threads

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Waking a thread, and being woken by it, pays from this many shares of a loop's rows.
_LEAST_SHARES = 3
# Each helper, and once a loop has needed it its compiled form and digest.
_HELPERS: dict[Any, tuple[Any, bytes] | None] = {}


def helper(function: Function) -> Function:
    """Marks a function that loops may call. It must not allocate. To Python it stays what it is."""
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
                known = _HELPERS[value] = (
                    numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(copy),
                    own,
                )
            digest.update(known[1])
            return known[0]
        held = map(vars(value).get, code.co_names) if isinstance(value, types.ModuleType) else [value]
        digest.update(repr([one for one in held if isinstance(one, int | float | tuple)]).encode())
        return value

    scope = function.__globals__
    scope = scope | {name: link(scope[name]) for name in code.co_names if name in scope}
    cells = tuple(types.CellType(link(cell.cell_contents)) for cell in function.__closure__ or ())
    return types.FunctionType(code, scope, function.__name__, None, cells), digest.digest()


@contextlib.contextmanager
def _undisturbed() -> Iterator[None]:
    """Numba's garbage would set off one walk after another through all of PyTorch's objects."""
    if gc.get_freeze_count():
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def cached_on_disk(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """`function` for Python to call. It is compiled on first use, and cached if any folder is writable."""
    import numba

    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        dispatcher = numba.njit(**options)(function)
    plain = dispatcher.compile

    def compile_with_care(signature: tuple[Any, ...]) -> Any:
        with _undisturbed():
            found = plain(signature)
            # Processes that cache two signatures at one moment can file one's code under the other's name.
            if tuple(signature) not in dispatcher.signatures:
                dispatcher.recompile()
                found = plain(signature)
        return found

    dispatcher.compile = compile_with_care
    return dispatcher


class Loop:
    """A function of `first`, `stop`, its inputs and its outputs, which fills those rows of the outputs.

    It may allocate room to work in with `np.zeros`, and in no other way.
    """

    def __init__(self, function: Callable[..., None], rows_a_thread: int) -> None:
        self.function, self.rows_a_thread = function, rows_a_thread

    @functools.cached_property
    def compiled(self) -> Any:
        copy, digest = _linked(self.function)
        copy.__qualname__ = f"{copy.__name__}_{digest.hex()[:12]}"
        # Counting references slows both the loop and its compiling, and only its own arrays need it.
        return cached_on_disk(copy, _OPTIONS | {"_nrt": "zeros" in copy.__code__.co_names})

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


@helper
def place_of(x: ndarray, value: float) -> int:
    """How many of the ascending `x` lie below `value`."""
    low, high = 0, len(x)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if x[middle] < value else (low, middle)
    return low
