"""`fit` and `Fitter`: the plan, the search for the lines, the last solve and the error bars."""

from torchspec.fitting import series
from torchspec.fitting.api import fit
from torchspec.fitting.fitter import Fitter
from torchspec.results.areas import Estimate
from torchspec.results.atomic_percent import atomic_percent
from torchspec.results.charging import charge_correct
from torchspec.results.fit_result import FitResult
from torchspec.results.status import Status

__all__ = ["Estimate", "FitResult", "Fitter", "Status", "atomic_percent", "charge_correct", "fit", "series"]
