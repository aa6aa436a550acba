"""Formats for arrays of any kind: HDF5, NumPy and Igor."""
