"""Error bars from the formula of Shinotsuka et al., 2020, and the planning of measurements.

Its equation 19 is reconstructed here from the paper's prose, Table 2 and Appendix D:

    scaled standard deviation = (σ / h) · B · (((Δ / w − E) / 2.5)^C + 1) · √(step / 0.1 w)

Δ is the distance to the nearest peak, and h and w are the pair's mean height and half width.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchspec.errors import InputError, check_choice
from torchspec.results.caveats import Caveat
from torchspec.spectra import as_real_tensor

# B, C and E of the paper's Table 2.
_CONSTANTS = {
    "height": (0.355, -5.756, -0.540),
    "position": (0.324, -3.271, -0.216),
    "fwhm": (0.504, -3.158, -0.760),
    "mixing": (1.708, -4.626, -1.394),
}
PARAMETERS = tuple(_CONSTANTS)
_D = 2.5
_Z95 = 1.96
_LEAST_SNR, _LEAST_MIXING_SNR = 1.0, 10.0
_OVERLAP, _CLOSEST = 4.0, 0.5  # in half widths
_MOST_HEIGHT_RATIO = _MOST_WIDTH_RATIO = 2.0


@dataclass(frozen=True)
class FormulaErrors:
    """Standard deviations in the caller's units, with widths as full widths, and `Caveat` flags."""

    height: Tensor
    position: Tensor
    fwhm: Tensor
    mixing: Tensor  # NaN below a signal-to-noise ratio of 10
    caveats: Tensor  # zero where the formula applies


def formula_std(
    height: Tensor, position: Tensor, fwhm: Tensor, mixing: Tensor | None, noise_std: Any, step: Any
) -> FormulaErrors:
    """The errors of pseudo-Voigt peaks (..., K), padded with NaN. `noise_std` and `step` are (...).

    A peak with no neighbour within four half widths is judged by its own height and width. The formula
    does not depend on `mixing`; where that is NaN or None, so is its error.
    """
    present = height.isfinite() & position.isfinite() & fwhm.isfinite()
    if height.shape[-1] == 0:
        return FormulaErrors(height, position, fwhm, height, present.long())
    noise, spacing = (
        as_real_tensor(v, "noise_std and step").to(height)[..., None] for v in (noise_std, step)
    )
    height = height.abs()
    others = present[..., None, :] & ~torch.eye(height.shape[-1], dtype=torch.bool, device=height.device)
    distance = (position[..., :, None] - position[..., None, :]).abs()
    apart = torch.where(others, 4 * distance / (fwhm[..., :, None] + fwhm[..., None, :]), math.inf)
    nearest, partner = apart.min(-1)
    paired = nearest < _OVERLAP
    other_height, other_fwhm = (torch.where(paired, v.gather(-1, partner), v) for v in (height, fwhm))
    mean_height, mean_fwhm = (height + other_height) / 2, (fwhm + other_fwhm) / 2
    errors = _errors(mean_height / noise, nearest, mean_fwhm, spacing.abs())

    found = {
        Caveat.NOISY_MIXING: mean_height < _LEAST_MIXING_SNR * noise,
        Caveat.WEAK: height < _LEAST_SNR * noise,
        Caveat.TOO_CLOSE: nearest < _CLOSEST,
        Caveat.SANDWICHED: (apart < _OVERLAP).sum(-1) > 1,
        Caveat.UNEQUAL: ((height / other_height).log().abs() > math.log(_MOST_HEIGHT_RATIO))
        | ((fwhm / other_fwhm).log().abs() > math.log(_MOST_WIDTH_RATIO)),
    }
    has_mixing = torch.zeros_like(present) if mixing is None else present & mixing.isfinite()
    found[Caveat.NOISY_MIXING] = found[Caveat.NOISY_MIXING] & has_mixing
    return FormulaErrors(
        torch.where(present, errors.height * mean_height, math.nan),
        torch.where(present, errors.position, math.nan),
        torch.where(present, errors.fwhm, math.nan),
        torch.where(has_mixing, errors.mixing, math.nan),
        torch.stack([(where & present) * int(flag) for flag, where in found.items()]).sum(0),
    )


def expected_errors(snr: Any, fwhm: Any, separation: Any = math.inf, step: Any = None) -> FormulaErrors:
    """The errors of two equal peaks whose height is `snr` times the noise. The height's is relative.

    `step`, the distance between points, is a twentieth of `fwhm` if not given. Arguments broadcast.
    """
    fwhm, step = _grid(fwhm, step)
    apart = 2 * _positive("separation", separation, finite=False) / fwhm
    return _errors(*torch.broadcast_tensors(_positive("snr", snr), apart, fwhm, step))


def required_snr(
    parameter: str, error: Any, fwhm: Any, separation: Any = math.inf, step: Any = None
) -> Tensor:
    """The peak height over the noise at which `parameter` has the standard deviation `error`.

    It is never below the least ratio at which the formula holds: 10 for the mixing, and otherwise 1.
    """
    check_choice("parameter", parameter, PARAMETERS)
    at_hundred = getattr(expected_errors(100.0, fwhm, separation, step), parameter)
    least = _LEAST_MIXING_SNR if parameter == "mixing" else _LEAST_SNR
    return (100 * at_hundred / _positive("error", error)).clamp(min=least)


def smallest_separation(
    snr: Any, fwhm: Any, step: Any = None, *, parameter: str = "position", error: Any = None
) -> Tensor:
    """The least distance at which two equal peaks are resolved, or infinity if there is none.

    Resolved means that the positions' 95% intervals do not overlap and the heights' exclude zero; or, if
    `error` is given, that `parameter` has at most that standard deviation. The answer is never below a
    quarter of the full width, where the formula fails.
    """
    check_choice("parameter", parameter, PARAMETERS)
    snr, (fwhm, step) = _positive("snr", snr), _grid(fwhm, step)
    wanted = None if error is None else _positive("error", error)

    def resolved(apart: Tensor) -> Tensor:
        errors = _errors(snr, apart, fwhm, step)
        if wanted is not None:
            return (getattr(errors, parameter) <= wanted) & (snr >= _LEAST_SNR)
        return (
            (2 * _Z95 * errors.position <= apart * fwhm / 2)
            & (_Z95 * errors.height <= 1)
            & (snr >= _LEAST_SNR)
        )

    low, high = fwhm.new_tensor(_CLOSEST), fwhm.new_tensor(1e4)
    possible = resolved(high)
    for _ in range(60):
        middle = (low * high).sqrt()
        enough = resolved(middle)
        low, high = torch.where(enough, low, middle), torch.where(enough, middle, high)
    return torch.where(possible, high * fwhm / 2, math.inf)


def _errors(snr: Tensor, apart: Tensor, fwhm: Tensor, step: Tensor) -> FormulaErrors:
    """`apart` is in half widths."""
    level = (20 * step / fwhm).sqrt() / snr
    height, position, width, mixing = (
        level * B * (((apart - E) / _D) ** C + 1) for B, C, E in _CONSTANTS.values()
    )
    noisy = snr < _LEAST_MIXING_SNR
    caveats = (
        noisy * int(Caveat.NOISY_MIXING)
        + (snr < _LEAST_SNR) * int(Caveat.WEAK)
        + (apart < _CLOSEST) * int(Caveat.TOO_CLOSE)
    )
    return FormulaErrors(
        height, position * fwhm / 2, width * fwhm, torch.where(noisy, math.nan, mixing), caveats
    )


def _grid(fwhm: Any, step: Any) -> tuple[Tensor, Tensor]:
    fwhm = _positive("fwhm", fwhm)
    return fwhm, fwhm / 20 if step is None else _positive("step", step)


def _positive(what: str, values: Any, finite: bool = True) -> Tensor:
    checked = as_real_tensor(values, what).double()
    if not (checked > 0).all() or (finite and checked.isinf().any()):
        raise InputError(f"{what} must be positive{' and finite' if finite else ''}, not {values!r}.")
    return checked
