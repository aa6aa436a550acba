"""The output files, all written in one pass over the results."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from torchspec.batch.collecting import Batch
from torchspec.batch.digest import Digest, digest
from torchspec.batch.exports import CurveFiles, write_models
from torchspec.batch.folder import CURVES, MODELS, PEAKS, REPORT, SPECTRA, Folder
from torchspec.batch.job import CSV_LIMIT, Job, Outcome
from torchspec.batch.methods import from_record
from torchspec.io import store
from torchspec.io.atomic import replacing
from torchspec.io.records import Record
from torchspec.io.tables import CsvTable

_ADDED_COLUMNS = ("atomic_percent", "atomic_percent_std")


class Observer(Protocol):
    def add(self, digest: Digest) -> None: ...


class Reporter(Observer, Protocol):
    def html(self, outcome: Outcome) -> str: ...


def wants_tables(job: Job, spectra: int) -> bool:
    return spectra <= CSV_LIMIT if job.csv is None else job.csv


def _append_rows(peaks: CsvTable, spectra: CsvTable, whole: Record, piece: Record, first: int) -> None:
    result = from_record(piece)
    own_files = whole.metadata.get("files") or [whole.metadata.get("file", "")] * (first + piece.size)
    files = np.array(own_files[first : first + piece.size], dtype=object)
    added = {name: piece.rows[name] for name in _ADDED_COLUMNS if name in piece.rows}
    tables = [(spectra, result.spectrum_table() | added)]
    if hasattr(result, "peak_table"):
        tables.append((peaks, result.peak_table()))
    for target, table in tables:
        rows = table["spectrum"]
        ours = {"file": files[rows], "region": np.full(len(rows), whole.info["name"], dtype=object)}
        theirs = {f"coord_{name}" if name in ours else name: values for name, values in table.items()}
        target.append(ours | theirs | {"spectrum": rows + first})


def write_outputs(
    job: Job,
    folder: Folder,
    batches: Iterable[Batch],
    outcome: Outcome,
    report: Reporter,
    observers: Sequence[Observer],
    file: Any = None,
    only: Sequence[str] = (PEAKS, SPECTRA, REPORT, MODELS, CURVES),
) -> None:
    """Writes the tables, the report and any model files, and adds the batches to the store `file`."""
    outcome.tables_skipped = not wants_tables(job, outcome.spectra)
    names = [name for name in (PEAKS, SPECTRA) if not outcome.tables_skipped] + [REPORT]
    curves = CurveFiles(folder, job.curves) if job.curves and CURVES in only else None
    models = False
    with contextlib.ExitStack() as stack:
        scratch = {
            name: stack.enter_context(replacing(folder.path / name, scratch_folder=folder.parts))
            if name in only
            else folder.parts / f".{name}"
            for name in names
        }
        columns = {PEAKS: ("file", "region", "spectrum", "peak"), SPECTRA: ("file", "region", "spectrum")}
        tables = [CsvTable(scratch[name], first) for name, first in columns.items() if name in scratch]

        def written(batch: Batch) -> Iterator[Record]:
            writer = None if file is None else store.EntryWriter(file, batch.whole, batch.forms)
            first = 0
            for piece in batch.pieces:
                if writer:
                    writer.append(piece)
                if tables:
                    _append_rows(tables[0], tables[1], batch.whole, piece, first)
                if curves:
                    curves.add(batch.whole, piece, first)
                first += piece.size
                yield piece
            if writer:
                writer.close()

        for batch in batches:
            found = digest(batch.whole, written(batch))
            for observer in (report, *observers):
                observer.add(found)
            if job.write_models and MODELS in only:
                models |= write_models(folder.path / MODELS, found, outcome)
        for table in tables:
            table.close()
        if curves:
            curves.close()
        scratch[REPORT].write_text(report.html(outcome), encoding="utf-8", errors="replace")
    names += [MODELS] * models + [CURVES] * bool(curves)
    outcome.written += [folder.path / name for name in names if name in only]
