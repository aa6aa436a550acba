"""What the results of `fit` and `sample` share: named fields over a batch, their tables and their storage."""

import math
import os
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchspec.devices import on_host
from torchspec.errors import InputError
from torchspec.io import labelled
from torchspec.io.records import Record
from torchspec.likelihood.gaussian import NOISE_NAMES
from torchspec.results.fields import Fields, quantities
from torchspec.results.kinds import LEVEL_SOURCES, level_name
from torchspec.results.layout import Layout
from torchspec.results.status import Flags, rank
from torchspec.spectra import AXES, select_metadata


@dataclass(eq=False, repr=False)
class PeakResult:
    """Each of `fields` is an attribute, shaped like the batch."""

    kind: ClassVar[str]  # of its stored record
    Status: ClassVar[Any]

    x: Tensor
    fields: Fields  # with the batch flattened
    batch_shape: tuple[int, ...]
    layout: Layout
    name: str = ""
    axis: str = AXES[0]
    coords: dict[str, Tensor] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)

    def __getattr__(self, name: str) -> Tensor:
        fields = self.__dict__.get("fields", {})
        if name not in fields:
            raise AttributeError(f"A {type(self).__name__} has no {name!r}.")
        return self._batched(fields[name])

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.fields]

    def _batched(self, values: Any) -> Any:
        return values.reshape((*self.batch_shape, *values.shape[1:]))

    def __len__(self) -> int:
        """The number of spectra."""
        return math.prod(self.batch_shape)

    def __getitem__(self, index: Any) -> Self:
        """The result of some spectra, indexed like the batch."""
        chosen = torch.arange(len(self)).reshape(self.batch_shape or (1,))[on_host(index)]
        return replace(self.select(chosen.reshape(-1)), batch_shape=tuple(chosen.shape))

    def select(self, rows: Any) -> Self:
        """The result of these rows of the flattened batch."""
        rows = torch.arange(len(self))[on_host(rows)].reshape(-1)
        return replace(
            self,
            fields={name: values[rows] for name, values in self.fields.items()},
            batch_shape=(len(rows),),
            coords={name: values[rows] for name, values in self.coords.items()},
            metadata=select_metadata(self.metadata, rows.tolist()),
        )

    def _one(self, index: int | tuple[int, ...]) -> Self:
        return self[index] if isinstance(index, tuple) else self.select([index])[0]

    @property
    def quantities(self) -> list[str]:
        """The names of the per-peak fields that have an error bar."""
        # A result that an earlier version stored lacks the derived ones.
        return [name for name in quantities(list(self.layout.shapes)) if name in self.fields]

    @property
    def peak_names(self) -> list[str]:
        """The names from a model file, or empty text for each column."""
        return [self.layout.name_of(peak) for peak in range(self.fields["position"].shape[1])]

    def _names(self, names: Any, index: Tensor) -> Any:
        return self._batched(np.array([*names, ""], dtype=object)[index.cpu().numpy()])[()]

    @property
    def background_model(self) -> Any:
        """The name of each spectrum's background: text, or an array of it shaped like the batch."""
        return self._names(self.layout.background_names, self.fields["background_kind"])

    @property
    def noise_model(self) -> Any:
        """The name of each spectrum's noise model."""
        return self._names(NOISE_NAMES, self.fields["noise_kind"])

    @property
    def level(self) -> Any:
        """The core level that each spectrum was fitted as, or empty text where none was used."""
        codes, index = self.fields.get("level_code", self.fields["status"] * 0).unique(return_inverse=True)
        return self._names(map(level_name, codes.tolist()), index)

    @property
    def level_source(self) -> Any:
        """Where each spectrum's level came from: "given", "name", "data", or empty text."""
        return self._names(LEVEL_SOURCES, self.fields.get("level_origin", self.fields["status"] * 0))

    @property
    def status_name(self) -> Any:
        return self._names([status.name.lower() for status in self.Status], self.fields["status"])

    @property
    def flags(self) -> Any:
        """Every status that applies to each spectrum, as a tuple of names. It is empty for a good one."""
        status = self.fields["status"]
        bits = self.fields.get("flag_bits", status * 0) | 1 << status
        distinct, index = bits.unique(return_inverse=True)
        choices, ranked = np.empty(len(distinct), dtype=object), sorted(self.Status, key=rank)
        for number, own in enumerate(distinct.tolist()):
            choices[number] = Flags(fault.name.lower() for fault in ranked if fault and own >> fault & 1)
        return self._batched(choices[index.cpu().numpy()])[()]

    @property
    def advice(self) -> Any:
        """What each spectrum's status means, and what to try."""
        return self._names([self._advice(status) for status in self.Status], self.fields["status"])

    def _advice(self, status: Any) -> str:
        return status.advice

    def curve(self) -> Tensor:
        raise NotImplementedError

    def residual(self) -> Tensor:
        """The data less the fitted curve, (*batch, N)."""
        return self.y - self.curve()

    def peak_table(self) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def spectrum_table(self) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def to_frame(self, rows: str = "peaks") -> Any:
        """A pandas table with a row for each of the "peaks" or each of the "spectra"."""
        import pandas

        if rows not in ("peaks", "spectra"):
            raise InputError(f'rows must be "peaks" or "spectra", not {rows!r}.')
        return pandas.DataFrame(self.peak_table() if rows == "peaks" else self.spectrum_table())

    def curves(self) -> Any:
        """A pandas table of `x`, `y`, `fit`, `background`, `residual` and each peak; see `ts.export`."""
        from torchspec.export import curve_table

        return curve_table(self)

    def save_curves(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Writes `curves()` to a `.csv`, `.xlsx` or `.vms` file."""
        from torchspec.export import save_curves

        save_curves(self, path, overwrite)

    def to_xarray(self) -> Any:
        """An xarray Dataset, with the batch's own dimensions and coordinates."""
        return labelled.to_xarray(self)

    def _stored_fields(self) -> Fields:
        return self.fields

    def to_record(self) -> Record:
        info = {name: getattr(self, name) for name in ("name", "axis", "metadata", "settings")}
        info["layout"] = self.layout.to_json()
        rows, shared, coords = (
            {name: values.detach().cpu().numpy() for name, values in arrays.items()}
            for arrays in (self._stored_fields(), {"x": self.x}, self.coords)
        )
        return Record(self.kind, self.batch_shape, rows, shared, coords, info)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        fields, coords = (
            {name: torch.from_numpy(values) for name, values in arrays.items()}
            for arrays in (record.rows, record.coords)
        )
        info = record.info
        x, layout = torch.from_numpy(record.shared["x"]), Layout.from_json(info["layout"])
        described = (info["name"], info["axis"], coords, info["metadata"], info["settings"])
        return cls(x, fields, record.batch_shape, layout, *described)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Writes everything to an HDF5 file that `ts.load` opens."""
        from torchspec.io import store

        store.save(path, [self.to_record()], overwrite=overwrite)
