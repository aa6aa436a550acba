"""The 155 starts of Shinotsuka et al., J. Electron Spectrosc. Relat. Phenom. 239 (2020) 146903."""

import math

import numpy as np
import torch
from torch import Tensor

from torchspec.signal import savitzky_golay, shirley_background
from torchspec.signal.smoothing import filter_mirrored, savitzky_golay_weights

WINDOWS = (5, 7, 9, 11, 13, 15)
PASSES_PER_WINDOW = 480
# The numbers of passes after which a start is taken.
PASSES = (
    *range(2, 41, 2),
    *range(44, 81, 4),
    *range(88, 241, 8),
    *range(256, 961, 16),
    *range(992, 2881, 32),
)

# A Gaussian's third derivative has its outer zeros √3 σ from the centre.
_FWHM_PER_ZERO_DISTANCE = math.sqrt(8 * math.log(2) / 3)
_POINTS_PER_CHUNK = 2048


def smoothed_ever_more(y: Tensor) -> Tensor:
    """`y` (B, N) after each of `PASSES`, (B, 155, N). With mirrored ends they are one product of gains."""
    angle = np.linspace(0, np.pi, y.shape[-1])
    gain = np.ones((len(PASSES), len(angle)))
    for stage, window in enumerate(WINDOWS):
        half = window // 2
        one_pass = (
            np.cos(angle[:, None] * np.arange(-half, half + 1)) @ savitzky_golay_weights(window, 2)[half]
        )
        passes = np.clip(np.array(PASSES) - stage * PASSES_PER_WINDOW, 0, PASSES_PER_WINDOW)
        gain *= np.abs(one_pass) ** passes[:, None]  # every count is even
        gain[gain < 1e-30] = 0  # denormal numbers are slow
    return filter_mirrored(y[:, None], torch.from_numpy(gain).to(y))


def smoothed_starts(x: Tensor, y: Tensor, *, max_peaks: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """Start values for finite `y` (B, N) on ascending `x` (N,), at each of the 155 degrees of smoothing.

    Returns the peaks (B, 155, K, 3) as height, position and full width, by position and padded with
    NaN; their counts (B, 155); and the Shirley levels at the first and the last `x` (B, 155, 2).
    `max_peaks` keeps those of largest area.
    """
    x = x.detach().to(y.device, torch.float64)
    found, ends = [], []
    for chunk in y.detach().split(max(1, _POINTS_PER_CHUNK // len(x))):
        smooth = smoothed_ever_more(chunk.double())
        background = shirley_background(x, smooth, average=1, iterations=20, tolerance=1e-4)
        rounding = 1e-12 * smooth.abs().amax(-1, keepdim=True)
        found.append(_detect(x, smooth - background, rounding, max_peaks).to(y.dtype))
        ends.append(smooth[..., [0, -1]].to(y.dtype))
    most = max(part.shape[-2] for part in found)
    pad = torch.nn.functional.pad
    peaks = torch.cat([pad(part, (0, 0, 0, most - part.shape[-2]), value=math.nan) for part in found])
    return peaks, peaks[..., 0].isfinite().sum(-1), torch.cat(ends)


def _detect(x: Tensor, net: Tensor, rounding: Tensor, max_peaks: int | None) -> Tensor:
    """A peak is a minimum of negative curvature: there the third derivative rises through zero."""
    window = 7 if len(x) >= 7 else 5
    second, third = (savitzky_golay(net, window, 3, derivative) for derivative in (2, 3))
    before, after = third[..., :-1], third[..., 1:]
    crosses = (before < 0) != (after < 0)
    share = torch.where(crosses, before / (before - after), 0.0)
    zero, height, curvature = (torch.lerp(v[..., :-1], v[..., 1:], share) for v in (x, net, second))
    is_peak = crosses & (before < 0) & (curvature < -rounding) & (height > rounding)

    previous = torch.where(crosses, zero, -math.inf).cummax(-1).values.roll(1, -1)
    following = torch.where(crosses, zero, math.inf).flip(-1).cummin(-1).values.flip(-1).roll(-1, -1)
    previous[..., 0], following[..., -1] = -math.inf, math.inf
    sides = torch.stack([zero - previous, following - zero]).nan_to_num(posinf=math.nan)
    span = float(x[-1] - x[0])
    fwhm = (_FWHM_PER_ZERO_DISTANCE * sides.nanmean(0)).nan_to_num(span / 2).clamp(span / len(x), span)

    most = int(is_peak.sum(-1).max())
    area = torch.where(is_peak, height * fwhm, -1.0)
    area, chosen = area.topk(most if max_peaks is None else min(most, max_peaks))
    last = len(x) - 2
    chosen = torch.where(area > 0, chosen, last + 1).sort(-1).values
    peaks = torch.stack([values.gather(-1, chosen.clamp(max=last)) for values in (height, zero, fwhm)], -1)
    return torch.where(chosen[..., None] <= last, peaks, math.nan)
