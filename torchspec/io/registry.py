"""Chooses a file's reader by its content."""

import importlib
import os
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchspec.errors import InputError, check_choice
from torchspec.io.decode import decode, read_bytes
from torchspec.io.options import checked_options
from torchspec.io.region import Region, assemble
from torchspec.io.source import Block, Source, refusing
from torchspec.spectra import Spectra

_HEAD_BYTES = 16384

# Each name is a module of `formats`. Signatures are matched at the start of the file.
_BINARY = {
    "hdf5": rb"(|.{512}|.{1024}|.{2048}|.{4096}|.{8192})\x89HDF\r\n\x1a\n",
    "npy": rb"\x93NUMPY",
    "excel": rb"PK\x03\x04",
    "wdf": rb"WDF1",
    "phi": rb"SOFH",
    "ibw": rb"[\x02\x05]\x00|\x00[\x02\x05]",
}
_TEXT = {
    "vamas": r"\A\s*VAMAS\sSurface\sChemical",
    "jcamp": r"(?i)^## ?(JCAMP.?DX|XYDATA|XYPOINTS) *=",
    "specs": r"\A\s*# *Created by: *SpecsLab|^# *ColumnLabels: *energy",
    "scienta": r"\A\s*\[Info\]\s*Number of Regions",
    "eis": r"\A\s*Region\tEnabled\t",
    "casa": r"\tCharacteristic Energy eV\t|^K\.E\.\t.*\tB\.E\.\t|^Name\tPosition\tFWHM\t",
}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old Office file, such as .xls. Save it as .xlsx or CSV.",
    rb"CDF[\x01\x02\x05]": "netCDF-3. Convert it to netCDF-4: nccopy -k nc4 old.nc new.nc",
    rb"\x1f\x8b": "compressed with gzip. Unpack it first.",
    rb"\s*<(\?xml|!(?i:doctype)|html)": "XML or HTML. Export the spectra as VAMAS or text.",
}


class UnreadWarning(UserWarning):
    """A sheet or region of a file could not be read. The others were."""


@dataclass(frozen=True)
class _UserReader:
    read: Callable[[Path], Spectra | Iterable[Spectra]]
    suffixes: tuple[str, ...]
    detect: Callable[[bytes], bool] | None

    def takes(self, path: Path, head: bytes) -> bool:
        if self.suffixes and not path.name.lower().endswith(self.suffixes):
            return False
        return self.detect(head) if self.detect else bool(self.suffixes)


_user_readers: dict[str, _UserReader] = {}


def register_reader(
    name: str,
    reader: Callable[[Path], Spectra | Iterable[Spectra]],
    *,
    suffixes: Iterable[str] = (),
    detect: Callable[[bytes], bool] | None = None,
) -> None:
    """Adds a format. `reader(path)` gives one `Spectra` or several.

    It is used with `format=name`, and for files that have one of `suffixes` and whose first 16 kB pass
    `detect`, whichever of the two are given. The latest reader is tried first, and the built-in ones last.
    """
    if not isinstance(name, str) or not name or not callable(reader):
        raise InputError("register_reader takes a name, and a function that reads a path.")
    endings = (suffixes,) if isinstance(suffixes, str) else suffixes
    _user_readers.pop(name, None)
    _user_readers[name] = _UserReader(reader, tuple(ending.lower() for ending in endings), detect)


def read(
    path: str | os.PathLike[str],
    *,
    axis: str | None = None,
    photon_energy: float | None = None,
    **options: Any,
) -> list[Spectra]:
    """The regions of a file, in file order.

    `axis` says what the file's x values are, and `photon_energy` (eV) turns a kinetic axis into binding
    energy. `READ_OPTIONS` lists the other keywords, which settle what a file leaves open. Assumptions
    made and things skipped are in each region's `metadata["notes"]`. A sheet or region that cannot be
    read gives an `UnreadWarning`, and is listed in `metadata["unread"]`.
    """
    regions = open_regions(path, axis=axis, photon_energy=photon_energy, **options)
    for reason in regions[0].metadata.get("unread", {}).values():
        warnings.warn(f"{path}: {reason}", UnreadWarning, stacklevel=2)
    return [region.read() for region in regions]


def open_regions(
    path: str | os.PathLike[str],
    *,
    axis: str | None = None,
    photon_energy: float | None = None,
    **options: Any,
) -> list[Region]:
    """As `read`, but HDF5, NeXus, netCDF and .npy spectra stay on disk until `Region.read` asks for them."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Give the path of one file, not {type(path).__name__} {str(path)[:60]!r}.")
    source = Source(Path(path), checked_options({"axis": axis, "photon_energy": photon_energy, **options}))
    name = source.options.format
    if name is not None:
        check_choice("format", name, [*_user_readers, *_BINARY, *_TEXT, "text"])
    try:
        head = read_bytes(source.path, _HEAD_BYTES, _HEAD_BYTES)
        if not head:
            raise InputError("the file is empty.")
        name = name or _recognise(source, head)
        with np.errstate(all="ignore"):  # files may hold NaN and infinity, which the fit masks
            if name in _user_readers:
                blocks = _read_with(name, source)
            else:
                blocks = importlib.import_module(f"torchspec.io.formats.{name}").read(source)
            return assemble(blocks, source, name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def _recognise(source: Source, head: bytes) -> str:
    for name, reader in reversed(_user_readers.items()):
        if reader.takes(source.path, head):
            return name
    for name, signature in _BINARY.items():
        if re.match(signature, head, re.DOTALL):
            return name
    for signature, advice in _FOREIGN.items():
        if re.match(signature, head):
            raise InputError(f"the file is {advice}")
    text, _ = decode(head, source.options.encoding, errors="replace")
    return next((name for name, mark in _TEXT.items() if re.search(mark, text, re.MULTILINE)), "text")


def _read_with(name: str, source: Source) -> list[Block]:
    with refusing(f"by the {name!r} reader's account, the file"):
        found = _user_readers[name].read(source.path)
        regions = list(found) if isinstance(found, Iterable) else [found]
    if not all(isinstance(spectra, Spectra) for spectra in regions):
        raise InputError(f"the {name!r} reader must return a Spectra or a list of them.")
    return [_as_block(spectra) for spectra in regions]


def _as_block(spectra: Spectra) -> Block:
    metadata = dict(spectra.metadata)
    shape = metadata.get("shape", [len(spectra)])
    return Block(
        spectra.x.numpy(force=True),
        spectra.y.numpy(force=True),
        spectra.name,
        spectra.axis,
        metadata.pop("photon_energy", None),
        {name: values.numpy(force=True).reshape(shape) for name, values in spectra.coords.items()},
        metadata,
        list(metadata.pop("notes", [])),
    )
