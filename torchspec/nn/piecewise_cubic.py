"""What the shapes that are tables of cubics have in common."""

import torch
from torch import Tensor

from torchspec.nn.base import Shape


class PiecewiseCubic(Shape):
    _pieces: Tensor  # (4, cells), highest power first; no buffer, which `.float()` would round for good

    def _locate(self, u: Tensor) -> tuple[Tensor, list[Tensor]]:
        """For offsets in units of `fwhm`: the place within each cell, and that cell's cubic."""
        raise NotImplementedError

    def _cubic_at(self, place: Tensor, origin: int = 0) -> tuple[Tensor, list[Tensor]]:
        """As `_locate`, for places that are counted in cells from the cell `origin`."""
        cell = place.detach().nan_to_num(0.0).floor()
        index = cell.long().flatten() + origin
        return place - cell, [row.index_select(0, index).view(cell.shape) for row in self._pieces.to(place)]

    def profile(self, offset: Tensor, fwhm: Tensor, *extras: Tensor) -> Tensor:
        t, (a, b, c, d) = self._locate(offset / fwhm)
        return torch.addcmul(d, t, torch.addcmul(c, t, torch.addcmul(b, t, a)))

    def _value_and_slope(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The slope is per cell."""
        t, (a, b, c, d) = self._locate(u)
        linear = torch.addcmul(b, t, a)
        quadratic = torch.addcmul(c, t, linear)
        return torch.addcmul(d, t, quadratic), torch.addcmul(quadratic, t, torch.addcmul(linear, t, a))
