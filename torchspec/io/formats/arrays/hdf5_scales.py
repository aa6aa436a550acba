"""The scales that label an HDF5 dataset's dimensions: other datasets, or a start and a step in attributes."""

from dataclasses import dataclass, field

import h5py
import numpy as np

from torchspec import axis_names
from torchspec.io import limits
from torchspec.io.formats.arrays.hdf5_rows import attribute, texts, values_of


@dataclass
class Scale:
    source: h5py.Dataset | np.ndarray
    dims: tuple[int, ...]  # those of the spectra that it runs along, or with one of its own, may
    labels: list[str] = field(default_factory=list)  # the surest first
    unit: str = ""

    @classmethod
    def of(cls, name: str, dataset: h5py.Dataset, dims: tuple[int, ...] = ()) -> "Scale":
        labels = [attribute(dataset, "type"), name, attribute(dataset, "long_name")]
        return cls(dataset, dims, labels, attribute(dataset, "units", "unit", "Units"))

    @property
    def shape(self) -> tuple[int, ...]:
        """A row or a column, such as (1, N), counts as a line."""
        shape = self.source.shape
        return (self.source.size,) if len(shape) > 1 and self.source.size == max(shape) > 1 else shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def values(self) -> np.ndarray:
        return (self.source if isinstance(self.source, np.ndarray) else values_of(self.source)).reshape(
            self.shape
        )

    @property
    def kind(self) -> str | None:
        return next(filter(None, map(axis_names.axis_named, [*self.labels, self.unit])), None)

    @property
    def rank(self) -> int:
        """How surely this is the spectral axis, as `axis_rank` counts."""
        if axis_names.names_a_setting(" ".join(filter(None, self.labels))):
            return 0
        return max(map(axis_names.axis_rank, [*self.labels, self.unit]))


def dimensions_by_shape(own: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """The last dimensions of `shape` that have the lengths `own`, in order, or none."""
    dims, stop = [], len(shape)
    for size in reversed(own):
        stop = max((dim for dim in range(stop) if shape[dim] == size), default=-1)
        dims.append(stop)
    return () if stop < 0 else tuple(reversed(dims))


def scales_in_attributes(dataset: h5py.Dataset) -> dict[str, Scale]:
    scales = {}
    for dim, size in enumerate(dataset.shape):
        ends, label, unit = _start_and_step(dataset, dim)
        if ends.shape != (2,) or ends.dtype.kind not in "fiu" or not np.isfinite(ends).all() or not ends[1]:
            continue
        if tuple(ends) != (0, 1) or label or unit:  # Igor's default is no scale at all
            limits.check_count(size, limits.MAX_SPECTRA, f"a length of {dataset.name}")
            values = np.round(float(ends[0]) + float(ends[1]) * np.arange(size), 10)
            name = label.strip() or unit.strip()
            scales[name if name and name not in scales else f"dim_{dim}"] = Scale(
                values, (dim,), [label], unit
            )
    return scales


def _start_and_step(dataset: h5py.Dataset, dim: int) -> tuple[np.ndarray, str, str]:
    """With the dimension's label and unit."""
    attrs = dataset.attrs

    def row(name: str, index: int) -> np.ndarray:
        table = np.atleast_2d(attrs[name])
        return table[index, ::-1] if index < len(table) else np.empty(0)

    def word(name: str, index: int) -> str:
        words = texts(attrs.get(name))
        words = words[0].split(",") if len(words) == 1 else words
        return words[index] if index < len(words) else ""

    if f"Axis{dim}.Scale" in attrs:  # the Swiss Light Source
        label, unit = (attribute(dataset, f"Axis{dim}.{key}") for key in ("Description", "Units"))
        return np.ravel(attrs[f"Axis{dim}.Scale"]), label, unit
    if "IGORWaveScaling" in attrs:  # its first row is for the values themselves
        return row("IGORWaveScaling", dim + 1), "", word("IGORWaveUnits", dim + 1)
    if "AxisScaling" in attrs:  # the Advanced Light Source, which lists the fastest dimension first
        index = dataset.ndim - 1 - dim
        return row("AxisScaling", index), word("AxisNames", index), word("AxisUnits", index)
    return np.empty(0), "", ""
