import numpy as np
import pytest
from pyro import poutine
from scipy.special import logsumexp
from scipy.stats import poisson
from torch.distributions import Uniform

import torchspec as ts

X = np.linspace(282, 288, 61)
LINE = 2 ** -(((X - 285) / 0.75) ** 2)
Y = np.random.default_rng(4).poisson(0.3 + 1.5 * LINE)
KEYWORDS = {
    "model": {"shape": "gaussian", "peak": [{"position": {"fixed": 285}, "fwhm": {"fixed": 1.5}}]},
    "background": "constant",
    "priors": {"height": Uniform(0.0, 5.0), "offset": Uniform(0.05, 1.05)},
}


@pytest.mark.parametrize(("backend", "sweeps"), [("fused", 3000), ("tensor", 300)])
def test_the_posterior_of_counts_is_that_of_quadrature(backend, sweeps):
    height, offset = np.meshgrid((np.arange(200) + 0.5) / 40, (np.arange(100) + 0.5) / 100 + 0.05)
    density = poisson.logpmf(Y, offset[..., None] + height[..., None] * LINE).sum(-1)
    weight = np.exp(density - logsumexp(density))
    mean = (weight * height).sum()
    std = np.sqrt((weight * (height - mean) ** 2).sum())

    posterior = ts.sample(X, Y, backend=backend, sweeps=sweeps, replicas=8, **KEYWORDS)
    slack = 4 / np.sqrt(sweeps)
    assert posterior.noise_model == "poisson"
    assert float(posterior.free_energy) == pytest.approx(
        np.log(density.size) - logsumexp(density), abs=1.5 * slack
    )
    assert float(posterior.height) == pytest.approx(mean, abs=slack * std)
    assert float(posterior.height_std) == pytest.approx(std, rel=slack)


def test_the_pyro_model_has_the_poisson_likelihood():
    model = ts.bayes.pyro_model(X, Y, noise="poisson", **KEYWORDS)
    trace = poutine.trace(poutine.condition(model, model.start)).get_trace()
    trace.compute_log_prob()
    wanted = poisson.logpmf(Y, model.curve(model.start).numpy()).sum()
    assert float(trace.nodes["y"]["log_prob"]) == pytest.approx(wanted, abs=1e-3)
