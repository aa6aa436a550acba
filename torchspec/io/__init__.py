"""Reading spectra, and writing results."""

import importlib
from typing import TYPE_CHECKING, Any

from torchspec.io.options import READ_OPTIONS

if TYPE_CHECKING:
    from torchspec.io.region import Region
    from torchspec.io.registry import UnreadWarning, open_regions, read, register_reader

# Names load on first use, so that the command can list its flags without importing torch.
_HOMES = {"Region": "region"} | dict.fromkeys(
    ("UnreadWarning", "open_regions", "read", "register_reader"), "registry"
)

__all__ = ["READ_OPTIONS", "Region", "UnreadWarning", "open_regions", "read", "register_reader"]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchspec.io.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchspec.io' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
