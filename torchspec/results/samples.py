"""Tells which spectra of a file's regions were measured on the same sample."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

# Coordinates that all regions of one step of a profile share.
_STEP = re.compile(r"sputter|etch|depth|angle", re.IGNORECASE)
# What some exports add to a sample's name for each block.
_BLOCK_NUMBER = re.compile(r"^cycle \d+: *|:? *block no\.? *\d+$", re.IGNORECASE)


class Batch(Protocol):
    name: str
    coords: dict[str, Tensor]
    metadata: dict[str, Any]

    def __len__(self) -> int: ...


class Sample(NamedTuple):
    label: str
    step: tuple[tuple[str, float], ...]  # its coordinates in a profile
    repeat: int  # how many earlier samples have the same label and step


def samples_of(batches: Sequence[Batch]) -> dict[Sample, dict[int, int]]:
    """For each sample, its row in each batch that measured it."""
    labels = [_labels(batch) for batch in batches]
    # Labels that no two regions share are columns' headers, and no samples' names.
    owners = Counter(label for own in labels for label in set(own))
    by_label = len({batch.name for batch in batches}) == 1 or any(
        label and n > 1 for label, n in owners.items()
    )
    steps = [{name for name in batch.coords if _STEP.search(name)} for batch in batches]
    shared = sorted(set.intersection(*filter(None, steps))) if any(steps) else []
    found: dict[Sample, dict[int, int]] = {}
    seen: Counter[tuple[Any, ...]] = Counter()
    for index, batch in enumerate(batches):
        coords = {name: batch.coords[name].tolist() for name in shared if name in batch.coords}
        for row in range(len(batch)):
            key = (
                labels[index][row] if by_label else "",
                tuple((n, round(v[row], 6)) for n, v in coords.items()),
            )
            found.setdefault(Sample(*key, seen[batch.name, *key]), {})[index] = row
            seen[batch.name, *key] += 1
    return found


def sample_names(samples: Sequence[Sample]) -> Mapping[Sample, str]:
    """The label, with a number from 0 where several samples have it."""
    count, seen, names = Counter(sample.label for sample in samples), Counter[str](), {}
    for sample in samples:
        label = sample.label
        names[sample] = label if label and count[label] == 1 else f"{label} {seen[label]}".strip()
        seen[label] += 1
    return names


def _labels(batch: Batch) -> list[str]:
    labels = batch.metadata.get("labels") or [""] * len(batch)
    return [_BLOCK_NUMBER.sub("", str(label)).strip() for label in labels]
