"""Some rows of a record whose tensors run over spectra. None is ever written to, so they may be shared."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchspec.host.arrays import array, tensor

Record = TypeVar("Record")


def is_every(rows: Tensor, size: int) -> bool:
    """Whether `rows` are all of so many, in order."""
    return rows.shape[0] == size and (size == 1 or np.array_equal(array(rows), np.arange(size)))


def taken(values: Tensor, rows: Tensor) -> Tensor:
    """`values[rows]`, in half the time."""
    return tensor(array(values).take(array(rows), 0))


def placed(values: Tensor, parts: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """A copy of `values` with each part's new ones in its rows."""
    copy = array(values).copy()
    for rows, new in parts:
        copy[array(rows)] = array(new)
    return tensor(copy)


def changed(record: Record, **changes: Any) -> Record:
    """`dataclasses.replace`, in a tenth of the time."""
    copy = object.__new__(type(record))
    vars(copy).update(vars(record), **changes)
    return copy


def selected(record: Record, rows: Tensor, size: int, whole: str = "") -> Record:
    """A copy with those `rows` of every tensor but `whole`. The record has `size` rows."""
    if is_every(rows, size):
        return changed(record)
    own = {name: v for name, v in vars(record).items() if isinstance(v, Tensor) and name != whole}
    return changed(record, **{name: taken(values, rows) for name, values in own.items()})
