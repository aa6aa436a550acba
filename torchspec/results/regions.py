"""The fitted regions of a sample, by name."""

from collections.abc import Mapping, Sequence

from torchspec.errors import InputError, unknown
from torchspec.results.fit_result import FitResult

Results = Sequence[FitResult] | Mapping[str, FitResult]


def named_regions(results: Results) -> list[tuple[str, FitResult]]:
    parts = list(results.values()) if isinstance(results, Mapping) else results
    if not isinstance(parts, list | tuple) or not parts or not all(isinstance(p, FitResult) for p in parts):
        raise InputError("results must be a list of fit results, one for each region, or a dict of them.")
    names = list(results) if isinstance(results, Mapping) else [part.name for part in parts]
    return list(zip(names, parts, strict=True))


def only_region(regions: list[tuple[str, FitResult]], name: str) -> FitResult:
    found = [result for label, result in regions if label == name]
    if not found:
        raise unknown("region", name, [label for label, _ in regions])
    if len(found) > 1:
        raise InputError(f"{len(found)} results are named {name!r}. Give a dict with a name for each.")
    return found[0]
