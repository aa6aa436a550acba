"""Limits on what a file may hold or claim. They lie well above real files."""

from torchspec.errors import InputError

MAX_TEXT_BYTES = 500_000_000
MAX_BINARY_BYTES = 4_000_000_000  # formats that are read whole
MAX_POINTS = 10_000_000  # in one spectrum
MAX_BLOCKS = 1_000_000  # blocks, regions or datasets in one file
MAX_WAVES = 10_000  # in an Igor file, where each is compared with the others
MAX_SPECTRA = 200_000_000  # in one region that is read in chunks
MAX_VALUES = 1_000_000_000  # in memory at once


def check_count(count: int, limit: int, what: str) -> None:
    if not 0 <= count <= limit:
        raise InputError(f"{what} is {count:,}; it must be between 0 and {limit:,}.")
