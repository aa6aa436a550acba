"""Fitted parameters and their errors as the result's per-peak fields, in the caller's units."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.fitting.errors.covariance import Errors
from torchspec.model.description import EXTRA
from torchspec.nn.model import SpectrumModel
from torchspec.results.fields import CORE
from torchspec.spectra import Frame


def peak_fields(
    model: SpectrumModel,
    x: Tensor,
    parameters: Tensor,
    errors: Errors,
    at_bound: Tensor,
    no_error: Tensor,
    frame: Frame,
    scale: Tensor,
    offset: Tensor,
) -> dict[str, Tensor]:
    """Fields (B, K) in the model's order, and the working parameters from which curves are drawn."""
    full, scale = model.expand(x, parameters), scale[:, None]
    std = errors.std.masked_fill(no_error, math.nan)
    width = abs(frame.scale)
    longest = 3 + max((len(shape.extras) for shape in model.shapes), default=0)
    runs = []
    for first, stop in model.runs:
        shape = model.shapes[first]
        values, stds, flags = (model.run_parameters(v, first, stop) for v in (full, std, at_bound))
        height, own = values[0] * scale, values[1:]
        run = {
            "position": frame.to_caller(own[0]),
            "position_std": stds[1] * width,
            "height": height,
            "height_std": stds[0] * scale,
            "fwhm": shape.full_width(x, *own) * width,
            "fwhm_std": stds[2] * width,
            "area": height * shape.unit_area(x, *own) * width,
            "mixing": torch.full_like(
                height, getattr(shape, "mixing", math.nan) if not shape.extras else math.nan
            ),
            "peak_parameters": pad(
                torch.stack([height, *own], -1), (0, longest - len(values)), value=math.nan
            ),
        }
        run["mixing_std"] = run["mixing"] * 0
        for slot, extra in enumerate(shape.extras, EXTRA):
            run[extra.name], run[f"{extra.name}_std"] = values[slot], stds[slot]
        # One bit a parameter, in the order of `peak_parameters`.
        run["bound_bits"] = sum(flag.long() << slot for slot, flag in enumerate(flags))  # type: ignore[assignment]
        runs.append(run)

    fields = _side_by_side(runs, full)
    covariance = errors.area_covariance * (scale[..., None] * width).square()
    lost = fields["height_std"].isnan()
    fields["area_covariance"] = covariance
    fields["position_covariance"] = errors.position_covariance * width**2
    fields["area_std"] = covariance.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt().masked_fill(lost, math.nan)

    background = model.background
    units = torch.where(x.new_tensor([p.scales_with_y for p in background.coefficients]).bool(), scale, 1.0)
    shift = offset[:, None] * (torch.arange(units.shape[1], device=x.device) == 0)
    fields["background_parameters"] = model.coefficients(full) * units + shift
    return fields


def _side_by_side(runs: list[dict[str, Tensor]], full: Tensor) -> dict[str, Tensor]:
    if len(runs) == 1:
        return runs[0]
    if not runs:
        empty = full[:, :0]
        fields = {name + suffix: empty for name in CORE for suffix in ("", "_std")}
        return fields | {"peak_parameters": empty[..., None], "bound_bits": empty.long()}
    names = dict.fromkeys(name for run in runs for name in run)
    return {
        name: torch.cat([run.get(name, torch.full_like(run["height"], math.nan)) for run in runs], 1)
        for name in names
    }


def sort_by_position(fields: dict[str, Tensor], peaks_per_line: int) -> None:
    """Sorts the peaks in place. A line of `peaks_per_line` peaks moves as one."""
    position = fields["position"][:, ::peaks_per_line]
    if bool((position.diff() >= 0).all()):
        return
    lines = position.argsort(dim=-1, stable=True)
    order = (lines[..., None] * peaks_per_line + torch.arange(peaks_per_line, device=lines.device)).flatten(1)
    rows = torch.arange(len(order), device=order.device)[:, None]
    for name, values in fields.items():
        if name.endswith("_covariance"):
            fields[name] = values[rows[..., None], order[:, :, None], order[:, None, :]]
        elif name != "background_parameters":
            fields[name] = values[rows, order]
