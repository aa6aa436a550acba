"""The background that an analyst would draw: it meets the data at quiet ends, and is nearly level between."""

import math

import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from torchspec.fitting.search import thresholds
from torchspec.host.arrays import blank
from torchspec.host.loops import loop
from torchspec.likelihood.chunk import Chunk
from torchspec.model.backgrounds import BackgroundChoices
from torchspec.model.description import Prior
from torchspec.nn.backgrounds import Polynomial, Shirley, legendre
from torchspec.nn.priors import Beliefs

# The data's level at an end is a mean over about a thirtieth of the window, which lies here.
_END = 0.97
_INNER = (-0.5, 0.0, 0.5)


def describe_background(backgrounds: BackgroundChoices) -> list[Prior]:
    """The two ends; some points where it must not sag below both; and each bend under a step."""
    background = backgrounds.background
    if backgrounds.stiffness is not None:  # a spline has only its penalty
        return [Prior("smooth", {f"background.{mode.name}": 1.0}) for mode in background.coefficients[3:]]
    if not (backgrounds.anchored and isinstance(background, Polynomial) and background.terms):
        return []
    names = [f"background.{coefficient.name}" for coefficient in background.coefficients]
    stepped = isinstance(background, Shirley)
    terms = legendre(torch.tensor([-1, -_END, *_INNER, _END, 1]), background.terms)
    low, *inner, high = terms[:, 1:-1].T.tolist()
    priors = [
        Prior("low end", dict(zip(names, low, strict=False)), knee=thresholds.END_KNEE),
        Prior("high end", dict(zip(names, [*high, 1.0], strict=False)), knee=thresholds.END_KNEE),
    ]
    # Without the step, which could otherwise grow to fill the hole.
    sags = (dict(zip(names, terms, strict=False)) for terms in (*inner, high))
    priors += [Prior("sag", terms, one_sided=True, knee=thresholds.SAG_KNEE) for terms in sags]
    return priors + [Prior("bend", {name: 1.0}, knee=thresholds.END_KNEE) for name in names[2:-1] if stepped]


@loop(5000)
def _anchor(
    first: int,
    stop: int,
    rows: ndarray,
    ends: ndarray,
    ends_std: ndarray,
    top: ndarray,
    determined: ndarray,
    variance: ndarray,
    leading: int,
    centre: ndarray,
    weight: ndarray,
    scale: ndarray,
) -> None:
    for a in range(first, stop):
        b = rows[a]
        scale[a], low = math.sqrt(variance[b]), int(ends[b, 1] < ends[b, 0])
        for prior in range(centre.shape[1] - leading):
            if prior < 2:
                middle, std = ends[b, prior], ends_std[b, prior]
            elif prior < 3 + len(_INNER):
                middle = ends[b, low]
                std = math.sqrt(ends_std[b, low] ** 2 + (thresholds.SAG_SHARE * top[b]) ** 2)
            else:
                middle, std = 0.0, thresholds.BEND_SHARE * top[b] if top[b] > 0 else math.inf
            centre[a, leading + prior], weight[a, leading + prior] = middle, 0.0 if determined[b] else 1 / std


def background_beliefs(
    backgrounds: BackgroundChoices,
    count: int,
    chunk: Chunk,
    rows: Tensor,
    background_kind: Tensor,
    dtype: torch.dtype,
    leading: int = 0,
) -> Beliefs:
    """The numbers of the `count` priors that `describe_background` gave. Some need an allowance.

    They come after so many `leading` columns, which the caller is to fill.
    """
    allowance, size = chunk.allowance, rows.shape[0]
    if allowance is not None and backgrounds.stiffness is None:
        own = allowance.ends, allowance.ends_std, allowance.top, allowance.determined, chunk.noise.variance
        out = blank(dtype, size, leading + count), blank(dtype, size, leading + count), blank(dtype, size)
        return Beliefs(*_anchor(size, rows, *own, leading, out=out))
    scale = chunk.noise.variance.nan_to_num(1.0).sqrt()[rows]
    weight = scale.new_zeros(size, count)
    if backgrounds.stiffness is not None:
        # The penalty is measured against the data's own hold on a smooth curve.
        hold = (chunk.noise.precision_of_smooth().mean(-1) * len(chunk.x))[rows]
        weight = (backgrounds.stiffness[background_kind, 3:] * (hold / scale.square())[:, None]).sqrt()
    weight = pad(weight.to(dtype), (leading, 0))
    return Beliefs(torch.zeros_like(weight), weight, scale.to(dtype))
