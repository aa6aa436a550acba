"""The model that `sample` uses, as a Pyro model."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import pyro
import torch
from pyro import distributions
from torch import Tensor
from torch.distributions import constraints

from torchspec.bayes.config import read_config
from torchspec.bayes.labels import sorted_lines
from torchspec.bayes.priors import Prior
from torchspec.bayes.problem import DEFAULT_PEAKS, Group, Problem
from torchspec.bayes.quantiles import NODES, look_up
from torchspec.bayes.status import Status
from torchspec.devices import moved
from torchspec.errors import InputError
from torchspec.fitting.pipeline import hopeless
from torchspec.likelihood.gaussian import POISSON, whiten
from torchspec.likelihood.poisson import Counts

_PRECISION_REACH = 100.0  # the uniform prior of the precision ends this many times above the fit's


class Truncated(distributions.TorchDistribution):
    """A prior within its bounds, with the original's own density."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, prior: Prior, device: torch.device) -> None:
        super().__init__(validate_args=False)
        self.prior, self.quantiles = prior, prior.quantiles.to(device)
        table = prior.quantiles.tolist()
        # The density has a hard edge where the outermost quantiles crowd together.
        crowded = 1e-6 * (table[NODES * 9 // 16] - table[NODES * 7 // 16])
        self.low = table[0] if table[NODES // 32] - table[0] < crowded else prior.bounds[0]
        self.high = table[-1] if table[-1] - table[-NODES // 32] < crowded else prior.bounds[1]

    @property
    def support(self) -> Any:
        if math.isfinite(self.low) and math.isfinite(self.high):
            return constraints.interval(self.low, self.high)
        if math.isfinite(self.high):
            return constraints.less_than(self.high)
        return constraints.greater_than(self.low) if math.isfinite(self.low) else constraints.real

    def sample(self, sample_shape: Any = ()) -> Tensor:
        latent = self.quantiles.new_empty(1, math.prod(sample_shape), 1).normal_()
        return look_up(self.quantiles[None, None], latent)[0].reshape(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        density = self.prior.distribution.log_prob(value).reshape(value.shape) - math.log(self.prior.mass)
        return density.masked_fill((value < self.low) | (value > self.high), -math.inf)


class PyroModel:
    """Call it with no arguments. Its sites are in the caller's units, and it returns the curve on `x`.

    There is a site for each name in `priors`: a vector over the lines, or a number for a model file's peak
    and for the background. "noise_precision" is there unless the noise was given. "y" is the observation,
    after the noise's filter and without its masked points. `start` holds a fit's values for each site.
    """

    def __init__(self, group: Group, count: int) -> None:
        plan, chunk, device = group.plan, moved(group.chunk, group.plan.device), group.plan.device
        self.x, self.priors = plan.data.x, group.priors[0].stated()
        self._working_x, self._chunk, self._model = plan.x.to(device), chunk, plan.family.model(count)
        self._listed, self._back = group.priors[0].listed(count), plan.data.order.argsort()
        fitted = group.fits[count][0] if plan.fixed else sorted_lines(plan, count, group.fits[count][0])
        fitted = fitted.to(device)
        self._sites: dict[str, tuple[Prior, Any]] = {}
        self.start = {}
        places: list[int] = []
        for prior in {p.name: p for p in self._listed if isinstance(p, Prior)}.values():
            own = [index for index, other in enumerate(self._listed) if other is prior]
            site, inside = Truncated(prior, device), prior.quantiles[[NODES // 4, NODES * 3 // 4]]
            start = prior.to_caller(fitted[own]).clamp(*inside.tolist())
            of_lines = group.priors[0].repeats and own[0] < count * plan.lines.line_size
            self._sites[prior.name] = prior, site.expand([count]).to_event(1) if of_lines else site
            self.start[prior.name], places = start if of_lines else start[0], places + own
        self._places = torch.tensor(places, dtype=torch.long, device=device)
        self._fixed = fitted.new_tensor([0.0 if isinstance(p, Prior) else p for p in self._listed])
        self._known = group.precision.known
        self._precision = (group.precision.value[0].to(device) / chunk.scale**2)[0]
        if not self._known:
            self.start["noise_precision"] = self._precision
        self._taps = None if chunk.noise.taps is None else chunk.noise.taps[0].to(device, torch.float64)
        self._valid = slice(None) if chunk.valid is None else chunk.valid[0]
        self._counted, raw = int(chunk.noise.kind) == POISSON, chunk.raw[0].double().nan_to_num(0.0, 0.0, 0.0)
        self._least_deviance = float(group.chunk.deviance(group.chunk.index * 0, group.chunk.n * 0))
        self._observed = raw[self._valid].round() if self._counted else self._whitened(raw)

    def _whitened(self, values: Tensor) -> Tensor:
        return whiten(values, self._taps)[..., self._valid]

    def _working_curve(self, values: Mapping[str, Tensor]) -> Tensor:
        free = self._fixed
        if self._sites:
            parts = [
                prior.to_working(values[name] if site.event_shape else values[name][..., None])
                for name, (prior, site) in self._sites.items()
            ]
            batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
            sampled = torch.cat([part.expand(*batch, -1) for part in parts], -1).double()
            free = free.expand(*batch, -1).index_copy(-1, self._places, sampled)
        return self._model(self._working_x, free) * self._chunk.scale + self._chunk.offset

    def curve(self, values: Mapping[str, Tensor]) -> Tensor:
        """The curve (..., N) on `x` for the sites' values, such as those of `MCMC.get_samples()`."""
        return self._working_curve(values)[..., self._back]

    def __call__(self) -> Tensor:
        curve = self._working_curve(
            {name: pyro.sample(name, site) for name, (_, site) in self._sites.items()}
        )
        if self._counted:
            # The sampler's likelihood, which is Poisson's but lets the curve touch zero.
            counts = Counts(curve.new_zeros(1), curve.new_ones(()))
            cost = counts.cost(curve[..., self._valid], self._observed).sum(-1)
            pyro.factor("y", -(cost + self._least_deviance) / 2)
            return curve[..., self._back]
        precision = self._precision
        if not self._known:
            precision = pyro.sample(
                "noise_precision", distributions.Uniform(0.0, _PRECISION_REACH * precision)
            )
        noise = distributions.Normal(self._whitened(curve), precision.rsqrt()[..., None], validate_args=False)
        pyro.sample("y", noise.to_event(1), obs=self._observed)
        return curve[..., self._back]


def pyro_model(
    x: Any,
    y: Any = None,
    *,
    peaks: int | None = None,
    shape: Any = "auto",
    background: Any = "auto",
    noise: Any = "auto",
    axis: str | None = None,
    window: Any = None,
    model: Any = None,
    doublet: Any = None,
    device: Any = None,
    priors: Any = None,
    config: Any = None,
) -> PyroModel:
    """The posterior of one spectrum with `peaks` lines, or with those of `model`, for NUTS or SVI.

    The keywords are those of `sample`, and so are the priors and the likelihood.
    """
    keywords = {
        name: v for name, v in locals().items() if name not in ("x", "y", "peaks", "priors", "config")
    }
    with torch.no_grad():
        problem = Problem(
            x, y, DEFAULT_PEAKS if peaks is None else peaks, priors, read_config(config)["priors"], **keywords
        )
        plan = problem.plan
        if len(problem.counts) != 1:
            raise InputError("A Pyro model has one number of peaks. Give peaks as a count, or give a model.")
        if len(plan.data.y) != 1:
            raise InputError(f"A Pyro model is of one spectrum, and y holds {len(plan.data.y)}.")
        chunk = plan.chunk(slice(0, 1))
        if status := int(hopeless(plan, chunk)):
            raise InputError(Status(status).advice)
        return PyroModel(problem.groups(chunk)[0], problem.counts[0])
