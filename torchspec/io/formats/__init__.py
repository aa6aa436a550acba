"""One module per file format. Each has `read(source)`, which gives its blocks."""

import importlib.util
from types import ModuleType

_FOLDERS = ("arrays", "electrons", "optical", "tables")


def module_of(name: str) -> ModuleType:
    """The module of that format, from whichever folder holds it."""
    paths = (f"{__name__}.{folder}.{name}" for folder in _FOLDERS)
    return importlib.import_module(next(filter(importlib.util.find_spec, paths)))
