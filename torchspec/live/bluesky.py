"""A bluesky callback that fits a detector's frames as they are emitted."""

import contextlib
import os
import queue
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchspec.batch import protection
from torchspec.batch.folder import Folder
from torchspec.batch.job import Job, grouped
from torchspec.batch.methods import from_record
from torchspec.errors import InputError, check_choice
from torchspec.fitting import FitResult
from torchspec.fitting.settings import Settings
from torchspec.io import store
from torchspec.io.parts import Part
from torchspec.io.records import Record, join
from torchspec.live.arrivals import Arrival, Fitting, Rows
from torchspec.live.finishing import finish
from torchspec.live.journal import with_all_coords
from torchspec.live.session import Session
from torchspec.spectra import AXES, Spectra

Document = dict[str, Any]


class FitCallback:
    """Fits the frames of one detector while bluesky's `RunEngine` emits them.

    The fits run on a thread of their own, so a scan does not wait for them until its end. A fault becomes a
    warning, and never stops the scan.

    Args:
        field: The key of the frames in the events. A frame is one spectrum (N,), or several (M, N).
        x: The axis (N,), or its key in the events or in a device's configuration.
        name: Of the region, such as "Au 4f". By default the `field`.
        axis: "binding", "kinetic", "shift" or "wavelength".
        stream: The stream of events to follow.
        output: A folder. Each run gets one inside it, with the tables and the report of `torchspec fit`.
        log_dir: With `output`, a folder for TensorBoard's logs.
        on_result: Called, on the fitting thread, with the `FitResult` of each new frame or few frames.
        **keywords: Those of `ts.fit`.

    Attributes:
        latest: The result of the latest frames, or None.
        result: That of all frames of the last finished run, with the events' scalars as coordinates.
        folder: Where that run was written.

    >>> import numpy as np
    >>> from bluesky import RunEngine, plans
    >>> from ophyd.sim import SynSignal
    >>> energy, rng = np.linspace(280, 290, 101), np.random.default_rng(0)
    >>> analyser = SynSignal(lambda: rng.poisson(100 + 900 * np.exp(-((energy - 285) ** 2))), name="analyser")
    >>> fits = FitCallback("analyser", x=energy)
    >>> _ = RunEngine(context_managers=[])(plans.count([analyser], 3), fits)
    >>> fits.result.n_peaks.tolist()
    [1, 1, 1]
    """

    def __init__(
        self,
        field: str,
        x: Any,
        *,
        name: str = "",
        axis: str = "binding",
        stream: str = "primary",
        output: str | os.PathLike[str] | None = None,
        log_dir: str | os.PathLike[str] | None = None,
        on_result: Callable[[FitResult], None] | None = None,
        **keywords: Any,
    ) -> None:
        check_choice("axis", axis, AXES)
        Settings.of(keywords)
        if log_dir is not None and output is None:
            raise InputError("log_dir needs an output folder.")
        self._field, self._x, self._name, self._axis, self._stream = field, x, name or field, axis, stream
        self._output, self._log_dir, self._on_result = output, log_dir, on_result
        self._keywords = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in keywords.items()}
        self.latest: FitResult | None = None
        self.result: FitResult | None = None
        self.folder: Path | None = None
        self._thread: threading.Thread | None = None
        self._faults: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._frames: queue.SimpleQueue[Spectra | None] = queue.SimpleQueue()
        self._axes: dict[str, Any] = {}  # by descriptor: the axis, unless it comes with each event
        self._said: set[str] = set()
        self._grid: torch.Tensor | None = None

    def __call__(self, name: str, document: Document) -> None:
        try:
            self._take(name, document)
        except (InputError, KeyError) as error:
            self._faults.put(f"A frame is not fitted: {'there is no ' * isinstance(error, KeyError)}{error}")
        while not self._faults.empty():
            if (text := self._faults.get()) not in self._said:
                self._said.add(text)
                warnings.warn(text, stacklevel=2)

    def _take(self, name: str, document: Document) -> None:
        if name in ("start", "stop") and self._thread:
            self._frames.put(None)
            self._thread.join()
            if self._grid is None:
                self._faults.put(f"No event of the stream {self._stream!r} held a frame of {self._field!r}.")
            self._thread = None
        if name == "start":
            self._axes, self._said, self._grid, self._frames = {}, set(), None, queue.SimpleQueue()
            self.latest = self.result = None
            run = re.sub(r"[^\w-]", "_", f"scan{document.get('scan_id', '')}-{document['uid'][:8]}")
            self._thread = threading.Thread(target=self._follow, args=(run,), daemon=True)
            self._thread.start()
        elif name == "descriptor" and document.get("name", "primary") == self._stream:
            devices = document.get("configuration", {}).values()
            settings = {key: value for device in devices for key, value in device.get("data", {}).items()}
            if self._field in document["data_keys"]:
                self._axes[document["uid"]] = settings.get(self._x) if isinstance(self._x, str) else self._x
        elif name == "event" and document["descriptor"] in self._axes:
            self._add(document["descriptor"], document["data"], document["time"])
        elif name == "event_page" and document["descriptor"] in self._axes:
            for row, time in enumerate(document["time"]):
                self._add(document["descriptor"], {key: v[row] for key, v in document["data"].items()}, time)

    def _add(self, descriptor: str, data: Document, time: float) -> None:
        if isinstance(data[self._field], str):
            raise InputError("the detector writes its frames to a file. Use torchspec fit --watch on that.")
        x = data[self._x] if self._axes[descriptor] is None else self._axes[descriptor]
        frame = Spectra(x, data[self._field])
        if self._grid is not None and not torch.equal(frame.x, self._grid):
            raise InputError("its axis differs from that of the run's first frame.")
        self._grid = frame.x.clone()
        scalars = {key: v for key, v in data.items() if isinstance(v, int | float | np.number)} | {
            "time": time
        }
        coords = {key: torch.full((len(frame),), float(v), dtype=torch.float64) for key, v in scalars.items()}
        # A copy, since a detector may fill the same array again.
        self._frames.put(Spectra(self._grid, frame.y.clone(), self._name, self._axis, coords))

    def _arrivals(self, run: str) -> Iterator[Arrival]:
        """All the frames that have come since the last fit, at once."""
        done = 0
        while True:
            waiting = [self._frames.get()]
            while not self._frames.empty():
                waiting.append(self._frames.get())
            frames = [frame for frame in waiting if frame is not None]
            if frames:
                names = [key for key in frames[0].coords if all(key in frame.coords for frame in frames)]
                coords = {key: torch.cat([frame.coords[key] for frame in frames]) for key in names}
                y = torch.cat([frame.y for frame in frames])
                spectra = replace(frames[0], y=y, coords=coords, metadata={"file": run})
                yield Arrival(run, run, afresh=not done, rows=[Rows(0, done, spectra)])
                done += len(spectra)
            if waiting[-1] is None:
                return

    def _follow(self, run: str) -> None:
        try:
            job = Job("fit", [], Path(self._output or "", run), self._keywords)
            records = self._in_memory(job, run) if self._output is None else self._in_folder(job, run)
            self.result = from_record(join(with_all_coords(records))) if records else None
        except Exception as error:  # nothing may reach the RunEngine, which would abort the scan
            self._faults.put(f"The fits of this run have stopped: {error}")

    def _in_memory(self, job: Job, run: str) -> list[Record]:
        fitting, records = Fitting(job), dict[int, list[Record]]()
        for new in self._arrivals(run):
            for arrival, part in fitting.parts([new]):
                records[arrival.rows[0].start] = list(part.records)
                if arrival is new:
                    self._announce(arrival, part)
        return [record for own in records.values() for record in own]

    def _in_folder(self, job: Job, run: str) -> list[Record]:
        job.log_dir = None if self._log_dir is None else Path(self._log_dir, run)
        self.folder, folder = job.output, Folder(job.output)
        protection.check_folder(job)
        with folder.locked():
            with contextlib.closing(Session(job, "", self._announce)) as session:
                if session.earlier:
                    raise InputError(f"{job.output} already holds the fits of this run.")
                for arrival in self._arrivals(run):
                    session.add([arrival])
            return store.load(folder.results) if finish(job, session.manifest, "").spectra else []

    def _announce(self, arrival: Arrival, part: Part) -> None:
        for _, text in grouped([*part.facts["failures"], *part.facts["notes"]]):
            self._faults.put(text)
        for record in part.records:
            self.latest = result = from_record(record)
            if self._on_result:
                try:
                    self._on_result(result)
                except Exception as error:
                    self._faults.put(f"on_result failed: {error!r}")
