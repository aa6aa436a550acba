"""Scienta SES .zip archives: for each region its counts, a file of their axes and a file of settings."""

import math
import re
import zipfile

import numpy as np

from torchspec.errors import InputError
from torchspec.io import limits
from torchspec.io.decode import decode
from torchspec.io.formats.arrays.cube import Dimension, cube_block, even_scale
from torchspec.io.formats.electrons import scienta
from torchspec.io.packed import archive_of
from torchspec.io.source import Block, Source, number_or_none


def read(source: Source) -> list[Block]:
    blocks = []
    with archive_of(source, "the Scienta archive", limits.MAX_BINARY_BYTES) as archive:
        for member in archive.namelist():
            if found := re.fullmatch(r"(.*/)?Spectrum_(.*)\.bin", member):
                try:
                    blocks.append(_block(archive, found[1] or "", found[2]))
                except InputError as error:
                    source.lose("region", found[2], error)
    return blocks


def _fields(archive: zipfile.ZipFile, member: str) -> dict[str, str]:
    if member not in archive.namelist():
        raise InputError(f"the archive lacks {member}.")
    limits.check_count(archive.getinfo(member).file_size, limits.MAX_TEXT_BYTES, f"the size of {member}")
    entries = [line.partition("=") for line in decode(archive.read(member))[0].split("\n")]
    return {key.strip(): value.strip() for key, _, value in reversed(entries)}


def _block(archive: zipfile.ZipFile, folder: str, name: str) -> Block:
    layout = _fields(archive, f"{folder}Spectrum_{name}.ini")
    content = archive.read(f"{folder}Spectrum_{name}.bin")
    sides = {
        side: [number_or_none(layout.get(side + key)) for key in ("", "offset", "delta")]
        for side in ("depth", "height", "width")
    }
    shape = [int(size or 0) for size, _, _ in sides.values()]
    if min(shape) < 1 or 4 * math.prod(shape) != len(content) or None in sides["width"]:
        raise InputError(f"its {len(content):,} bytes do not fit the axes in Spectrum_{name}.ini.")
    dimensions = [
        Dimension(layout.get(f"{side}label", side), even_scale(start or 0, step or 0, size))
        for size, (side, (_, start, step)) in zip(shape, sides.items(), strict=True)
        if size > 1 or side == "width"
    ]
    values = np.frombuffer(content, "<f4").reshape([size for size in shape[:2] if size > 1] + shape[2:])
    block = cube_block(values, dimensions, values.ndim - 1)
    block.name, block.metadata["x_unit"] = name, "eV"
    first, last = (number_or_none(layout.get(key)) for key in ("first_full", "last_full"))
    if (
        first is not None
        and last is not None
        and 0 <= first < last < shape[2]
        and last - first < shape[2] - 1
    ):
        block.notes.append(
            f"Only points {first + 1:g} to {last + 1:g} of {shape[2]} were swept by the whole detector. The "
            "others have too few counts, so fit within a window."
        )
    return scienta.described(block, _fields(archive, f"{folder}{name}.ini"))
