"""The background that an analyst would draw: it meets the data at quiet ends, and is nearly level between."""

import torch
from torch import Tensor

from torchspec.fitting.search import thresholds
from torchspec.likelihood.allowance import Allowance
from torchspec.model.backgrounds import BackgroundChoices
from torchspec.model.description import Prior
from torchspec.nn.backgrounds import Polynomial, Shirley, legendre

# The data's level at an end is a mean over about a thirtieth of the window, which lies here.
_END = 0.97
_INNER = (-0.5, 0.0, 0.5)


def describe_background(backgrounds: BackgroundChoices) -> list[Prior]:
    """The two ends; some points where it must not sag below both; and each bend under a step."""
    background = backgrounds.background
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


def background_beliefs(count: int, allowance: Allowance, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The centres and weights (A, count) of the `count` priors that `describe_background` gave."""
    ends, spread, top = allowance.ends[rows], allowance.ends_std[rows], allowance.top[rows, None]
    sags, bends = len(_INNER) + 1, max(count - len(_INNER) - 3, 0)
    lowest, side = ends.min(-1, keepdim=True)
    of_sag = (spread.gather(1, side).square() + (thresholds.SAG_SHARE * top).square()).rsqrt()
    of_bend = torch.where(top > 0, 1 / (thresholds.BEND_SHARE * top), 0.0).expand(-1, bends)
    centre = torch.cat([ends, lowest.expand(-1, sags), torch.zeros_like(of_bend)], -1)
    weight = torch.cat([1 / spread, of_sag.expand(-1, sags), of_bend], -1) * ~allowance.determined[rows, None]
    return centre[:, :count], weight[:, :count]
