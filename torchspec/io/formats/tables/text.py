"""Delimited text, which includes Horiba's and Renishaw's exports."""

import re

from torchspec.errors import InputError
from torchspec.io.formats.tables.cells import rows_of
from torchspec.io.formats.tables.layout import blocks_of
from torchspec.io.options import spelled
from torchspec.io.source import Block, Source


def read(source: Source) -> list[Block]:
    text = re.sub(r"(?<=[A-Za-z])\0+", "", source.text())  # fixed-width exports pad names with NUL
    if found := re.search(r"[\x00-\x08\x0e-\x19]", text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"line {line}: bytes that are not text. The file is damaged, is in a format that TorchSpec "
            f"does not read, or needs an {spelled('encoding')}."
        )
    return blocks_of(rows_of(text, source.options), source.options)
