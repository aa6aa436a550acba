"""Fitted parameters and their errors as the result's per-peak fields, in the caller's units."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.fitting.errors.covariance import Errors, within_peaks
from torchspec.fitting.errors.derived import derived_errors
from torchspec.likelihood.allowance import SHAPE_VARIANCE
from torchspec.likelihood.chunk import Chunk
from torchspec.model.description import EXTRA, POSITION, WIDTH
from torchspec.nn.model import SpectrumModel
from torchspec.results.fields import CORE, WITH_TOTAL
from torchspec.spectra import Frame

# A metal's far tail cannot be told from the step. A Doniach–Šunjić line has this much more area per `tail`.
_UNSEEN_TAIL = 0.2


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
        if shape.derived:
            spreads = derived_errors(
                shape, width, values, within_peaks(model, errors.covariance, first, stop)
            )
            unknown = torch.stack(stds[WIDTH:]).isnan().any(0)
            for name, value, spread in zip(
                shape.derived, shape.derive(width, *own[1:]), spreads, strict=True
            ):
                run[name], run[f"{name}_std"] = value, spread.masked_fill(unknown, math.nan)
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


def _shape_inflation(fields: dict[str, Tensor], chunk: Chunk, frame: Frame, noise_std: Tensor) -> Tensor:
    """By how much an allowance for error of shape would multiply each peak's errors, (B, K)."""
    height, position, fwhm = (fields[name].detach() for name in ("height", "position", "fwhm"))
    if height.shape[1] == 0:
        return height
    variance, weight = noise_std.square()[:, None], chunk.noise.weight
    if weight is not None:
        each = weight.pow(-2).nan_to_num(posinf=0.0)
        point = torch.searchsorted(chunk.x, frame.to_working(position).to(chunk.x)).clamp(
            max=len(chunk.x) - 1
        )
        relative = each.gather(1, point) * (chunk.n / each.sum(-1))[:, None]
        variance = variance * relative.where(relative > 0, 1.0) * chunk.noise.points_per_sample()[:, None]
    top, tallest = height.abs().max(-1, keepdim=True)
    points = fwhm.gather(1, tallest) * chunk.n[:, None] / (2 * abs(frame.scale))
    # A peak is measured where it has about this share of its height.
    return (1 + 0.7 * SHAPE_VARIANCE * points * top * height.abs() / variance).sqrt()


def total_errors(
    fields: dict[str, Tensor],
    total: Errors | None,
    model: SpectrumModel,
    chunk: Chunk,
    frame: Frame,
    noise_std: Tensor,
) -> dict[str, Tensor]:
    """The `_total` fields, from the `total` errors of a fit with an allowance, or else by scaling its own."""
    if total is None:
        factor = _shape_inflation(fields, chunk, frame, noise_std)
        found = {name: fields[f"{name}_std"] * factor for name in WITH_TOTAL}
        covariance = fields["area_covariance"] * factor[:, :, None] * factor[:, None]
    else:
        width, firsts = abs(frame.scale), chunk.index.new_tensor(model.offsets[:-1])
        covariance = total.area_covariance * (chunk.scale[:, None, None] * width).square()
        found = {
            "position": total.std[:, firsts + POSITION] * width,
            "fwhm": total.std[:, firsts + WIDTH] * width,
        }
        found["area"] = covariance.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt()
    if "tail" in fields:
        unseen = (_UNSEEN_TAIL * fields["tail"] * fields["area"]).detach().nan_to_num(0.0)
        covariance = covariance + unseen[:, :, None] * unseen[:, None]
        found["area"] = found["area"].hypot(unseen)
    stds = {f"{name}_std_total": torch.maximum(found[name], fields[f"{name}_std"]) for name in WITH_TOTAL}
    return stds | {"area_covariance_total": covariance}


def arrange_by_state(
    fields: dict[str, Tensor], peaks_per_line: int, there: Tensor | None = None
) -> dict[str, Tensor]:
    """The lines in order of position, each followed by its partner. Only peaks that are `there` stay."""
    position = fields["position"][:, ::peaks_per_line].detach()
    if there is None and bool((position.diff() >= 0).all()):
        return fields
    lines = position.argsort(dim=-1, stable=True)
    order = (lines[..., None] * peaks_per_line + torch.arange(peaks_per_line, device=lines.device)).flatten(1)
    if there is not None:
        fields = fields | {
            "n_peaks": there.sum(-1),
            "group_index": lines.argsort(-1).repeat_interleave(peaks_per_line, 1),
        }
        kept_first = (~there).gather(1, order).to(torch.uint8).argsort(dim=-1, stable=True)
        order = order.gather(1, kept_first)[:, : int(fields["n_peaks"].max())]
    rows, arranged = torch.arange(len(order), device=order.device)[:, None], {}
    absent = None if there is None or bool(there.all()) else ~there.gather(1, order)
    for name, values in fields.items():
        if "_covariance" in name:
            values = values[rows[..., None], order[:, :, None], order[:, None, :]]
            values = (
                values
                if absent is None
                else values.masked_fill(absent[:, None] | absent[..., None], math.nan)
            )
        elif name not in ("background_parameters", "n_peaks"):
            values = values[rows, order]
            if absent is not None:
                where = absent if values.ndim == 2 else absent[..., None]
                values = values.masked_fill(where, math.nan if values.is_floating_point() else 0)
        arranged[name] = values
    return arranged


def set_humps_aside(fields: dict[str, Tensor], peaks_per_line: int, humps: Tensor) -> dict[str, Tensor]:
    """The bands in order of position. The peaks that are `humps` (B, K) become part of the background."""
    if not bool(humps.any()):
        return arrange_by_state(fields, peaks_per_line)
    own = {name: fields[name] for name in ("position", "peak_parameters")}
    bands = arrange_by_state(fields, peaks_per_line, ~humps)
    del bands["group_index"]
    return bands | {"hump_parameters": arrange_by_state(own, peaks_per_line, humps)["peak_parameters"]}
