"""Handing problems to the CPU's kernel. Numba is imported only when one is solved."""

import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspec.backends.packing import BASIS_BACKGROUNDS
from torchspec.backends.problems import Attempts, Backend, Details, Problems, Solved
from torchspec.host.arrays import array, tensor
from torchspec.nn.model import SpectrumModel
from torchspec.nn.tougaard import Tougaard, Tougaard3
from torchspec.optim.problem import Limits

_PACKED: weakref.WeakKeyDictionary[SpectrumModel, Any] = weakref.WeakKeyDictionary()
# A search returns to the same models. Their workspaces are kept, up to this many Jacobian entries.
_KEPT_ENTRIES = 1_000_000
# What the kernel gets in place of an input that is not given.
_ABSENT = {
    dtype: [torch.empty(shape, dtype=dtype, device="cpu") for shape in ((0,), (1, 0), (1, 0, 0))]
    for dtype in (torch.float32, torch.float64)
}


class CpuBackend(Backend):
    name = "cpu"

    def __init__(self, x: Tensor) -> None:
        super().__init__(x)
        self._grids: dict[tuple[Any, torch.dtype], Any] = {}
        self._kernels: dict[tuple[SpectrumModel, torch.dtype], Any] = {}

    def __reduce__(self) -> tuple[type, tuple[Tensor]]:
        """A copy starts afresh, since kernels hold addresses of this process."""
        return type(self), (self.x,)

    @classmethod
    def supports(cls, model: SpectrumModel, device: torch.device) -> bool:
        """Exact types only: a subclass may have changed the formula."""
        if device.type != "cpu":
            return False
        from torchspec.backends.cpu.shapes import FUSED_SHAPES

        known_background = type(model.background) in (*BASIS_BACKGROUNDS, Tougaard, Tougaard3)
        return known_background and all(type(shape) in FUSED_SHAPES for shape in model.shapes)

    def _kernel(self, model: SpectrumModel, dtype: torch.dtype) -> Any:
        from torchspec.backends.cpu import layout, least_squares

        key, by_dtype = (model.background, dtype), _PACKED.setdefault(model, {})
        if key not in self._grids:
            self._grids[key] = layout.pack_grid(self.x, *key)
        if dtype not in by_dtype:
            by_dtype[dtype] = layout.pack_model(model, dtype), layout.pack_priors(model)
        packed, priors = by_dtype[dtype]
        return least_squares.Kernel(packed, priors, self._grids[key])

    def _forget_oldest(self) -> None:
        """The table is replaced and not changed, since another thread may be reading it."""
        kept = list(self._kernels.items())
        entries = sum(kernel.entries for _, kernel in kept)
        while entries >= _KEPT_ENTRIES:
            entries -= kept.pop(0)[1].entries
        self._kernels = dict(kept)

    def solve(self, problems: Problems, attempts: Attempts, limits: Limits, details: Details) -> Solved:
        y, key = problems.y, (problems.model, problems.y.dtype)
        if (kernel := self._kernels.get(key)) is None:
            self._forget_oldest()
            kernel = self._kernels[key] = self._kernel(*key)
        vector, matrix, cube = _ABSENT[y.dtype]
        given = (
            *(y, cube if problems.taps is None else problems.taps, *(problems.counts or (matrix, vector))),
            *(attempts.rows, attempts.start, attempts.lower, attempts.upper),
            *(attempts.beliefs or (matrix, matrix, vector)),
            vector if attempts.to_beat is None else attempts.to_beat,
        )
        arrays = [np.ascontiguousarray(array(values)) for values in given]
        return Solved(*map(tensor, kernel.solve(arrays, limits, details)))
