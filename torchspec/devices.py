"""The device on which a call computes."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchspec.errors import InputError

Record = TypeVar("Record")

HOST = torch.device("cpu")


class BackendWarning(UserWarning):
    """A fast path cannot be used on a device, and a slower one takes over."""


def working_device(given: Any, y: Tensor) -> torch.device:
    """The caller's `device=`, or else that of `y`."""
    try:
        device = y.device if given is None else torch.device(given)
        if "mps" not in (device.type, y.device.type):
            torch.zeros(1, dtype=torch.float64, device=device).item()
            return device
    except (RuntimeError, AssertionError, TypeError, NotImplementedError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The device {given or y.device} cannot be used: {reason}") from None
    raise InputError(
        "Apple's GPUs (mps) have no float64, which the error bars need. Use the CPU: pass y.cpu()."
    )


def on_host(index: Any) -> Any:
    """An index with its tensors on the CPU, so that it can pick from a tensor there."""
    if isinstance(index, tuple):
        return tuple(map(on_host, index))
    return index.cpu() if isinstance(index, Tensor) else index


def moved(record: Record, device: torch.device) -> Record:
    """A copy with its own tensors on `device`, and those of the named tuples that it holds."""

    def move(value: Any) -> Any:
        if isinstance(value, tuple) and hasattr(value, "_make"):
            return value._make(map(move, value))
        return value.to(device) if isinstance(value, Tensor) else value

    other = copy.copy(record)
    vars(other).update({name: move(value) for name, value in vars(record).items()})
    return other
