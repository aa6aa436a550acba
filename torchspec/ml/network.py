"""A small U-Net that finds peaks as a detector finds objects: a map of centres, and sizes at each."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchspec import spectra
from torchspec.errors import check_count
from torchspec.ml.resampling import cell_means, fill_gaps

# The window is read in CELLS cells and answered in PLACES places. Lengths here are shares of the window.
CELLS, PLACES = 256, 128
TYPICAL_FWHM, TYPICAL_HEIGHT = 0.05, 0.5
# Gaussian filters whose output joins the spectrum as input: order of derivative, width in cells, gain.
_FILTERS = ((1, 2.0, 10.0), (2, 1.5, 20.0), (2, 3.0, 15.0), (2, 6.0, 10.0))
_SPECTRA_AT_ONCE = 128  # whose activations stay in a CPU's cache


class Maps(NamedTuple):
    """What the network says of each of the places, (B, PLACES), and of the whole spectrum."""

    centre: Tensor  # the logit that a peak is centred here
    offset: Tensor  # from here to that centre, in full widths
    log_fwhm: Tensor  # over TYPICAL_FWHM
    log_height: Tensor  # over TYPICAL_HEIGHT times the spectrum's range
    mixing: Tensor
    picks: Tensor  # (B, max_peaks): the places of separate peaks, the surest first
    n_peaks: Tensor  # (B, max_peaks + 1): the logits of each number of peaks


def places(like: Tensor) -> Tensor:
    return (torch.arange(PLACES, dtype=like.dtype, device=like.device) + 0.5) / PLACES


def to_cells(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """`y` (B, N) on ascending `x` as the network's input (B, CELLS), and each row's unit of height."""
    scaled = spectra.scale(y, torch.float32)
    values = scaled.y if scaled.valid is None else fill_gaps(x, scaled.y.where(scaled.valid, math.nan))
    return cell_means(x, values, CELLS), scaled.scale


def _filter_matrix() -> Tensor:
    """(CELLS, CELLS, filters). Past either end, a spectrum keeps its last value."""
    reach = torch.arange(-24, 25)
    neighbours = (torch.arange(CELLS)[:, None] + reach).clamp(0, CELLS - 1)
    matrices = []
    for order, width, gain in _FILTERS:
        u = reach / width
        bell = (-u.square() / 2).clamp(min=-20).exp()
        bell = bell / bell.sum()
        kernel = bell * (u if order == 1 else (bell * u.square()).sum() - u.square()) * gain
        matrices.append(torch.zeros(CELLS, CELLS).scatter_add_(1, neighbours, kernel.expand(CELLS, -1)).T)
    return torch.stack(matrices, -1)


def _convolution(inputs: int, outputs: int, size: int, stride: int = 1) -> nn.Sequential:
    # Two-dimensional only because that allows the channels-last layout, which is much faster on a CPU.
    layer = nn.Conv2d(inputs, outputs, (1, size), (1, stride), (0, (size - stride) // 2), bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class _Block(nn.Sequential):
    def __init__(self, channels: int, size: int) -> None:
        super().__init__(_convolution(channels, channels, size), _convolution(channels, channels, 3))

    def forward(self, input: Tensor) -> Tensor:
        return input + super().forward(input)


class StartNetwork(nn.Module):
    """Predicts the number of peaks, up to `max_peaks`, and their start values. `width` sets its size.

    It reads a window of any grid as 256 cells. Any object with a `predict_starts` like this one's can be the
    `start` of a fit.
    """

    filters: Tensor

    def __init__(self, width: int = 16, max_peaks: int = 8) -> None:
        super().__init__()
        self.width = width = check_count("width", width, 2, 512)
        self.max_peaks = max_peaks = check_count("max_peaks", max_peaks, 1, 40)
        self.register_buffer("filters", _filter_matrix().flatten(1), persistent=False)
        fine, middle, coarse = width, width * 3 // 2, width * 2
        self.down = nn.ModuleList(
            [
                nn.Sequential(_convolution(len(_FILTERS) + 2, fine, 8, 4), _Block(fine, 5)),
                nn.Sequential(_convolution(fine, middle, 4, 2), _Block(middle, 3)),
                nn.Sequential(_convolution(middle, coarse, 4, 2), _Block(coarse, 5)),
            ]
        )
        # Each of these gives two places' channels for each place that it reads.
        self.widen = nn.ModuleList([nn.Conv2d(coarse, 2 * middle, 1), nn.Conv2d(middle, 2 * fine, 1)])
        self.up = nn.ModuleList([_Block(middle, 3), _Block(fine, 5)])
        self.head = nn.Conv2d(fine, 2 * 5, (1, 3), padding=(0, 1))
        self.counter = nn.Sequential(
            nn.Linear(max_peaks + coarse, 64), nn.ReLU(), nn.Linear(64, max_peaks + 1)
        )
        with torch.no_grad():
            self.head.weight *= 0.1
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def settings(self) -> dict[str, int]:
        return {"width": self.width, "max_peaks": self.max_peaks}

    def _features(self, cells: Tensor) -> Tensor:
        filtered = (cells @ self.filters).unflatten(1, (CELLS, -1))
        roughness = (cells.diff(n=2).abs().mean(-1, keepdim=True) + 1e-4).log() / 2 + 2
        plain = torch.stack([3 * cells - 1, roughness.expand_as(cells)], -1)
        # The root lets a shoulder show beside a tall, narrow peak.
        features = torch.cat([plain, filtered * (filtered.abs() + 0.1).rsqrt()], -1)
        return features[:, None].permute(0, 3, 1, 2)

    def forward(self, cells: Tensor) -> Maps:
        """From `to_cells`'s spectra, (B, CELLS)."""
        levels = [self._features(cells)]
        for stage in self.down:
            levels.append(stage(levels[-1]))
        values = levels.pop()
        overview = values.mean((2, 3))
        for widen, block in zip(self.widen, self.up, strict=True):
            values = block(levels.pop() + _unfold_pairs(widen(values)))
        centre, offset, log_fwhm, log_height, mixing = _unfold_pairs(self.head(values))[:, :, 0].unbind(1)
        centre = 2 * centre - 3  # few places are centres
        picks, sureness = _pick(centre.detach(), offset.detach(), log_fwhm.detach(), self.max_peaks)
        count = self.counter(torch.cat([sureness.clamp(min=-6), overview], -1))
        return Maps(centre, offset, log_fwhm, log_height, mixing + 0.4, picks, count)

    @torch.no_grad()
    def predict_starts(self, x: Any, y: Any = None, axis: str | None = None) -> dict[str, Tensor]:
        """Start values in the caller's units, for a `Spectra` or for `x` (N,) and `y` (*batch, N).

        `height`, `position`, `fwhm` and `mixing` are (*batch, max_peaks), the surest peak first. The first
        `n_peaks` of them are the prediction; `count_probability` has an entry for each count from zero.
        """
        data = spectra.check(x, y, axis=axis)
        if self.filters.is_cpu and not data.y.is_cpu:  # as when loaded; the caller's own stays where it is
            return copy.deepcopy(self).to(data.y.device).predict_starts(x, y, axis)
        device, training = self.filters.device, self.training
        cells, unit = to_cells(
            data.working_x.to(device), spectra.in_working_order(data.y.to(device), data.order)
        )
        size = _SPECTRA_AT_ONCE if cells.is_cpu else 64 * _SPECTRA_AT_ONCE
        try:
            self.eval()
            parts = [self(some.to(self.filters)) for some in cells.split(size)]
        finally:
            self.train(training)
        maps = Maps(*(torch.cat(columns) for columns in zip(*parts, strict=True)))
        offset, log_fwhm, log_height, mixing = (v.gather(1, maps.picks).double() for v in maps[1:5])
        fwhm = _full_width(log_fwhm)
        place = (places(fwhm)[maps.picks] + offset * fwhm).clamp(0, 1)
        starts = {
            "n_peaks": maps.n_peaks.argmax(-1),
            "count_probability": maps.n_peaks.softmax(-1),
            "height": TYPICAL_HEIGHT * log_height.clamp(max=2).exp() * unit[:, None],
            "position": data.frame.to_caller(2 * place - 1),
            "fwhm": 2 * abs(data.frame.scale) * fwhm,
            "mixing": mixing.clamp(0, 1),
        }
        return {
            name: values.reshape((*data.batch_shape, *values.shape[1:])).to(data.y.device)
            for name, values in starts.items()
        }


def _unfold_pairs(values: Tensor) -> Tensor:
    """(B, 2C, 1, L) as (B, C, 1, 2L), without a copy in the channels-last layout."""
    size, channels, _, length = values.shape
    return values.permute(0, 2, 3, 1).reshape(size, 1, 2 * length, channels // 2).permute(0, 3, 1, 2)


def _full_width(log_fwhm: Tensor) -> Tensor:
    return TYPICAL_FWHM * log_fwhm.clamp(-4, 3).exp()


def _pick(centre: Tensor, offset: Tensor, log_fwhm: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The places (B, count) of the surest separate peaks, and their logits."""
    fwhm = _full_width(log_fwhm)
    position = places(centre) + offset * fwhm
    padded = functional.pad(centre, (1, 1), value=-math.inf)
    score = centre - 2.0 * (centre < torch.maximum(padded[:, 2:], padded[:, :-2]))
    picks, logits = [], []
    for _ in range(count):
        logit, place = score.max(-1, keepdim=True)
        picks.append(place)
        logits.append(logit)
        same = (position - position.gather(1, place)).abs() < 0.35 * fwhm.gather(1, place)
        score = score - 100.0 * same
    return torch.cat(picks, 1), torch.cat(logits, 1)
