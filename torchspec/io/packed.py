"""Compressed files and zip archives, unpacked within the limits."""

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator

from torchspec.io import limits
from torchspec.io.source import Source, refusing

_OPENERS = {b"\x1f\x8b\x08": gzip.open, b"BZh91AY&SY": bz2.open, b"\xfd7zXZ\0": lzma.open}


def decompressed(source: Source, head: bytes) -> bytes | None:
    """The content of a gzip, bzip2 or xz file, or None for any other."""
    for mark, opener in _OPENERS.items():
        if head.startswith(mark):
            with refusing("offset 0: the compressed file"), opener(source.path, "rb") as file:  # type: ignore[operator]
                content = io.BytesIO()
                while content.tell() <= limits.MAX_TEXT_BYTES and (piece := file.read(2**20)):
                    content.write(piece)
            limits.check_count(content.tell(), limits.MAX_TEXT_BYTES, "the unpacked size in bytes")
            return content.getvalue()
    return None


@contextlib.contextmanager
def archive_of(source: Source, what: str, limit: int) -> Iterator[zipfile.ZipFile]:
    with refusing(what), zipfile.ZipFile(io.BytesIO(source.content())) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.check_count(unpacked, limit, f"the unpacked size of {what} in bytes")
        yield archive
