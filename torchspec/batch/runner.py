"""A run from its inputs to its output files, which the same job continues after any interruption."""

import hashlib
import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchspec.batch import chunks, inputs, protection
from torchspec.batch.ahead import JoinAhead
from torchspec.batch.collecting import Batch, Collector
from torchspec.batch.devices import Team, team_for
from torchspec.batch.digest import spread
from torchspec.batch.exports import CurveFiles
from torchspec.batch.folder import (
    CURVES,
    MODELS,
    PEAKS,
    REPORT,
    SPECTRA,
    Folder,
    Manifest,
    difference,
    digest_of,
)
from torchspec.batch.inputs import Source
from torchspec.batch.job import Job, Outcome, Remark, RunError
from torchspec.batch.outputs import Observer, Reporter, wants_tables, write_outputs
from torchspec.batch.work import Work, keywords_of, read_rows
from torchspec.errors import InputError
from torchspec.export.curves import format_named
from torchspec.io import store
from torchspec.io.atomic import replacing
from torchspec.io.parts import read_head, read_part
from torchspec.io.records import plain
from torchspec.version import __version__

Progress = Callable[[int, int], None]  # spectra done, and their total
_CHECKED_ROWS = 8


def run(
    job: Job, report: Reporter, observers: tuple[Observer, ...] = (), progress: Progress | None = None
) -> Outcome | None:
    """Does the job, or what is left of it. On a cluster, all but the first process return None."""
    team = team_for(job)
    if not team.leads:
        team.follow()
        return None
    try:
        return _Run(job, team, report, observers, progress).lead()
    finally:
        team.dismiss()


def _linked_digest(source: Source) -> str:
    """Of a few rows. An HDF5 file can link to spectra in other files, which its own digest misses."""
    rows = spread(len(source), _CHECKED_ROWS).tolist()
    values = b"".join(read_rows(source, row, row + 1, []).y.numpy().tobytes() for row in rows)
    return hashlib.sha256(values).hexdigest()


def _identity(job: Job, files: list[Path], sources: list[Source]) -> dict[str, Any]:
    """All that the results depend on. Files count by name and content, so a run can be moved."""
    settings = job.keywords | job.read_options | {"region": job.regions, "chunk_size": job.chunk_size}
    settings |= {"sensitivity": job.sensitivity, "charge_reference": job.charge_reference}
    settings |= {name: digest_of(path) for name, path in job.setting_files.items()}
    if "model" in job.setting_files:
        from torchspec.model.model_file import load_table

        # As read, with the templates that it names.
        table = json.dumps(load_table(job.keywords["model"]), default=plain)
        settings["model"] = hashlib.sha256(table.encode()).hexdigest()
    digests = [(path.name, digest_of(path)) for path in files]
    digests += [(Path(source.file).name, _linked_digest(source)) for source in sources if source.stamp]
    identity = {"command": job.method, "version": __version__, "settings": settings, "inputs": digests}
    return json.loads(json.dumps(identity, default=plain), parse_constant=str)


class _Run:
    def __init__(
        self,
        job: Job,
        team: Team,
        report: Reporter,
        observers: tuple[Observer, ...],
        progress: Progress | None,
    ) -> None:
        self.job, self.team, self.report, self.observers = job, team, report, list(observers)
        self.progress = progress or (lambda done, total: None)
        self.folder, self.outcome = Folder(job.output), Outcome()
        self.board: Any = None
        self.ahead: JoinAhead | None = None

    def lead(self) -> Outcome:
        job, outcome = self.job, self.outcome
        if job.curves:
            format_named(job.curves)
        files = inputs.find_files(job.inputs, outcome, protection.own_files(job))
        protection.check_inputs(job, files)
        protection.check_folder(job)
        sources = inputs.choose(inputs.open_sources(files, job.read_options, outcome), job.regions, outcome)
        if not sources:
            return outcome
        identity = _identity(job, files, sources)
        if job.keywords.get("series"):
            from torchspec.batch.series import as_series

            sources = as_series(sources, outcome)
        if job.sensitivity or job.charge_reference:
            from torchspec.batch.analysis import check_names

            check_names(job, sources)
        self.sources = sources
        with self.folder.locked():
            try:
                self._in_folder(identity)
            finally:
                if self.ahead:
                    self.ahead.cancel()
                if self.board:
                    self.board.close()
        return outcome

    def _in_folder(self, identity: dict[str, Any]) -> None:
        job, folder = self.job, self.folder
        stored, manifest = folder.stored_run() or {}, folder.manifest()
        same = stored.get("identity") == identity
        if manifest and stored.get("complete") and stored["token"] == manifest.token:
            folder.drop_parts()  # a kill came between the last two steps
            manifest = None
        if manifest and manifest.identity == identity:
            folder.drop_scratch()
            return self._compute(manifest, is_new=False)
        if same and stored.get("complete") and not job.overwrite:
            return self._revisit(stored)
        earlier = stored.get("identity")
        # A run that wrote no result has nothing to lose.
        if manifest and not earlier and any(folder.parts.glob(f"{manifest.token}-*")):
            earlier = manifest.identity
        if not job.overwrite and not same and (earlier or folder.foreign_files()):
            held = f"another run: {difference(earlier, identity)}" if earlier else folder.foreign_files()[0]
            raise InputError(
                f"{folder.path} already holds {held}. Choose another folder, or add --overwrite."
            )
        self._compute(self._plan(identity), is_new=True)

    def _plan(self, identity: dict[str, Any]) -> Manifest:
        sizes, cut = [len(source) for source in self.sources], chunks.cut(self.job, self.sources)
        manifest = Manifest(identity, sizes, cut, token=uuid.uuid4().hex[:12])
        long = dict.fromkeys(source for chunk in cut for source, start, _ in chunk if start)
        if self.job.keywords.get("series") and long:
            from torchspec.batch.series import components_of

            keywords = keywords_of(self.job, self.job.device)
            for number in long:
                try:
                    manifest.components[str(number)] = components_of(self.sources[number], keywords)
                except InputError as error:
                    manifest.components[str(number)] = {"error": str(error)}
        return manifest

    def _compute(self, manifest: Manifest, is_new: bool) -> None:
        job, folder, outcome = self.job, self.folder, self.outcome
        sizes = [sum(stop - start for _, start, stop in chunk) for chunk in manifest.chunks]
        if is_new:
            folder.begin(manifest)
        waiting = {}
        for number in range(len(sizes)):
            part = folder.part(manifest, number)
            # A failure may have been the machine's, such as a missing device, so it is tried again.
            if part is None or "error" in part.facts or any(part.facts["lost"]):
                folder.part_path(manifest, number).unlink(missing_ok=True)
                waiting[folder.part_path(manifest, number).name] = number
        total = sum(sizes)
        done = outcome.resumed = total - sum(sizes[number] for number in waiting.values())
        claimed = False
        if job.log_dir:
            from torchspec.batch.tensorboard import Board

            self.board = Board(job, manifest.token, done)
            self.observers.append(self.board)

        def tick(chunk: int | None = None) -> None:
            nonlocal done, claimed
            names = os.listdir(folder.parts) if chunk is None else [folder.part_path(manifest, chunk).name]
            for name in sorted(name for name in names if name in waiting):
                if not claimed and "error" not in read_head(folder.parts / name)[0]:
                    folder.claim(manifest)  # only now, so that a mistyped setting costs no older results
                    claimed = True
                done += sizes[waiting.pop(name)]
                if self.board:
                    self.board.add_chunk(read_part(folder.parts / name).records, done)
                self.progress(done, total)

        if len(self.sources) == 1 and len(sizes) > 1 and not (job.sensitivity or job.charge_reference):
            self.ahead = JoinAhead(folder, manifest, self.sources[0])
            self.ahead.start()
        self.progress(done, total)
        try:
            self.team.run(Work(job, self.sources, manifest, list(waiting.values())), tick)
        except InputError:
            if not done:
                folder.drop_parts()
            raise
        if waiting:
            raise RunError(f"{len(waiting)} chunks are missing from {folder.parts}. Do all nodes share it?")
        self._finish(manifest)

    def _finish(self, manifest: Manifest) -> None:
        folder, outcome = self.folder, self.outcome
        collector = Collector(self.job, folder, manifest, self.sources, outcome)
        if self.ahead:
            self.ahead.join()
        joined = self.ahead.path if self.ahead and self.ahead.succeeded else None
        if outcome.spectra:
            folder.claim(manifest)
            # The store comes last: once it says that the run is complete, every other file is there.
            with (
                replacing(folder.results, scratch_folder=folder.parts) as path,
                store.creating(joined.replace(path) if joined else path, begun=bool(joined)) as file,
            ):
                batches, to_fill = collector.batches(), None if joined else file
                write_outputs(self.job, folder, batches, outcome, self.report, self.observers, to_fill)
                run = {"identity": manifest.identity, "token": manifest.token, "spectra": outcome.spectra}
                run |= {name: getattr(outcome, name) for name in ("failures", "skipped", "notes")}
                store.write_run(file, run | {"complete": collector.is_complete})
            outcome.written.append(folder.results)
        if collector.is_complete:
            folder.drop_parts()

    def _revisit(self, stored: dict[str, Any]) -> None:
        """Of a finished run, writes only those files that are wanted and missing."""
        job, folder, outcome = self.job, self.folder, self.outcome
        outcome.was_finished, outcome.spectra = True, stored["spectra"]
        outcome.failures, outcome.skipped, outcome.notes = (
            [Remark(*remark) for remark in stored[name]] for name in ("failures", "skipped", "notes")
        )
        wanted = [
            REPORT,
            *[PEAKS, SPECTRA] * wants_tables(job, outcome.spectra),
            *[MODELS] * job.write_models,
        ]
        missing = [name for name in wanted if not (folder.path / name).exists()]
        if job.curves and not CurveFiles.are_complete(folder, job.curves):
            missing.append(CURVES)
        if missing:
            folder.parts.mkdir(exist_ok=True)
            try:
                batches = map(Batch.of, store.load(folder.results))
                write_outputs(job, folder, batches, outcome, self.report, (), only=missing)
            finally:
                folder.drop_parts()
