"""Fitting spectra as they arrive: in a folder, in an HDF5 file in SWMR mode, or from bluesky."""

from torchspec.live.bluesky import FitCallback

__all__ = ["FitCallback"]
