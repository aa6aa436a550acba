"""Between tensors on the CPU and NumPy's arrays, whose small operations cost a third as much."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])
Array = TypeVar("Array", Tensor, ndarray)

_KINDS: dict[torch.dtype, type] = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.int64: np.int64,
    torch.bool: np.bool_,
}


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


def difference(first: Tensor, second: Tensor) -> Tensor:
    """`first - second`, without waking PyTorch's threads: they spin on while the solver needs the cores."""
    return tensor(array(first) - array(second))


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


def quietly(function: Function) -> Function:
    """Without NumPy's warnings of NaN and infinity. A spectrum that has them gets a status."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return cast(Function, call)


def outside_graphs(function: Function) -> Function:
    """Keeps a caller's `torch.compile` from tracing `function`, whose NumPy it would take for tensors."""
    # Importing the compiler takes seconds, and nothing can be tracing unless that has happened.
    return cast(Function, torch.compiler.disable(function)) if "torch._dynamo" in sys.modules else function
