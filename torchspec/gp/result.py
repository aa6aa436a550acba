"""`LineWidth`, the result of `ts.linewidth`."""

import math
import os
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchspec.errors import InputError
from torchspec.gp import status as statuses
from torchspec.io import labelled, store

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_SUMMARY = ("fwhm", "low", "high", "status")
_STAGES = ("y", "smooth", "bin_step", "bins", "frequency", "curves")
_DESCRIPTION = ("name", "axis", "metadata", "settings")


@dataclass(eq=False, repr=False)
class LineWidth:
    """Mean Lorentzian full widths, in the units of `x`.

    `fwhm`, `low` and `high` (the 95% interval) and `status` have shape (*batch), and `draws` (*batch, D).
    The three figures are NaN where the data hold no width; `LineWidth.Status(code).advice` says why.
    `fwhm` is the median of the draws; for the published method it is their mean, as in the paper.
    """

    Status: ClassVar[type[statuses.Status]] = statuses.Status

    fwhm: Tensor
    low: Tensor
    high: Tensor
    status: Tensor
    draws: Tensor
    x: Tensor
    name: str
    axis: str
    coords: dict[str, Tensor]
    metadata: dict[str, Any]
    settings: dict[str, Any]
    _stages: dict[str, Tensor]  # what the plot shows, a row per spectrum

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.status.shape)

    def __repr__(self) -> str:
        title = f"LineWidth({self.name!r}, " if self.name else "LineWidth("
        if self.status.numel() != 1:
            return f"{title}{self.status.numel()} spectra, {int((self.status == 0).sum())} good)"
        fwhm, low, high, status = (getattr(self, name).item() for name in _SUMMARY)
        return f"{title}fwhm {fwhm:.4g}, 95% from {low:.4g} to {high:.4g}, {self.Status(status).name})"

    def _rows(self) -> dict[str, Tensor]:
        summary = {name: getattr(self, name).reshape(-1) for name in _SUMMARY}
        return {**summary, "draws": self.draws.reshape(-1, self.draws.shape[-1]), **self._stages}

    def _row(self, index: int | tuple[int, ...]) -> dict[str, Tensor]:
        """One spectrum, by its place in the flattened batch or by a tuple into the batch."""
        places = np.arange(self.status.numel())
        try:
            row = (places.reshape(self.batch_shape) if isinstance(index, tuple) else places)[index].item()
        except (IndexError, ValueError) as error:
            raise InputError(
                f"{index!r} is not one spectrum of a batch of shape {self.batch_shape}."
            ) from error
        return {name: values[row].cpu() for name, values in self._rows().items()}

    def prior(self, index: int | tuple[int, ...] = 0, *, spread: float = 0.25) -> torch.distributions.Gamma:
        """A prior over one band's full width, for `ts.sample(..., priors={"fwhm": width.prior()})`.

        It has the mean of `draws`. Its variance is theirs and that of single bands, which differ from
        their mean width by the fraction `spread`. It suits bands that are nearly Lorentzian.
        """
        row = self._row(index)
        status = self.Status(int(row["status"]))
        if not 0 <= spread < math.inf:
            raise InputError(f"spread must be a fraction of zero or more, not {spread!r}.")
        if not row["high"] > 0:
            raise InputError(f"This spectrum has no width to make a prior of. {status.advice}")
        if status or row["low"] == 0:
            doubt = status.advice if status else "Its interval reaches zero, so the bands may be Gaussian."
            warnings.warn(f"This width is a doubtful prior. {doubt}", statuses.LineWidthWarning, stacklevel=2)
        mean = row["draws"].mean()
        variance = row["draws"].var() + spread**2 * row["draws"].square().mean()
        shape = (mean.square() / variance).clamp(min=1)  # below one, the density is infinite at zero
        return torch.distributions.Gamma(shape, shape / mean)

    def plot(self, index: int | tuple[int, ...] = 0) -> "Figure":
        """The spectrum with stage one, and the four panels of the paper's Figure 2."""
        from torchspec.plot.linewidth import linewidth_figure

        row = {name: values.numpy() for name, values in self._row(index).items()}
        status = self.Status(int(row["status"]))
        return linewidth_figure(
            self.x.numpy(),
            row["y"],
            row["smooth"],
            bin_frequency=row["bin_step"] * np.arange(row["bins"].shape[-1]),
            bins=row["bins"],
            frequency=row["frequency"],
            curves=row["curves"],
            draws=row["draws"],
            estimate=(float(row["fwhm"]), float(row["low"]), float(row["high"])),
            axis=self.axis,
            title=", ".join(filter(None, [self.name, f"{self.settings['method']} method"])),
            note=f"{status.name}: {status.advice}" if status else "",
            magnitude=self.settings["method"] == "published",
        )

    def spectrum_table(self) -> dict[str, np.ndarray]:
        """A row per spectrum. A coordinate whose name is taken gets the prefix `coord_`."""
        table = {"spectrum": np.arange(self.status.numel())}
        table |= {name: getattr(self, name).reshape(-1).cpu().numpy().copy() for name in _SUMMARY}
        table["status_name"] = np.array([self.Status(int(code)).name for code in table["status"]], object)
        if len(self.metadata.get("labels", ())) == self.status.numel():
            table["label"] = np.array(self.metadata["labels"], object)
        for name, values in self.coords.items():
            while name in table:
                name = f"coord_{name}"
            table[name] = values.detach().cpu().numpy().copy()
        return table

    def to_frame(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(self.spectrum_table())

    def to_xarray(self) -> Any:
        """An xarray Dataset, with the batch's own dimensions and coordinates."""
        return labelled.to_xarray(self)

    def to_record(self) -> store.Record:
        return store.Record(
            "linewidth",
            self.batch_shape,
            rows={name: values.cpu().numpy() for name, values in self._rows().items()},
            shared={"x": self.x.numpy()},
            coords={name: values.detach().cpu().numpy() for name, values in self.coords.items()},
            info={name: getattr(self, name) for name in _DESCRIPTION},
        )

    @classmethod
    def from_record(cls, record: store.Record) -> "LineWidth":
        try:
            rows = {name: torch.from_numpy(record.rows[name]) for name in (*_SUMMARY, "draws", *_STAGES)}
            summary: dict[str, Any] = {name: rows[name].reshape(record.batch_shape) for name in _SUMMARY}
            return cls(
                **summary,
                **{name: record.info[name] for name in _DESCRIPTION},
                draws=rows["draws"].reshape(*record.batch_shape, -1),
                x=torch.from_numpy(record.shared["x"]),
                coords={name: torch.from_numpy(values) for name, values in record.coords.items()},
                _stages={name: rows[name] for name in _STAGES},
            )
        except KeyError as error:
            raise InputError(f"This line-width result is damaged: it lacks {error}.") from error

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Writes an HDF5 file that `ts.load` reads back."""
        store.save(path, [self.to_record()], overwrite=overwrite)
