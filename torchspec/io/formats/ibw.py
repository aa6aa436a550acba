"""Igor binary waves, versions 2 and 5, as Scienta's SES writes them."""

import io
import struct
from typing import Any

import numpy as np

from torchspec import axis_names
from torchspec.errors import InputError
from torchspec.io.decode import decode
from torchspec.io.formats import scienta
from torchspec.io.source import Block, Source, chosen_dimension, optional_package, refusing


def read(source: Source) -> list[Block]:
    content = source.content()
    _check_sizes(content)
    binarywave = optional_package("igor2.binarywave", "Igor waves")
    with refusing("the Igor wave"):
        wave = binarywave.load(io.BytesIO(content))["wave"]
    header, values = wave["wave_header"], np.asarray(wave["wData"])
    if values.dtype.kind not in "fiu" or values.ndim == 0:
        raise InputError("the Igor wave holds text or complex numbers, not spectra.")
    steps, starts = (header["sfA"], header["sfB"]) if "sfA" in header else ([header["hsA"]], [header["hsB"]])
    scales = [np.round(starts[d] + steps[d] * np.arange(size), 10) for d, size in enumerate(values.shape)]
    labels = _dimension_labels(wave)
    along = chosen_dimension(source.options, values.ndim)
    if along is None:
        along = next((d for d in range(values.ndim) if axis_names.axis_named(labels[d])), 0)
    others = [d for d in range(values.ndim) if d != along]
    names = [labels[d] or f"dimension {d}" for d in others]
    unscaled = starts[along] == 0 and steps[along] == 1 and not labels[along]
    block = Block(
        None if unscaled else scales[along],
        np.moveaxis(values, along, -1).reshape(-1, values.shape[along]),
        _text(header["bname"]),
        axis_names.axis_named(labels[along]),
        coords=dict(zip(names, np.ix_(*(scales[d] for d in others)), strict=True)),
        metadata={
            "x_unit": axis_names.unit_in(labels[along]),
            "y_unit": _text(wave.get("data_units", b"")) or None,
        },
    )
    if len(others) > 1:
        block.metadata |= {"shape": [values.shape[d] for d in others], "dims": names}
    entries = (line.partition("=") for line in _text(wave.get("note", b"")).split("\n"))
    return [scienta.described(block, {key.strip(): value.strip() for key, _, value in entries})]


def _check_sizes(content: bytes) -> None:
    """igor2 trusts the header's counts, so they are held against the file's size first."""
    order = "<" if content[0] else ">"
    version = max(content[:2])
    start, points_at = (64, 76) if version == 5 else (16, 58)
    if version not in (2, 5) or len(content) < (384 if version == 5 else 126):
        raise InputError("offset 0: not an Igor wave of version 2 or 5, or cut off in its header.")
    sizes = (
        struct.unpack_from(f"{order}13I", content, 4)
        if version == 5
        else struct.unpack_from(f"{order}2I", content, 2)
    )
    (points,) = struct.unpack_from(f"{order}I", content, points_at)
    if start + sum(sizes) > len(content) or not 0 < points <= sizes[0]:
        raise InputError(
            f"offset {len(content)}: the Igor wave is empty, cut off or damaged: its header claims "
            f"{points:,} points and {start + sum(sizes):,} bytes."
        )
    if version == 5 and sum(struct.unpack_from(f"{order}192H", content)) % 65536:
        raise InputError("offset 2: the Igor wave's header is damaged: its checksum is wrong.")


def _text(raw: Any) -> str:
    raw = raw if isinstance(raw, bytes) else b"".join(np.ravel(raw).tolist())
    return decode(raw.partition(b"\0")[0], "latin-1" if raw[:1] in b"\xfe\xff" else None)[0].strip()


def _dimension_labels(wave: dict[str, Any]) -> list[str]:
    """Short units stand in the header, and long ones end to end after the data."""
    header = wave["wave_header"]
    if "dimUnits" not in header:
        return [_text(header["xUnits"])]
    ends = np.cumsum([0, *wave["bin_header"]["dimEUnitsSize"]])
    long = wave["dimension_units"]
    return [_text(long[ends[d] : ends[d + 1]]) or _text(header["dimUnits"][d]) for d in range(4)]
