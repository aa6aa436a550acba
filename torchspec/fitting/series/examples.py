"""Start values for each spectrum, from the fitted example of the series that it resembles most."""

import torch
from torch import Tensor

from torchspec.fitting.series import scans
from torchspec.fitting.series.series_model import SeriesModel
from torchspec.likelihood.chunk import Chunk

_SHIFTED_EXAMPLES = 4


class Examples:
    """The series' examples as they are, and the most different of them shifted all along the window."""

    def __init__(self, series: SeriesModel) -> None:
        self.parameter_map, examples = series.parameter_map, series.examples
        plain = torch.where(series.common, series.values, examples)
        self.banks = [self._bank(plain)]
        if bool(series.shifting.any()):
            shifting = series.shifting
            away = (plain - series.values)[:, shifting].mean(-1, keepdim=True)
            centred = plain - away * shifting
            curves = self._bank(centred)[1]
            chosen = [int((curves @ curves.mean(0)).argmax())]
            for _ in range(min(_SHIFTED_EXAMPLES, len(curves)) - 1):
                likeness = (curves @ curves[chosen].T).amax(-1).masked_fill(~curves.any(-1), 1.0)
                chosen.append(int(likeness.argmin()))
            shifts = scans.displacements(self.parameter_map, series.values)
            self.banks.append(self._bank((centred[chosen, None] + shifts[:, None] * shifting).flatten(0, 1)))

    def _bank(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The parameters, their curves at unit length, and the lengths."""
        x = self.parameter_map.plan.x
        curves = torch.cat(
            [self.parameter_map.model.components(x, some).sum(-2) for some in parameters.split(64)]
        )
        curves = scans.detrended(x, curves)
        lengths = curves.norm(dim=-1).clamp(min=1e-30)
        return parameters, curves / lengths[:, None], lengths

    def starts(self, chunk: Chunk) -> list[tuple[Tensor, Tensor]]:
        """From each bank: the best start (B, P), and how much of each spectrum it explains (B,)."""
        parameter_map, y, found = self.parameter_map, scans.filled(chunk.y, chunk.valid), []
        for parameters, curves, lengths in self.banks:
            product, best = (y @ curves.T).max(-1)
            start = parameters[best]
            start[:, parameter_map.amplitudes] *= (product / lengths[best]).clamp(min=0)[:, None]
            start[:, parameter_map.n_peak_parameters :] = parameter_map.family.first_coefficients(chunk)
            found.append((start, product))
        return found
