"""Delimited text and workbooks, and finding the spectra in their tables."""
