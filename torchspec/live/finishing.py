"""From a live run's journal to the same files as any other run leaves."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchspec.batch import analysis, protection
from torchspec.batch.collecting import Batch
from torchspec.batch.composition import MOST_SPECTRA, Composition, composition_of
from torchspec.batch.earlier import Origin
from torchspec.batch.folder import Folder, Manifest
from torchspec.batch.identity import digest_of
from torchspec.batch.inputs import stamp_of
from torchspec.batch.job import Job, Outcome
from torchspec.batch.outputs import Observer, write_outputs, write_results
from torchspec.batch.work import batch_shape
from torchspec.io.records import Forms, Record, join, widest
from torchspec.live.appending import Done
from torchspec.live.journal import Entry, Journal, with_all_coords
from torchspec.report.page import Report
from torchspec.spectra import PER_SPECTRUM

_PIECE = 2048
Members = list[tuple[Entry, int]]


def finish(job: Job, manifest: Manifest, command: str, observers: tuple[Observer, ...] = ()) -> Outcome:
    """It reads the journal anew, since an interruption may have left the session in mid-update."""
    folder, outcome = Folder(job.output), Outcome()
    journal, latest, compositions = Journal(folder, manifest), {}, {}
    for entry in journal.entries.values():
        facts = journal.read(entry).facts
        outcome.add_remarks(facts)
        outcome.identified += facts["identified"]
        outcome.spectra += sum(span.stop - span.start for span in entry.spans)
        latest[entry.key] = facts["file"], facts["progress"] or {}
        if facts["composition"]:
            compositions[entry.key] = entry
    outcome.failures, outcome.skipped, outcome.notes = outcome.remarks.values()
    stored = folder.stored_run() or {}
    if not outcome.has_results or stored.get("token") != manifest.token:
        for path in folder.parts.glob(f"{manifest.token}-*"):
            path.unlink()
        if not any(folder.parts.iterdir()):
            folder.parts.rmdir()
        return replace(outcome, spectra=0, identified=0)
    protection.check_folder(job)
    tracks = journal.tracks()
    digests = {key: _digest(key, progress) for key, (_, progress) in latest.items()}

    def origin(entry: Entry, index: int) -> Origin:
        (file, progress), (_, region, start, stop) = latest[entry.key], entry.spans[index]
        done = Done(*progress["regions"][region]) if "regions" in progress else Done()
        checksum = done.checksum if done.rows == stop else None
        return Origin(Path(file).name, digests[entry.key] + done.linked, region, start, stop, checksum)

    def write(file: Any) -> dict[str, Any]:
        batches = (_batch(journal, members) for members in tracks.values())
        samples = (_composition(job, journal, entry, outcome) for entry in compositions.values())
        write_outputs(
            job, folder, batches, filter(None, samples), outcome, (Report(command), *observers), file
        )
        inputs = [(Path(latest[key][0]).name, digest) for key, digest in digests.items()]
        run = {"identity": manifest.identity | {"inputs": inputs}, "token": manifest.token, "complete": True}
        run |= {"spectra": outcome.spectra, "identified": outcome.identified, **outcome.remarks}
        run["outputs"] = [path.name for path in outcome.written]
        return run | {"origins": [_merged([origin(*member) for member in own]) for own in tracks.values()]}

    write_results(folder, None, write)
    outcome.written.append(folder.results)
    folder.drop_parts()
    return outcome


def _digest(file: str, progress: dict[str, Any]) -> str:
    """Of the file as it was fitted. That of a file that grew is worked out only now."""
    if progress.get("digest"):
        return progress["digest"]
    unchanged = stamp_of(file) == tuple(progress.get("stamp", ()))
    return digest_of(Path(file)) if unchanged else "0" * 64


def _merged(origins: list[Origin]) -> list[Origin]:
    merged = origins[:1]
    for origin in origins[1:]:
        if origin.key == merged[-1].key and origin.start == merged[-1].stop:
            merged[-1] = origin._replace(start=merged[-1].start)
        else:
            merged.append(origin)
    return merged


def _batch(journal: Journal, members: Members) -> Batch:
    if len(members) == 1:
        return Batch.of(analysis.centred(next(journal.pieces(members))))
    forms: Forms = {}
    coords: dict[str, Any] = {}
    listed: dict[str, list[Any]] = {}
    size = 0
    for last in journal.pieces(members):
        forms, coords, size = widest([forms, last.forms]), coords | last.coords, size + last.size
        for key in PER_SPECTRUM:
            listed.setdefault(key, []).extend(last.metadata.get(key, ()))
    listed = {key: values for key, values in listed.items() if len(values) == size}
    metadata = {key: value for key, value in last.metadata.items() if key not in PER_SPECTRUM} | listed
    entry, index = members[-1]
    maps = (journal.read(entry).facts["progress"] or {}).get("maps")
    metadata |= maps[entry.spans[index].region] if maps else {}
    shape = batch_shape(metadata, size)
    if len(shape) == 1:
        metadata = {key: value for key, value in metadata.items() if key not in ("shape", "dims")}
    whole = replace(last, batch_shape=shape, coords=coords, info=last.info | {"metadata": metadata})

    def pieces() -> Iterator[Record]:
        waiting: list[Record] = []
        count = 0
        for piece in journal.pieces(members):
            waiting.append(piece)
            count += piece.size
            if count >= _PIECE:
                yield join(with_all_coords(waiting, coords))
                waiting, count = [], 0
        if waiting:
            yield join(with_all_coords(waiting, coords))

    return Batch(whole, forms, pieces())


def _composition(job: Job, journal: Journal, first: Entry, outcome: Outcome) -> Composition | None:
    """As it was first found, or for a file that grew, of all its rows."""
    stored = Composition(**journal.read(first).facts["composition"])
    entries = [journal.entries[place] for place in journal.places[first.key]]
    if (
        sum(bool(entry.spans) for entry in entries) < 2
        or max(s.stop for e in entries for s in e.spans) > MOST_SPECTRA
    ):
        return stored
    regions: dict[int, list[Record]] = {}
    for entry in entries:
        for span, record in zip(entry.spans, journal.read(entry).records, strict=True):
            regions.setdefault(span.region, []).append(record)
    records = [join(with_all_coords(pieces)) for pieces in regions.values()]
    return composition_of(job, stored.file, records, [], outcome) or stored
