"""The pseudo-Voigt peak and its two ends."""

from typing import Any

from torchspec.backends.cpu.runtime import inner
from torchspec.backends.cpu.simd import exp2_negative
from torchspec.nn.pseudo_voigt import GAUSSIAN_AREA, LN2, LORENTZIAN_AREA


@inner
def mixed(x: Any, height: Any, position: Any, fwhm: Any, extras: Any) -> tuple:
    mixing = extras[0]
    u, gain = (x - position) * (2.0 / fwhm), 4.0 * height / fwhm
    squared = u * u
    bell, wings = exp2_negative(squared), 1.0 / (squared + 1.0)
    difference = wings - bell
    by_position = u * (bell * (gain * LN2 * (1.0 - mixing)) + wings * wings * (gain * mixing))
    return bell + mixing * difference, by_position, by_position * u * 0.5, (height * difference, x, x)


@inner
def mixed_area(extras: Any) -> tuple:
    excess = LORENTZIAN_AREA - GAUSSIAN_AREA
    return GAUSSIAN_AREA + excess * extras[0], (excess, 0.0, 0.0)


@inner
def gaussian(x: Any, height: Any, position: Any, fwhm: Any, extras: Any) -> tuple:
    u = (x - position) * (2.0 / fwhm)
    profile = exp2_negative(u * u)
    by_position = u * profile * (4.0 * LN2 * height / fwhm)
    return profile, by_position, by_position * u * 0.5, extras


@inner
def gaussian_area(extras: Any) -> tuple:
    return GAUSSIAN_AREA, (0.0, 0.0, 0.0)


@inner
def lorentzian(x: Any, height: Any, position: Any, fwhm: Any, extras: Any) -> tuple:
    u = (x - position) * (2.0 / fwhm)
    profile = 1.0 / (u * u + 1.0)
    by_position = u * profile * profile * (4.0 * height / fwhm)
    return profile, by_position, by_position * u * 0.5, extras


@inner
def lorentzian_area(extras: Any) -> tuple:
    return LORENTZIAN_AREA, (0.0, 0.0, 0.0)
