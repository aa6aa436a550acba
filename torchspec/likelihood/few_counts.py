"""Which spectra get the Poisson likelihood, and their noise about a curve."""

import torch
from torch import Tensor

from torchspec.errors import InputError
from torchspec.likelihood.gaussian import ORDER, POISSON, Noise
from torchspec.likelihood.poisson import LEAST_COUNT, LEAST_JUDGED

# A value this near to a whole number is one, stored with rounding.
_WHOLE = 0.01
# Counts are few where a tenth of the points hold no more than this. Above it, weights do as well.
_FEW, _FEW_SHARE = 2, 0.1
# Neighbours show their scatter where they hold up to so many counts together: more, and a flank adds to it.
_LARGEST_PAIR = 40
# Counts that scatter so many standard errors more or less than Poisson's come from another kind of detector.
_DISPERSION_LIMIT = 3.0


def _scatters_like_counts(counts: Tensor, valid: Tensor) -> Tensor:
    """Given their sum, two neighbours with one rate are binomial, whatever that rate is."""
    total = counts[:, 1:] + counts[:, :-1]
    used = valid[:, 1:] & valid[:, :-1] & (total > 0) & (total <= _LARGEST_PAIR)
    total = total.clamp(min=1)
    excess = ((counts.diff().square() / total - 1) * used).sum(-1)
    # Each pair shares a point with the next, which adds half to the variance of their sum.
    variance = (3 * (1 - 1 / total) * used).sum(-1)
    return used.any(-1) & (excess.square() <= _DISPERSION_LIMIT**2 * variance)


def find_counted(raw: Tensor, valid: Tensor | None, mode: str) -> Tensor | None:
    """Which spectra (B,) get the Poisson likelihood under the caller's `noise`, or None if none does."""
    if mode != "poisson" and not (mode == "auto" and bool((raw <= _FEW + _WHOLE).any())):
        return None
    valid = torch.ones_like(raw, dtype=torch.bool) if valid is None else valid
    values = raw.where(valid, 0.0)
    counts = values.round().clamp(min=0)
    odd = (values - counts).abs() > _WHOLE
    if mode == "poisson":
        if bool(odd.any()):
            raise InputError(
                f'noise="poisson" needs raw counts, and y holds {float(values[odd][0]):g}. Undo any scaling '
                'or subtraction (multiply a rate by its dwell time), or use noise="counts".'
            )
        return torch.ones_like(odd[:, 0])
    counted = ~odd.any(-1) & (((counts <= _FEW) & valid).sum(-1) >= _FEW_SHARE * valid.sum(-1))
    if bool(counted.any()):
        counted &= _scatters_like_counts(counts, valid)
    return counted if bool(counted.any()) else None


def least_deviance(raw: Tensor, valid: Tensor | None) -> Tensor:
    """What -2 log L exceeds the cost of `Counts` by, in float64."""
    valid = torch.ones_like(raw, dtype=torch.bool) if valid is None else valid
    counts = raw.double().where(valid, 0.0).round().clamp(min=0)
    each = 2 * (counts - counts.xlogy(counts) + (counts + 1).lgamma()) + LEAST_COUNT * (counts == 0)
    return (each * valid).sum(-1)


def noise_of_counts(curve: Tensor, valid: Tensor, offset: Tensor, scale: Tensor) -> Noise:
    """The noise of counts that are expected to follow `curve`, which is `(counts - offset) / scale`."""
    size, zero = (1 / scale).to(curve), (-offset / scale).to(curve)[:, None].expand_as(curve)
    expected = ((curve - zero) / size[:, None]).clamp(min=0)
    judged, none = expected.clamp(min=LEAST_JUDGED), curve.new_zeros(len(curve), ORDER)
    silent = ((1 - expected / judged) * valid).sum(-1)
    weight, kind = valid / (judged.sqrt() * size[:, None]), torch.full_like(size, POISSON, dtype=torch.long)
    noise = Noise.estimated(kind, weight, none, torch.zeros_like(size), silent, absolute=True)
    noise.zero, noise.size = zero.clone(), size
    return noise
