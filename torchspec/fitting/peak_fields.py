"""Fitted parameters and their errors as the result's per-peak fields, in the caller's units."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from torchspec.fitting.errors.covariance import Errors, by_peak, within_peaks
from torchspec.fitting.errors.derived import derived_errors
from torchspec.host.arrays import array, tensor
from torchspec.likelihood.allowance import SHAPE_VARIANCE
from torchspec.likelihood.chunk import Chunk
from torchspec.model.description import AMPLITUDE, EXTRA, POSITION, WIDTH
from torchspec.nn.base import Shape
from torchspec.nn.model import SpectrumModel
from torchspec.nn.registry import columns_for
from torchspec.results.fields import CORE, WITH_TOTAL, Fields
from torchspec.spectra import Frame

# A metal's far tail cannot be told from the step. A Doniach–Šunjić line has this much more area per `tail`.
_UNSEEN_TAIL = 0.2

Draft = dict[str, Any]  # fields as NumPy arrays, or as tensors where they follow the data


def _values(shape: Shape, x: Tensor, peaks: Any, scale: ndarray, frame: Frame, longest: int) -> Draft:
    """The fields of `peaks` (B, K, M) that follow the data, with their gradient if `peaks` has one."""
    height, *own = columns_for(shape, peaks)
    units, width = np.ones((len(scale), 1, peaks.shape[-1])), abs(frame.scale)
    units[..., AMPLITUDE] = scale
    if isinstance(height, Tensor):
        peaks, units = torch.as_tensor(peaks), torch.from_numpy(units)  # type: ignore[assignment]
    height, stored = height * units[..., AMPLITUDE], peaks * units
    found = {
        "position": frame.to_caller(own[0]),
        "height": height,
        "fwhm": shape.full_width(x, *own) * width,
        "area": height * shape.unit_area(x, *own) * width,
        "mixing": np.full(height.shape, math.nan if shape.extras else getattr(shape, "mixing", math.nan)),
        "peak_parameters": pad(torch.as_tensor(stored), (0, lack), value=math.nan)
        if (lack := longest - len(own) - 1)
        else stored,
    }
    found |= {extra.name: values for extra, values in zip(shape.extras, own[2:], strict=True)}
    return found | dict(zip(shape.derived, shape.derive(width, *own[1:]), strict=True))


def _roots_of_diagonal(covariance: ndarray) -> ndarray:
    return np.sqrt(np.maximum(covariance.diagonal(0, 1, 2), 0))


def as_tensors(fields: Draft) -> Fields:
    return {name: torch.from_numpy(v) if isinstance(v, ndarray) else v for name, v in fields.items()}


def peak_fields(
    model: SpectrumModel,
    x: Tensor,
    full: Tensor,
    errors: Errors,
    at_bound: ndarray,
    no_error: ndarray,
    frame: Frame,
    chunk: Chunk,
) -> Draft:
    """Fields (B, K) in the model's order, from all its parameters, and those from which curves are drawn."""
    std = np.where(no_error, math.nan, errors.std)
    scale = array(chunk.scale)[:, None]
    width = abs(frame.scale)
    longest = EXTRA + max((len(shape.extras) for shape in model.shapes), default=0)
    source, runs = full if full.requires_grad else array(full), []
    for first, stop in model.runs:
        shape = model.shapes[first]
        peaks, stds, flags = (by_peak(model, v, first, stop) for v in (source, std, at_bound))
        run = _values(shape, x, peaks, scale, frame, longest)
        run["position_std"], run["fwhm_std"] = stds[..., POSITION] * width, stds[..., WIDTH] * width
        run["height_std"] = stds[..., AMPLITUDE] * scale
        run["mixing_std"] = run["mixing"] * 0
        run |= {f"{extra.name}_std": stds[..., slot] for slot, extra in enumerate(shape.extras, EXTRA)}
        if shape.derived:
            own = torch.as_tensor(peaks).unbind(-1), within_peaks(model, errors.covariance, first, stop)
            unknown = np.isnan(stds[..., WIDTH:]).any(-1)
            for name, spread in zip(shape.derived, derived_errors(shape, width, *own), strict=True):
                run[f"{name}_std"] = np.where(unknown, math.nan, array(spread))
        # One bit a parameter, in the order of `peak_parameters`.
        run["bound_bits"] = flags @ (1 << np.arange(flags.shape[-1]))
        runs.append(run)

    fields = _side_by_side(runs, len(scale))
    covariance = errors.area_covariance * np.square(scale[..., None] * width)
    terms = model.background.coefficients
    units = np.where([term.scales_with_y for term in terms], scale, 1.0)
    shift = np.zeros((len(scale), len(terms)))
    shift[:, :1] = array(chunk.offset)[:, None]
    of_background: Any = map(tensor, (units, shift)) if full.requires_grad else (units, shift)
    units, shift = of_background
    return fields | {
        "area_covariance": covariance,
        "position_covariance": errors.position_covariance * width**2,
        "area_std": np.where(np.isnan(fields["height_std"]), math.nan, _roots_of_diagonal(covariance)),
        "background_parameters": source[:, model.offsets[-1] :] * units + shift,
    }


def _side_by_side(runs: list[Draft], size: int) -> Draft:
    if len(runs) == 1:
        return runs[0]
    if not runs:
        fields: Draft = {name + suffix: np.empty((size, 0)) for name in CORE for suffix in ("", "_std")}
        return fields | {
            "peak_parameters": np.empty((size, 0, 1)),
            "bound_bits": np.empty((size, 0), np.int64),
        }
    joined = {}
    for name in dict.fromkeys(name for run in runs for name in run):
        parts = [run.get(name, np.full(run["height"].shape, math.nan)) for run in runs]
        plain = all(isinstance(part, ndarray) for part in parts)
        joined[name] = np.concatenate(parts, 1) if plain else torch.cat(list(map(torch.as_tensor, parts)), 1)
    return joined


def untracked(values: Tensor | ndarray) -> ndarray:
    return values if isinstance(values, ndarray) else values.detach().numpy()


def _shape_inflation(fields: Draft, chunk: Chunk, frame: Frame, noise_std: ndarray) -> ndarray:
    """By how much an allowance for error of shape would multiply each peak's errors, (B, K)."""
    height, n, noise = abs(untracked(fields["height"])), array(chunk.n)[:, None], chunk.noise
    if height.shape[1] == 0:
        return height
    variance, rows = np.square(noise_std[:, None]), np.arange(len(n))[:, None]
    if noise.weight is not None:
        x, place = array(chunk.x), frame.to_working(untracked(fields["position"]))
        weight = array(noise.weight)[rows, np.minimum(x.searchsorted(place), len(x) - 1)]
        mean = array(replace(noise, size=None).spread(chunk.n))[:, None]
        relative = np.where(weight > 0, 1 / (np.square(weight) * mean), 1.0)
        variance = variance * relative * array(noise.points_per_sample())[:, None]
    tallest = rows, height.argmax(-1, keepdims=True)
    # A peak is measured where it has about this share of its height.
    share = 0.7 * SHAPE_VARIANCE / (2 * abs(frame.scale))
    return np.sqrt(1 + share * n * untracked(fields["fwhm"])[tallest] * height[tallest] / variance * height)


def total_errors(
    fields: Draft, total: Errors | None, model: SpectrumModel, chunk: Chunk, frame: Frame, noise_std: ndarray
) -> Draft:
    """The `_total` fields, from the `total` errors of a fit with an allowance, or else by scaling its own."""
    own = {name: untracked(fields[f"{name}_std"]) for name in WITH_TOTAL}
    if total is None:
        factor = _shape_inflation(fields, chunk, frame, noise_std)
        found = {name: std * factor for name, std in own.items()}
        covariance = untracked(fields["area_covariance"]) * factor[:, :, None] * factor[:, None]
    else:
        width, firsts = abs(frame.scale), np.array(model.offsets[:-1], np.int64)
        covariance = total.area_covariance * np.square(array(chunk.scale)[:, None, None] * width)
        found = {
            "position": total.std[:, firsts + POSITION] * width,
            "fwhm": total.std[:, firsts + WIDTH] * width,
            "area": _roots_of_diagonal(covariance),
        }
    if "tail" in fields:
        unseen = _UNSEEN_TAIL * untracked(fields["tail"]) * untracked(fields["area"])
        unseen[np.isnan(unseen)] = 0
        covariance = covariance + unseen[:, :, None] * unseen[:, None]
        found["area"] = np.hypot(found["area"], unseen)
    stds = {f"{name}_std_total": np.maximum(found[name], std) for name, std in own.items()}
    return stds | {"area_covariance_total": covariance}
