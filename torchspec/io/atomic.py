"""Writing a file so that nobody ever sees half of it."""

import contextlib
import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torchspec.errors import InputError


def check_not_input(path: str | os.PathLike[str], metadata: Mapping[str, Any]) -> None:
    """Refuses a `path` that is, by any name or link, a file which these spectra were read from."""
    for file in {metadata.get("file"), *metadata.get("files", ())} if os.path.isfile(path) else ():
        if isinstance(file, str) and os.path.isfile(file) and os.path.samefile(path, file):
            raise InputError(
                f"{path} holds the measured spectra, and is never replaced. Choose another name."
            )


@contextlib.contextmanager
def replacing(
    path: str | os.PathLike[str], *, overwrite: bool = True, scratch_folder: Path | None = None
) -> Iterator[Path]:
    """Yields a scratch path that becomes `path` on success."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass overwrite=True.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    scratch = (scratch_folder or path.parent) / f".{path.name[:40]}.{uuid.uuid4().hex[:8]}.part"
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
