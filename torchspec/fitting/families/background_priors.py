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


def describe_background(backgrounds: BackgroundChoices) -> list[Prior]:
    """The two ends; a slope that falls no more than they do, or it would sag under a step; and each bend."""
    background = backgrounds.background
    if not (backgrounds.anchored and isinstance(background, Polynomial) and background.terms):
        return []
    names = [f"background.{coefficient.name}" for coefficient in background.coefficients]
    stepped = isinstance(background, Shirley)
    low, high = legendre(torch.tensor([-1, -_END, _END, 1]), background.terms)[:, 1:3].T.tolist()
    priors = [
        Prior("low end", dict(zip(names, low, strict=False)), knee=thresholds.END_KNEE),
        Prior("high end", dict(zip(names, [*high, 1.0], strict=False)), knee=thresholds.END_KNEE),
    ]
    if background.terms > 1:
        priors.append(Prior("slope", {names[1]: 1.0}, one_sided=True, knee=thresholds.END_KNEE))
    return priors + [Prior("bend", {name: 1.0}, knee=thresholds.END_KNEE) for name in names[2:-1] if stepped]


def background_beliefs(count: int, allowance: Allowance, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The centres and weights (A, count) of the `count` priors that `describe_background` gave."""
    top, in_force = allowance.top[rows, None], ~allowance.determined[rows, None]
    terms = torch.where(top > 0, 1 / (thresholds.SLOPE_SHARE * top), 0.0).expand(-1, max(count - 2, 0))
    ends = allowance.ends[rows]
    centre = torch.cat([ends, (ends.diff() / 2).clamp(max=0), torch.zeros_like(terms)], -1)
    return centre[:, :count], (torch.cat([1 / allowance.ends_std[rows], terms], -1) * in_force)[:, :count]
