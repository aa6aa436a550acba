"""Files for each spectrum, in a run's folders of curves and models."""

import re
from pathlib import Path

import numpy as np

from torchspec.batch.digest import Digest
from torchspec.batch.folder import CURVE_LIST, CURVES, Folder
from torchspec.batch.job import Outcome, Remark
from torchspec.batch.methods import from_record
from torchspec.errors import InputError
from torchspec.export.curves import format_named
from torchspec.export.spectrum import Curves, curves_of
from torchspec.io.atomic import replacing
from torchspec.io.records import Record

_MOST_MODELS = 24  # for each region
_MOST_SINGLE_FILES, _SPECTRA_IN_A_FILE = 1000, 250


def _stem(file: str, region: str) -> str:
    safe = (
        re.sub(r"[^\w-]+", "_", text, flags=re.ASCII).strip("_-")[:50] for text in (Path(file).stem, region)
    )
    return "-".join(dict.fromkeys(text or "unnamed" for text in safe))


def _free_path(folder: Path, stem: str, suffix: str) -> Path:
    path, copy = folder / f"{stem}{suffix}", 1
    while path.exists() or path.is_symlink():
        copy += 1
        path = folder / f"{stem}.{copy}{suffix}"
    return path


def write_models(folder: Path, found: Digest, outcome: Outcome) -> bool:
    """A model file for some of the spectra, named so as to replace nothing: they are for editing."""
    result, any_written = found.sample.result, False
    usable = (found.sample.record.rows["n_peaks"] > 0).nonzero()[0]
    if len(usable) > _MOST_MODELS:
        usable = usable[np.linspace(0, len(usable) - 1, _MOST_MODELS).round().astype(int)]
        text = f"Model files are written for {_MOST_MODELS} spectra, spread evenly."
        outcome.notes.append(Remark(found.file, found.name, text))
    folder.mkdir(exist_ok=True)
    for index in usable.tolist():
        stem = _stem(found.file, found.name) + f"-{found.sample.rows[index]}" * (found.size > 1)
        try:
            result.save_model(_free_path(folder, stem, ".toml"), index)
            any_written = True
        except InputError as error:
            outcome.notes.append(Remark(found.file, found.name, f"No model file is written. {error}"))
    return any_written


class CurveFiles:
    """Each file is listed before it is written, so that a later run knows which are its own to remove."""

    def __init__(self, folder: Folder, format: str) -> None:
        self._name, self._format = format, format_named(format)
        self._path = folder.path / CURVES
        self._waiting: list[Curves] = []
        self._path.mkdir(exist_ok=True)
        for path in folder.curve_files():
            if self._format.suffix in (path.suffix, path.name.removesuffix("-complete")):
                path.unlink(missing_ok=True)

    @staticmethod
    def are_complete(folder: Folder, format: str) -> bool:
        suffix = format_named(format).suffix
        own = [path for path in folder.curve_files() if path.suffix == suffix]
        return (folder.path / CURVES / f"{suffix}-complete").exists() and all(path.exists() for path in own)

    def add(self, whole: Record, piece: Record, first: int) -> None:
        single = self._name == "csv" and whole.size <= _MOST_SINGLE_FILES
        for one in curves_of(from_record(piece), first):
            self._waiting.append(one)
            if single or len(self._waiting) == _SPECTRA_IN_A_FILE or one.number == whole.size - 1:
                self._write(whole)

    def _write(self, whole: Record) -> None:
        spectra, self._waiting = self._waiting, []
        stem = _stem(str(whole.metadata.get("file", "")), whole.info["name"])
        if len(spectra) < whole.size:
            ends = dict.fromkeys((spectra[0].number, spectra[-1].number))
            stem += "".join(f"-{number:0{len(str(whole.size - 1))}}" for number in ends)
        path = self._listed(_free_path(self._path, stem, self._format.suffix))
        with replacing(path) as scratch:
            self._format.write(scratch, spectra)

    def _listed(self, path: Path) -> Path:
        with (self._path / CURVE_LIST).open("a", encoding="utf-8") as listing:
            listing.write(f"{path.name}\n")
        return path

    def close(self) -> None:
        self._listed(self._path / f"{self._format.suffix}-complete").touch()
