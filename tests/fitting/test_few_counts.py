import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import poisson

import torchspec as ts
from experiments.few_counts import MODEL, X, bias_and_coverage, frames


def expected(height, position, fwhm, offset):
    return offset + height * 2 ** -((2 * (X - position) / fwhm) ** 2)


@pytest.mark.parametrize("backend", ["fused", "tensor"])
def test_the_optimum_and_its_criterion_are_those_of_scipy(backend):
    y = frames(2.0, 1, seed=3)[0]
    y[50] = np.nan
    used = np.isfinite(y)
    best = minimize(
        lambda values: -2 * poisson.logpmf(y[used], expected(*values)[used]).sum(),
        [2, 285, 1.5, 0.2],
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-8},
    )
    result = ts.fit(X, y, model=MODEL, noise="poisson", backend=backend)
    assert result.noise_model == "poisson" and result.status == 0
    np.testing.assert_allclose([result.height[0], result.position[0], result.fwhm[0]], best.x[:3], atol=3e-3)
    assert float(result.aic) == pytest.approx(best.fun + 2 * 4, abs=0.02)
    assert float(result.noise_std) == pytest.approx(np.sqrt(np.nanmean(y)), rel=0.03)


# With ten counts in the line, the likelihood's own maximum lies half a count high: see docs/validation.md.
@pytest.mark.parametrize(("top", "most_bias"), [(0.3, 0.07), (1.0, 0.05)])
def test_areas_are_unbiased_and_covered(top, most_bias):
    bias, covered = bias_and_coverage(ts.fit(X, frames(top, 1000, seed=1), model=MODEL), top)
    assert abs(bias) < most_bias and 0.92 < covered < 0.98


def test_auto_takes_it_for_few_raw_counts_alone_and_in_any_company():
    few = frames(5.0, 1)[0]
    y = np.stack([few, frames(500.0, 1)[0], few / 0.3, 3 * few, few - 1])
    for keywords in ({}, {"model": MODEL}):
        result = ts.fit(X, y, **keywords)
        assert list(result.noise_model == "poisson") == [True, False, False, False, False]
        for row in (0, 1):
            alone = ts.fit(X, y[row], **keywords)
            assert alone.n_peaks == 1 and alone.status == 0
            np.testing.assert_allclose(alone.area, result.area[row, :1], rtol=1e-4)
            np.testing.assert_allclose(alone.area_std, result.area_std[row, :1], rtol=1e-3)


def test_the_search_takes_no_cluster_of_counts_for_a_line():
    size = 40
    y = np.vstack([frames(2.0, size), np.random.default_rng(1).poisson(0.2, (size, len(X)))])
    found = ts.fit(X, y).n_peaks.numpy()
    assert np.mean(found[:size] == 1) >= 0.95 and np.mean(found[size:] == 0) >= 0.95


@pytest.mark.parametrize("value", [-1.0, 0.5])
def test_what_is_not_a_count_is_refused(value):
    y = frames(2.0, 2)
    y[1, 7] = value
    with pytest.raises(ts.InputError, match=f"raw counts, and y holds {value:g}"):
        ts.fit(X, y, noise="poisson")


@pytest.mark.parametrize("keywords", [{"model": MODEL}, {"model": MODEL | {"allowance": True}}])
def test_the_gradient_is_that_of_finite_differences(keywords):
    y = torch.tensor(frames(4.0, 1, seed=2)[0], requires_grad=True)
    keywords = keywords | {"noise": "poisson", "dtype": "float64"}
    ts.fit(X, y, **keywords).area[0].backward()
    step = 1e-3 * torch.tensor(np.random.default_rng(0).standard_normal(len(X))) * (y.detach() > 0)
    above, below = ts.fit(X, torch.stack([y + step, y - step]).detach(), **keywords).area[:, 0]
    assert float(y.grad @ step) == pytest.approx(float(above - below) / 2, rel=0.01)
