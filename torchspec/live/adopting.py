"""A live run takes over what an earlier run in its folder has fitted."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from torchspec.batch import inputs, protection
from torchspec.batch.earlier import Piece
from torchspec.batch.identity import digest_of, linked_digest
from torchspec.batch.inputs import Source
from torchspec.batch.job import Job, Outcome
from torchspec.io.records import Record
from torchspec.live.appending import Done, done_up_to, progress_of
from torchspec.live.arrivals import Arrival, Rows
from torchspec.spectra import Spectra

_DIGEST = 64  # characters of the file's own, before that of what it links to
_NEVER = -1  # a checksum that no rows have


def adopted(job: Job, pieces: list[Piece]) -> Iterator[Arrival]:
    """Arrivals that bring their results with them. Those of files that have gone are kept too."""
    present: dict[str, list[Path]] = {}
    for path in inputs.find_files(job.inputs, Outcome(), protection.own_files(job)):
        present.setdefault(path.name, []).append(path)
    by_file: dict[tuple[str, str], dict[tuple[int, int], Piece]] = {}
    for piece in pieces:
        origin = piece.origin
        by_file.setdefault((origin.name, origin.digest[:_DIGEST]), {})[origin.region, origin.start] = piece
    for (name, digest), own in by_file.items():
        regions = _from_the_start([own[place] for place in sorted(own)])
        same = [path for path in present.get(name, ()) if digest_of(path) == digest]
        for path in same if regions else ():
            yield from _of_unchanged(job, path, digest, regions)
        if regions and not same:
            yield from _of_changed(job, digest, regions, present.get(name, []))


def _from_the_start(pieces: list[Piece]) -> dict[int, list[Piece]]:
    """Each region's pieces up to its first gap."""
    regions: dict[int, list[Piece]] = {}
    for piece in pieces:
        before = regions.get(piece.origin.region)
        if piece.origin.start == (before[-1].origin.stop if before else 0):
            regions.setdefault(piece.origin.region, []).append(piece)
    return regions


def _of_unchanged(job: Job, path: Path, digest: str, regions: dict[int, list[Piece]]) -> Iterator[Arrival]:
    first, stamp = Arrival(str(path), os.path.realpath(path)), inputs.stamp_of(path)
    opened = inputs.open_sources([path], job.read_options, first.remarks)
    sources = inputs.choose(opened, job.regions, first.remarks)
    first.surveys = inputs.surveys_beside(opened, sources, job.regions)
    regions = {
        number: own
        for number, own in regions.items()
        if number < len(sources) and own[0].origin.digest == digest + linked_digest(sources[number])
    }
    stops = [regions[number][-1].origin.stop if number in regions else 0 for number in range(len(sources))]
    is_whole = stops == list(map(len, sources))
    first.progress = {"digest": digest} | ({"stamp": stamp} if is_whole else {})
    if any(source.stamp for source in sources) and (is_whole or not job.charge_reference):
        done = [done_up_to(source, stop) for source, stop in zip(sources, stops, strict=True)]
        # Corrected results lie on a shifted axis, so no rows can be added to them.
        done = [one._replace(checksum=_NEVER, last=_NEVER) for one in done] if job.charge_reference else done
        first.progress |= progress_of(sources, done)
    elif not is_whole:
        return
    yield from _arrivals(first, regions, sources)


def _of_changed(
    job: Job, digest: str, regions: dict[int, list[Piece]], alike: list[Path]
) -> Iterator[Arrival]:
    metadata = next(iter(regions.values()))[0].load().metadata
    file = metadata.get("files", [metadata.get("file", "")])[0]
    file = str(alike[0]) if len(alike) == 1 and not os.path.exists(file) else file
    progress: dict[str, Any] = {"digest": digest}
    ends = [own[-1].origin for own in regions.values()]
    if list(regions) == list(range(len(regions))) and not job.charge_reference:
        checksums = (_NEVER if end.checksum is None else end.checksum for end in ends)
        progress["regions"] = [
            Done(end.stop, checksum) for end, checksum in zip(ends, checksums, strict=True)
        ]
    yield from _arrivals(Arrival(file, os.path.realpath(file), progress=progress), regions, [])


def _arrivals(first: Arrival, regions: dict[int, list[Piece]], sources: list[Source]) -> Iterator[Arrival]:
    """The n-th brings the n-th piece of each region."""
    for turn in range(max(map(len, regions.values()), default=0)):
        arrival = Arrival(first.file, first.key, afresh=False, progress=first.progress) if turn else first
        for number, own in regions.items():
            for piece in own[turn : turn + 1]:
                arrival.earlier[number] = record = piece.load()
                name = sources[number].name if sources else _own_name(record, first.file)
                arrival.rows.append(Rows(number, piece.origin.start, _spectra(record, name)))
        yield arrival


def _own_name(record: Record, file: str) -> str:
    """A series of unnamed regions is called after their folder."""
    is_folders = "files" in record.metadata and record.info["name"] in (
        "series",
        Path(record.metadata["file"]).name,
    )
    return Path(file).stem if is_folders else record.info["name"]


def _spectra(record: Record, name: str) -> Spectra:
    coords = {key: torch.from_numpy(values) for key, values in record.coords.items()}
    x, y = torch.from_numpy(record.shared["x"]), torch.from_numpy(record.rows["y"])
    return Spectra(x, y, name, record.info["axis"], coords, dict(record.metadata))
