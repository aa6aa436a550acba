"""A second device for machines that have none.

Its tensors claim to be on "meta" but hold real values. As on a GPU, they refuse to meet CPU tensors, except
scalars and indices, and have no `numpy()`.
"""

import contextlib
from functools import partial

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")
aten = torch.ops.aten
_TAKE_CPU_INDICES = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class Elsewhere(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False

    @staticmethod
    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})

    def tolist(self):
        return self.held.tolist()

    def __repr__(self):
        return f"Elsewhere({self.held})"


def _each_tensor(change, values):
    """Arguments and results nest only in lists and tuples. PyTorch's own trees are much slower."""
    if isinstance(values, list | tuple):
        return type(values)([_each_tensor(change, value) for value in values])
    return change(values) if isinstance(values, torch.Tensor) else values


def _run(function, args, kwargs):
    wrappers, strays = {}, []

    def unwrap(value, may_stray=False):
        if isinstance(value, Elsewhere):
            wrappers[id(value.held)] = value
            return value.held
        if value.ndim and not may_stray:
            strays.append(value)
        return value

    indexes, target = function.overloadpacket in _TAKE_CPU_INDICES, args[:1]
    args = [_each_tensor(partial(unwrap, may_stray=indexes and n == 1), arg) for n, arg in enumerate(args)]
    kwargs = {name: _each_tensor(unwrap, value) for name, value in kwargs.items()}
    away = bool(wrappers)
    if function is aten.copy_.default:
        away = isinstance(target[0], Elsewhere)
    elif away and strays:
        raise RuntimeError(f"{function} mixes devices: a CPU tensor of shape {tuple(strays[0].shape)}")
    if kwargs.get("device") is not None:
        away, kwargs = kwargs["device"] == DEVICE, {**kwargs, "device": torch.device("cpu")}

    def wrap(value):
        return (
            wrappers[id(value)] if id(value) in wrappers and function._schema.is_mutable else Elsewhere(value)
        )

    result = function(*args, **kwargs)
    return _each_tensor(wrap, result) if away else result


class _Operators(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class _Literals(TorchFunctionMode):
    """Python values bound for "meta" are dropped before any operator sees them, so they go by the CPU."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], Elsewhere):
            return torch.tensor(args[1], **{"dtype": args[0].dtype, **kwargs}).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == "meta":
            return function(*args, **{**kwargs, "device": None}).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(
            args[0], Elsewhere
        ):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(
                torch.tensor(p, dtype=torch.long) if isinstance(p, list | tuple) else p for p in parts
            )
            values = [
                v if isinstance(v, torch.Tensor) else torch.tensor(v, dtype=args[0].dtype) for v in args[2:]
            ]
            args = (args[0], index, *values)
        return function(*args, **kwargs)


@contextlib.contextmanager
def stand_in_device():
    with _Literals(), _Operators():
        yield DEVICE
