"""Amounts as shares of their sum."""

from typing import Any

import torch
from torch import Tensor


class CompositionWarning(UserWarning):
    """Something that atomic percent depends on is not known, or could not be corrected."""


def shares(amount: Any, covariance: Any) -> tuple[Tensor, Tensor]:
    """Each of `amount` (..., R) over their sum, and its standard deviation from `covariance` (..., R, R)."""
    amount, covariance = torch.as_tensor(amount), torch.as_tensor(covariance)
    total = amount.sum(-1, keepdim=True)
    share = amount / total
    identity = torch.eye(amount.shape[-1], dtype=amount.dtype, device=amount.device)
    slopes = ((identity - share[..., None]) / total[..., None]).detach()
    return share, (slopes @ covariance.detach() * slopes).sum(-1).clamp(min=0).sqrt()
