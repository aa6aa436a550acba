"""The HTML report: one file to explore, which needs no network."""

from torchspec.report.page import write

__all__ = ["write"]
