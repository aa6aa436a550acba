"""The NXdata groups of a stored result, through which NeXus viewers plot it."""

import re
from collections.abc import Mapping

import h5py
import numpy as np

from torchspec.io.records import Record
from torchspec.version import __version__

_X_NAMES = {
    "binding": "binding energy",
    "kinetic": "kinetic energy",
    "shift": "shift",
    "wavelength": "wavelength",
}
_PLOTTED = ("area", "position", "fwhm", "height")


def collection(parent: h5py.Group, name: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["NX_class"] = "NXcollection"
    return group


def _text(value: object) -> str:
    """HDF5 strings hold neither NUL nor the surrogates of an undecodable file name."""
    return "".join(character if character.isprintable() else "?" for character in str(value))


def describe(
    entry: h5py.Group, record: Record, rows: Mapping[str, h5py.Dataset], coords: Mapping[str, h5py.Dataset]
) -> None:
    """Links the spectra into `data`, the default plot, and the main results into `results`."""
    entry["title"] = _text(record.info.get("name", ""))
    entry["program_name"] = "torchspec"
    entry["program_name"].attrs["version"] = __version__
    dimensions = len(record.batch_shape)
    axes = _batch_axes(entry, record, coords)
    if "y" in rows and "x" in record.shared:
        x, unit = entry["shared/x"], record.metadata.get("x_unit")
        x.attrs["long_name"] = "channel" if unit == "channel" else _X_NAMES.get(record.info["axis"], "x")
        for dataset, units in ((x, unit), (rows["y"], record.metadata.get("y_unit"))):
            if units:
                dataset.attrs["units"] = _text(units)
        _plot(entry, "data", {"y": rows["y"]}, [*axes, ("x", x)])
        entry.attrs["default"] = "data"
    signals = {name: rows[name] for name in _PLOTTED if name in rows}
    signals = {name: d for name, d in signals.items() if d.shape == next(iter(signals.values())).shape}
    if signals:
        extra = [None] * (next(iter(signals.values())).ndim - dimensions)
        group = _plot(entry, "results", signals, [*axes, *extra])
        for name in signals:
            if f"{name}_std" in rows:
                group[f"{name}_errors"] = rows[f"{name}_std"]


def _plot(
    entry: h5py.Group,
    name: str,
    signals: Mapping[str, h5py.Dataset],
    axes: list[tuple[str, h5py.Dataset] | None],
) -> h5py.Group:
    group = entry.create_group(name)
    signal, *others = signals
    group.attrs.update(NX_class="NXdata", signal=signal)
    if axes:
        group.attrs["axes"] = [axis[0] if axis else "." for axis in axes]
    if others:
        group.attrs["auxiliary_signals"] = others
    for key, dataset in signals.items():
        group[key] = dataset
    for dimension, axis in enumerate(axes):
        if axis:
            group[axis[0]] = axis[1]
            group.attrs[f"{axis[0]}_indices"] = dimension
    return group


def _batch_axes(
    entry: h5py.Group, record: Record, coords: Mapping[str, h5py.Dataset]
) -> list[tuple[str, h5py.Dataset] | None]:
    """For each dimension of the batch, a coordinate that varies along it alone, if there is one."""
    axes: list[tuple[str, h5py.Dataset] | None] = []
    taken = {"x", "y", *_PLOTTED, *(f"{name}_errors" for name in _PLOTTED)}
    shape = record.batch_shape
    for dimension, length in enumerate(shape):
        axes.append(None)
        for name, dataset in coords.items() if length > 1 and record.size else ():
            near, far = (
                tuple(slice(None) if other == dimension else end for other in range(len(shape)))
                for end in (0, -1)
            )
            if len(shape) == 1:
                if dataset[0] == dataset[-1]:
                    continue
            else:
                line = dataset[near]
                if line[0] == line[-1] or not np.array_equal(line, dataset[far]):
                    continue
                dataset = entry["coords"].create_dataset(f"axis{dimension}", data=line)
            key = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:40]
            while key in taken or not key[:1].isalpha():
                key = f"axis_{key or dimension}"
            taken.add(key)
            dataset.attrs["long_name"] = _text(name)
            axes[-1] = key, dataset
            break
    return axes
