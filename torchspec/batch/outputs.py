"""The output files, all written in one pass over the results."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from torchspec.batch.collecting import Batch
from torchspec.batch.composition import COLUMNS, Composition, Compositions
from torchspec.batch.digest import Digest, digest
from torchspec.batch.exports import CurveFiles, write_models
from torchspec.batch.folder import COMPOSITION, CURVES, MODELS, PEAKS, REPORT, SPECTRA, Folder
from torchspec.batch.job import CSV_LIMIT, Job, Outcome
from torchspec.batch.methods import from_record
from torchspec.io import store
from torchspec.io.atomic import replacing
from torchspec.io.records import Record
from torchspec.io.tables import CsvTable

FIRST_COLUMNS = {PEAKS: ("file", "region", "spectrum", "peak"), SPECTRA: ("file", "region", "spectrum")}
_ADDED_COLUMNS = ("atomic_percent", "atomic_percent_std")


class Observer(Protocol):
    def add(self, digest: Digest) -> None: ...

    def add_composition(self, composition: Composition) -> None: ...


class Reporter(Observer, Protocol):
    def html(self, outcome: Outcome) -> str: ...


def wants_tables(job: Job, spectra: int) -> bool:
    return spectra <= CSV_LIMIT if job.csv is None else job.csv


def tables_of(whole: Record, piece: Record, first: int) -> dict[str, dict[str, np.ndarray]]:
    """The rows of the CSV files, by their names, for a piece that begins at row `first` of its batch."""
    result = from_record(piece)
    files = np.array(
        piece.metadata.get("files") or [whole.metadata.get("file", "")] * piece.size, dtype=object
    )
    added = {name: piece.rows[name] for name in _ADDED_COLUMNS if name in piece.rows}
    tables = {SPECTRA: result.spectrum_table() | added}
    if hasattr(result, "peak_table"):
        tables[PEAKS] = result.peak_table()
    for file, table in tables.items():
        rows = table["spectrum"]
        ours = {"file": files[rows], "region": np.full(len(rows), whole.info["name"], dtype=object)}
        theirs = {f"coord_{name}" if name in ours else name: values for name, values in table.items()}
        tables[file] = ours | theirs | {"spectrum": rows + first}
    return tables


def write_outputs(
    job: Job,
    folder: Folder,
    batches: Iterable[Batch],
    compositions: Iterable[Composition],
    outcome: Outcome,
    observers: tuple[Reporter, *tuple[Observer, ...]],
    file: Any = None,
    only: Sequence[str] = (PEAKS, SPECTRA, COMPOSITION, REPORT, MODELS, CURVES),
) -> None:
    """Writes the tables, the report and the other files, and adds the batches to the store `file`."""
    outcome.tables_skipped = not wants_tables(job, outcome.spectra)
    curves = CurveFiles(folder, job.curves) if job.curves and CURVES in only else None
    takers = [taker for taker in (curves, compositions) if isinstance(taker, CurveFiles | Compositions)]
    names, models = [], False
    with contextlib.ExitStack() as stack:

        def scratch(name: str) -> Path:
            names.append(name)
            return stack.enter_context(replacing(folder.path / name, scratch_folder=folder.parts))

        wanted = [name for name in FIRST_COLUMNS if name in only and not outcome.tables_skipped]
        tables = {name: CsvTable(scratch(name), FIRST_COLUMNS[name]) for name in wanted}

        def written(batch: Batch) -> Iterator[Record]:
            writer = None if file is None else store.EntryWriter(file, batch.whole, batch.forms)
            first = 0
            for piece in batch.pieces:
                if writer:
                    writer.append(piece)
                for name, rows in tables_of(batch.whole, piece, first).items() if tables else ():
                    if name in tables:
                        tables[name].append(rows)
                for taker in takers:
                    taker.add(batch.whole, piece, first)
                first += piece.size
                yield piece
            if writer:
                writer.close()

        for batch in batches:
            found = digest(batch.whole, written(batch))
            for observer in observers:
                observer.add(found)
            if job.write_models and MODELS in only:
                models |= write_models(folder.path / MODELS, found, outcome)
        for composition in compositions:
            for observer in observers:
                observer.add_composition(composition)
            if composition.rows and COMPOSITION in only and job.csv is not False:
                if COMPOSITION not in tables:
                    tables[COMPOSITION] = CsvTable(scratch(COMPOSITION), COLUMNS)
                tables[COMPOSITION].append(composition.table())
        for table in tables.values():
            table.close()
        if curves:
            curves.close()
        if REPORT in only:
            scratch(REPORT).write_text(observers[0].html(outcome), encoding="utf-8", errors="replace")
    names += [MODELS] * models + [CURVES] * bool(curves)
    outcome.written += [folder.path / name for name in names]


def write_results(folder: Folder, joined: Path | None, write: Callable[[Any], dict[str, Any]]) -> None:
    """`write(file)` fills the store, unless that is `joined` already, and returns what to note of the run.

    The store comes last: once it says that the run is complete, every other file is there.
    """
    with (
        replacing(folder.results, scratch_folder=folder.parts) as path,
        store.creating(joined.replace(path) if joined else path, begun=bool(joined)) as file,
    ):
        store.write_run(file, write(None if joined else file))
