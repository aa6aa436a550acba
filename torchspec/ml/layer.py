"""The fit as a layer of a network."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchspec.errors import InputError, check_choice
from torchspec.fitting import FitResult, fit
from torchspec.host.arrays import outside_graphs
from torchspec.nn.precision import without_autocast
from torchspec.spectra import as_real_tensor


class Peaks(NamedTuple):
    """A batch's peaks, (*batch, K): zero, never NaN, where not `present`. Float32, unless `y` is float64."""

    position: Tensor
    height: Tensor
    fwhm: Tensor
    mixing: Tensor
    area: Tensor
    present: Tensor  # bool: the spectrum was fitted and has this peak
    n_peaks: Tensor  # (*batch)
    status: Tensor  # (*batch): a `ts.Status`


class FitLayer(nn.Module):
    """`ts.fit` with fixed settings: spectra in, `Peaks` out, and the optimum's gradient back.

    Call it with `y` (*batch, N) if it was made with the grid `x`, and otherwise with `x` and `y`. The
    keywords are those of `ts.fit`; it works in float64 if `y` does. A spectrum that cannot be fitted
    gets a status and zero gradient.
    """

    x: Tensor | None

    def __init__(self, x: Any = None, **settings: Any) -> None:
        super().__init__()
        for name in settings:
            check_choice("keyword", name, list(inspect.signature(fit).parameters)[2:])
        self.register_buffer("x", None if x is None else as_real_tensor(x, "x").detach().double().clone())
        self.settings = settings
        # Registered so that `.to()` reaches them. A fit's gradient goes to `y` alone.
        self.parts = nn.ModuleDict({k: v for k, v in settings.items() if isinstance(v, nn.Module)})

    def extra_repr(self) -> str:
        return ", ".join(
            f"{name}={value!r}" for name, value in self.settings.items() if name not in self.parts
        )

    def _inputs(self, x: Any, y: Any) -> tuple[Any, Tensor]:
        if y is None:
            if self.x is None:
                raise InputError(
                    "The grid is missing. Make the layer as FitLayer(x), or call it with x and y."
                )
            if self.x.dtype not in (torch.float32, torch.float64):
                raise InputError(f"{self.x.dtype} is too coarse for the grid. Leave this layer in float32.")
            x, y = self.x, x
        return x, y if isinstance(y, Tensor) and y.is_floating_point() else as_real_tensor(y, "y")

    def fit(self, x: Any, y: Any = None) -> FitResult:
        """The whole result, with error bars and curves, and NaN where there is no peak."""
        x, y = self._inputs(x, y)
        precision: dict[str, Any] = {"dtype": torch.float64} if y.dtype == torch.float64 else {}
        with without_autocast(y.device):
            return fit(x, y, **(precision | self.settings))

    def _peaks(self, x: Any, y: Any) -> Peaks:
        x, y = self._inputs(x, y)
        result = self.fit(x, y)
        # Half precision could not tell 284.6 from 285.
        dtype = torch.promote_types(y.dtype, torch.float32)
        values = [getattr(result, name).to(y.device, dtype) for name in Peaks._fields[:5]]
        values = [torch.where(value.isfinite(), value, 0.0) for value in values]
        others = [value.to(y.device) for value in (result.position.isfinite(), result.n_peaks, result.status)]
        # As wide as the caller expects, even if no spectrum of this batch could be fitted.
        lacking = self._expected_peaks(result) - values[0].shape[-1]
        padded = [nn.functional.pad(value, (0, max(lacking, 0))) for value in (*values, others[0])]
        return Peaks(*padded, *others[1:])

    def _expected_peaks(self, result: FitResult) -> int:
        count, start = self.settings.get("peaks", "auto"), self.settings.get("start")
        if isinstance(start, Mapping):
            count = torch.atleast_1d(as_real_tensor(start["position"], "start")).shape[-1]
        return 0 if isinstance(count, str) else int(count) * result.layout.peaks_per_line

    def forward(self, x: Any, y: Any = None) -> Peaks:
        # How many steps a fit takes depends on the data, so it stays outside a compiled graph.
        run = outside_graphs(self._peaks)
        return run(x, y)
