"""A result's arrays by name, and joining those of spectra with different numbers of peaks."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.likelihood.gaussian import ORDER
from torchspec.nn.base import Shape
from torchspec.results.layout import Layout

Fields = dict[str, Tensor]  # the first dimension is the spectrum


CORE = ("position", "height", "fwhm", "mixing", "area")
WITH_TOTAL = ("position", "fwhm", "area")  # these also have a total error


def quantities(shapes: list[Shape]) -> list[str]:
    """The names of what is reported for each peak."""
    extras = [extra.name for shape in shapes for extra in shape.extras]
    return list(dict.fromkeys([*CORE, *extras, *(name for shape in shapes for name in shape.derived)]))


def blank_fields(layout: Layout, status: Tensor) -> Fields:
    """The fields of spectra that were not fitted."""
    size, peaks = len(status), len(layout.names or ())

    def missing(*shape: int) -> Tensor:
        return torch.full((size, *shape), math.nan, dtype=torch.float64, device=status.device)

    fields = {name + end: missing(peaks) for name in quantities(list(layout.shapes)) for end in ("", "_std")}
    fields |= {f"{name}_std_total": missing(peaks) for name in WITH_TOTAL}
    if layout.by_state:
        fields |= {name: status.new_zeros(size, peaks) for name in ("group_index", "line_kind")}
        fields |= {name: torch.zeros_like(status) for name in ("level_code", "level_origin", "allowed_for")}
    fields |= {name: missing() for name in ("bic", "aic", "reduced_chi2", "noise_std")}
    fields |= {name: torch.zeros_like(status) for name in ("n_peaks", "n_points", "n_parameters")}
    fields |= {name: torch.full_like(status, -1) for name in ("noise_kind", "background_kind", "runner_up")}
    return fields | {
        "status": status,
        "flag_bits": 1 << status,
        "bound_bits": status.new_zeros(size, peaks),
        "peak_parameters": missing(peaks, 3 + max(len(shape.extras) for shape in layout.shapes)),
        "background_parameters": missing(len(layout.background.coefficients)),
        "area_covariance": missing(peaks, peaks),
        "area_covariance_total": missing(peaks, peaks),
        "position_covariance": missing(peaks, peaks),
        "noise_correlation": missing(ORDER),
        "criterion_by_count": missing(1),
        "rejection_by_count": status.new_zeros(size, 1),
    }


def concatenate(parts: Sequence[Fields]) -> Fields:
    """The parts one after another, padded with NaN (integers with zero). They are emptied, for memory."""
    if len(parts) == 1:
        return parts[0]
    sizes, joined = [len(part["status"]) for part in parts], {}
    for name in dict.fromkeys(name for part in parts for name in part):
        pieces = [part.pop(name, None) for part in parts]
        present = [piece for piece in pieces if piece is not None]
        shape = [max(lengths) for lengths in zip(*(piece.shape[1:] for piece in present), strict=True)]
        filler = math.nan if present[0].is_floating_point() else 0
        padded = []
        for piece, size in zip(pieces, sizes, strict=True):
            piece = present[0].new_full((size, *shape), filler) if piece is None else piece
            lacking = [wanted - has for wanted, has in zip(shape, piece.shape[1:], strict=True)]
            widths = [width for lack in reversed(lacking) for width in (0, lack)]
            padded.append(pad(piece, widths, value=filler) if any(lacking) else piece)
        joined[name] = torch.cat(padded)
    return joined


def gather(parts: Sequence[tuple[Tensor, Fields]]) -> Fields:
    """Joins parts, each with the ascending rows that it holds, in the order of the rows."""
    joined = concatenate([fields for _, fields in parts])
    if len(parts) == 1:
        return joined
    order = torch.cat([rows for rows, _ in parts]).argsort()
    return {name: values[order] for name, values in joined.items()}
