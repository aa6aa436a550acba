"""Reads the tables in `data/`. Each names its sources in its first lines."""

import csv
from importlib.resources import files


def read_table(name: str) -> list[dict[str, str]]:
    text = files("torchspec.chemistry").joinpath("data", f"{name}.csv").read_text("utf-8")
    return list(csv.DictReader(line for line in text.splitlines() if not line.startswith("#")))
