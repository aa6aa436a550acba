"""Which files are there, and which of them have changed and come to rest."""

import glob
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from torchspec.batch.folder import CURVES, FILES, MODELS, PARTS
from torchspec.batch.inputs import is_clutter, natural_order
from torchspec.batch.job import Job

Stamp = tuple[int, int]  # a file's size, and the time of its last change
_TAIL = 100_000  # bytes
# What programs call a file while they write it, to rename it when it is whole.
_UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".crdownload", ".filepart", ".lock", ".swp", "~")


def ends_in_mid_line(path: str) -> bool:
    """Whether the last line of a text lacks its line break, and is shorter than all those just before it."""
    with open(path, "rb") as file:
        file.seek(max(os.path.getsize(path) - _TAIL, 0))
        tail = file.read()
    lines = tail.splitlines()[1:][-20:]
    return len(lines) > 1 and tail[-1:] not in b"\r\n" and len(lines[-1]) < min(map(len, lines[:-1]))


class Files:
    """It looks rather than listens, since a network drive does not announce what other machines write."""

    def __init__(self, job: Job) -> None:
        self._inputs = job.inputs
        own = [*(job.output / name for name in FILES), *job.setting_files.values()]
        self._own = {os.path.realpath(path) for path in own}
        homes = [*(job.output / name for name in (PARTS, MODELS, CURVES)), *filter(None, [job.log_dir])]
        watched = {os.path.realpath(text) for text in job.inputs}
        self._own_folders = {os.path.realpath(path) for path in homes} - watched
        self._stamps: dict[str, Stamp] = {}
        self.changed: dict[str, float] = {}  # when each file that is still to be dealt with last changed

    def _paths(self) -> Iterator[str]:
        for text in self._inputs:
            try:
                if os.path.isdir(text):
                    yield from (os.path.join(text, name) for name in os.listdir(text))
                else:
                    yield from [text] if os.path.exists(text) else glob.iglob(text, recursive=True)
            except OSError:
                continue  # a drive that is away for a moment

    def look(self, now: float) -> None:
        for path in self._paths():
            try:
                status = os.stat(path)
            except OSError:
                continue
            stamp = status.st_size, status.st_mtime_ns
            if self._stamps.get(path) != stamp:
                self._stamps[path] = stamp
                if stat.S_ISREG(status.st_mode) and self._is_input(path):
                    self.changed[path] = now

    def _is_input(self, path: str) -> bool:
        name, real = os.path.basename(path), os.path.realpath(path)
        if (
            real in self._own
            or os.path.dirname(real) in self._own_folders
            or name.startswith("events.out.tf")
        ):
            return False
        return path in self._inputs or not (is_clutter(name) or name.lower().endswith(_UNFINISHED))

    def pending(self) -> list[str]:
        return sorted(self.changed, key=lambda path: natural_order(Path(path)))
