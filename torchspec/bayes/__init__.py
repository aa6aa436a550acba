"""Bayesian peak count, noise and parameters by replica exchange.

The method is that of Tokuda, Nagata and Okada. It differs in how a replica moves, which leaves the posterior
as it is:

- Each parameter is a tabulated quantile of its prior at a standard normal value, and those values move.
- A sweep moves a few parameters at a time, by a step of random size, up to a fresh draw from the prior.
- A Metropolis–Hastings step along the local Gauss–Newton approximation follows the correlations of peaks.
- Even and odd pairs of rungs swap in turn, and a tuned ladder gives each pair the same rate.
- The warm-up cools the replicas gradually, adds the fit's optimum, and replaces replicas that are stuck. So
  the runs share one starting point among many. Nothing adapts after the warm-up.
- F(K, b) is interpolated between the rungs from its known slope.

Memory holds running sums and the kept draws, however many sweeps there are.
"""

from typing import Any

from torchspec.bayes.api import sample
from torchspec.bayes.result import Posterior
from torchspec.bayes.status import Status

__all__ = ["Posterior", "Status", "pyro_model", "sample"]


def __getattr__(name: str) -> Any:
    if name == "pyro_model":  # Pyro takes seconds to import
        from torchspec.bayes.in_pyro import pyro_model

        return pyro_model
    raise AttributeError(f"module 'torchspec.bayes' has no attribute {name!r}")
