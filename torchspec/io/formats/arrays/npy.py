"""NumPy .npy arrays, read in chunks. Nothing is unpickled, and nothing is mapped into memory."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchspec.errors import InputError
from torchspec.io import limits
from torchspec.io.formats.tables.sequences import is_ordered
from torchspec.io.options import Options, spelled
from torchspec.io.source import Block, Source, chosen_dimension, refusing

_GAP = 4096  # unwanted values that are cheaper to read than to seek past


@dataclass(frozen=True)
class _Rows:
    path: Path
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]  # with the spectral dimension last
    strides: tuple[int, ...]  # in values

    @property
    def points(self) -> int:
        return self.shape[-1]

    def __len__(self) -> int:
        return math.prod(self.shape[:-1])

    def read(self, start: int, stop: int) -> np.ndarray:
        pixels = np.unravel_index(np.arange(start, stop), self.shape[:-1])
        firsts = np.array(self.strides[:-1]) @ np.array(pixels)
        step = self.strides[-1]
        with self.path.open("rb") as file:
            if step == 1 and (np.diff(firsts) == self.points).all():
                return self._values(file, firsts[0], len(firsts) * self.points).reshape(-1, self.points)
            rows = np.empty((len(firsts), self.points), self.dtype)
            order = np.argsort(firsts)
            for near in np.split(order, np.flatnonzero(np.diff(firsts[order]) > _GAP) + 1):
                low, places = firsts[near[0]], firsts[near] - firsts[near[0]]
                if step <= _GAP:
                    span = self._values(file, low, places[-1] + (self.points - 1) * step + 1)
                    rows[near] = span[places[:, None] + step * np.arange(self.points)]
                else:
                    for point in range(self.points):
                        rows[near, point] = self._values(file, low + point * step, places[-1] + 1)[places]
        return rows

    def _values(self, file: BinaryIO, first: int, count: int) -> np.ndarray:
        file.seek(self.offset + int(first) * self.dtype.itemsize)
        values = np.fromfile(file, self.dtype, count)
        if len(values) < count:
            raise OSError(f"the file is cut off at offset {file.tell()}.")
        return values


def read(source: Source) -> list[Block]:
    shape, fortran, dtype, offset = _header(source.on_disk())
    along = chosen_dimension(source.options, len(shape))
    notes = []
    if along is None:
        along = 0 if len(shape) == 2 and shape[1] < 5 <= shape[0] else len(shape) - 1
        if along != len(shape) - 1:
            notes.append(f"The spectra are taken to lie in columns. If not, give {spelled('spectra_in')}.")
    strides = [math.prod(shape[:d] if fortran else shape[d + 1 :]) for d in range(len(shape))]
    others = [d for d in range(len(shape)) if d != along]
    batch = [shape[d] for d in others]
    limits.check_count(shape[along], limits.MAX_POINTS, "offset 10: the number of points")
    limits.check_count(math.prod(batch), limits.MAX_SPECTRA, "offset 10: the number of spectra")
    layout = (*(strides[d] for d in others or [0]), strides[along])
    rows = _Rows(source.path.absolute(), offset, dtype, (*(batch or [1]), shape[along]), layout)
    if batch == [2] and (pair := as_x_and_y(rows.read(0, 2), source.options)):
        return [pair]
    metadata = {"shape": batch, "dims": [f"dim_{d}" for d in others]} if len(batch) > 1 else {}
    return [Block(None, rows, metadata=metadata, notes=notes)]


def as_x_and_y(values: np.ndarray, options: Options) -> Block | None:
    """An array of two rows or two columns, if the first is ordered."""
    if values.ndim != 2 or 2 not in values.shape or (options.x_column or "").lower() == "none":
        return None
    x, y = values if len(values) == 2 else values.T
    note = f"The array's two lines are taken as x and y. If not, give {spelled('x_column', 'none')}."
    return Block(x, y, notes=[note]) if is_ordered(x.astype(np.float64), 1.0) else None


def parsed_header(file: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    first_version = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0)(
        file
    )


def _header(path: Path) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    with refusing("offset 0: the .npy header"), path.open("rb") as file:
        shape, fortran, dtype = parsed_header(file)
        offset, size = file.tell(), file.seek(0, 2)
    if dtype.kind not in "fiu" or not shape or min(shape) < 1:
        raise InputError(
            f"offset 10: an array of {dtype} with shape {shape} holds no spectra of real numbers."
        )
    expected = offset + math.prod(shape) * dtype.itemsize
    if size != expected:
        raise InputError(
            f"offset {min(size, expected)}: the file is cut off or damaged: shape {shape} needs "
            f"{expected:,} bytes, and it has {size:,}."
        )
    return shape, fortran, dtype, offset
