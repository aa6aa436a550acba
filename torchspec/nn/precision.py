"""Keeping a caller's mixed precision out of computations that need their own."""

import contextlib
from typing import Any

import torch


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """A context in which `torch.autocast` is off, on the CPU and on `device`."""
    if device.type == "cpu" and not torch.is_autocast_enabled("cpu"):
        return contextlib.nullcontext()
    stack = contextlib.ExitStack()
    for kind in {"cpu", device.type}:
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
    return stack
