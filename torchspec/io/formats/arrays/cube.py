"""A block from an array of any number of dimensions, one of which runs along a spectrum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchspec.axis_names import axis_named, unit_in
from torchspec.io.source import Block


class Dimension(NamedTuple):
    label: str
    scale: np.ndarray | None


def even_scale(start: float, step: float, count: int) -> np.ndarray:
    return np.round(start + step * np.arange(count), 10)


def cube_block(values: np.ndarray, dimensions: Sequence[Dimension], along: int) -> Block:
    """The other dimensions become coordinates, and two or more of them a map."""
    label, x = dimensions[along]
    others = [dim for dim in range(values.ndim) if dim != along]
    names = [dimensions[dim].label or f"dimension {dim}" for dim in others]
    names = [
        name if names.count(name) == 1 else f"{name} {dim}" for dim, name in zip(others, names, strict=True)
    ]
    scales = [np.arange(values.shape[d]) if (s := dimensions[d].scale) is None else s for d in others]
    block = Block(x, np.moveaxis(values, along, -1).reshape(-1, values.shape[along]), axis=axis_named(label))
    block.coords = dict(zip(names, np.ix_(*scales), strict=True))
    block.metadata["x_unit"] = unit_in(label)
    if len(others) > 1:
        block.metadata |= {"shape": [values.shape[dim] for dim in others], "dims": names}
    return block
