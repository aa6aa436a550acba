"""The background that an analyst would draw: it meets the data at quiet ends, and is nearly level between."""

import torch
from torch import Tensor

from torchspec.fitting.search import thresholds
from torchspec.likelihood.allowance import Allowance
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
    low, *inner, high = legendre(torch.tensor([-1, -_END, *_INNER, _END, 1]), background.terms)[
        :, 1:-1
    ].T.tolist()
    priors = [
        Prior("low end", dict(zip(names, low, strict=False)), knee=thresholds.END_KNEE),
        Prior("high end", dict(zip(names, [*high, 1.0], strict=False)), knee=thresholds.END_KNEE),
    ]
    # Without the step, which could otherwise grow to fill the hole.
    sags = (dict(zip(names, terms, strict=False)) for terms in (*inner, high))
    priors += [Prior("sag", terms, one_sided=True, knee=thresholds.SAG_KNEE) for terms in sags]
    return priors + [Prior("bend", {name: 1.0}, knee=thresholds.END_KNEE) for name in names[2:-1] if stepped]


def _anchor_beliefs(count: int, allowance: Allowance) -> tuple[Tensor, Tensor]:
    ends, spread, top = allowance.ends, allowance.ends_std, allowance.top[:, None]
    sags, bends = len(_INNER) + 1, max(count - len(_INNER) - 3, 0)
    lowest, side = ends.min(-1, keepdim=True)
    of_sag = (spread.gather(1, side).square() + (thresholds.SAG_SHARE * top).square()).rsqrt()
    of_bend = torch.where(top > 0, 1 / (thresholds.BEND_SHARE * top), 0.0).expand(-1, bends)
    centre = torch.cat([ends, lowest.expand(-1, sags), torch.zeros_like(of_bend)], -1)
    weight = torch.cat([1 / spread, of_sag.expand(-1, sags), of_bend], -1) * ~allowance.determined[:, None]
    return centre[:, :count], weight[:, :count]


def background_beliefs(
    backgrounds: BackgroundChoices, count: int, chunk: Chunk, rows: Tensor, background_kind: Tensor
) -> Beliefs:
    """The numbers of the `count` priors that `describe_background` gave. Some need an allowance."""
    scale = chunk.remembered("scale of priors", lambda: chunk.noise.variance.nan_to_num(1.0).sqrt())[rows]
    if backgrounds.stiffness is not None:
        # The penalty is measured against the data's own hold on a smooth curve.
        hold = (chunk.noise.precision_of_smooth().mean(-1) * len(chunk.x))[rows]
        stiffness = backgrounds.stiffness.to(scale)[background_kind, 3:]
        weight = (stiffness * (hold / scale.square())[:, None]).sqrt()
        return Beliefs(torch.zeros_like(weight), weight, scale)
    allowance = chunk.allowance
    if allowance is None or count == 0:
        off = scale.new_zeros(len(rows), count)
        return Beliefs(off, off, scale)
    centre, weight = chunk.remembered(("anchors", count), lambda: _anchor_beliefs(count, allowance))
    return Beliefs(centre[rows], weight[rows], scale)
