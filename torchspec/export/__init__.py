"""Data, fit, background and peaks as curves, for other programs to draw."""

from torchspec.export.curves import FORMATS, curve_table, save_curves

__all__ = ["FORMATS", "curve_table", "save_curves"]
