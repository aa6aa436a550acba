"""The fit as a layer, data sets, and the network that predicts start values."""

import importlib
from typing import Any

# Names load on first use, so that only training waits for Lightning.
_HOMES = {
    "FitLayer": "layer",
    "Peaks": "layer",
    "SimulatedSpectra": "simulation",
    "SimulatedStates": "states",
    "MeasuredSpectra": "measured",
    "StartNetwork": "network",
    "load_network": "checkpoints",
    "StartModule": "lightning_modules",
    "SimulatedDataModule": "lightning_modules",
    "train": "training",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchspec.ml.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchspec.ml' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
