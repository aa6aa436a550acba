"""Error bars and noise models against independent calculations."""

import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz
from scipy.optimize import curve_fit
from scipy.stats import multivariate_normal

import torchspec as ts
from experiments.banks import (
    PAPER_MODEL,
    X,
    correlated_noise,
    known_bank,
    known_start,
    on_shirley,
    pseudo_voigt,
)
from experiments.coverage import coverage, noisy_spectra
from torchspec.likelihood.gaussian import ORDER, whiten, whitening_taps

BANK = known_bank(300, seed=5)
KNOWN = {"start": known_start(), "background": "shirley"}


def by_area(x, *values):
    """The model with each peak's area in place of its height, so that SciPy gives the area's error."""
    area, position, fwhm, mixing = np.reshape(values[:-2], (-1, 4)).T[..., None]
    height = area / (fwhm / 2 * (mixing * np.pi + (1 - mixing) * np.sqrt(np.pi / np.log(2))))
    return on_shirley(x, pseudo_voigt(x, height, position, fwhm, mixing).sum(0), *values[-2:])


@pytest.mark.parametrize("backend", ["fused", "tensor"])
@pytest.mark.parametrize("sigma", [None, np.linspace(5, 20, 251)], ids=["uniform", "given"])
def test_values_and_errors_equal_scipys(backend, sigma):
    result = ts.fit(X, BANK.y[0], noise="uniform" if sigma is None else sigma, backend=backend, **KNOWN)
    guess = np.append(np.stack([BANK.area[0], BANK.position[0], BANK.fwhm[0], BANK.mixing[0]], 1), [200, 100])
    values, covariance = curve_fit(by_area, X, BANK.y[0], guess, sigma, absolute_sigma=sigma is not None)
    stds = np.sqrt(np.diag(covariance))
    for slot, name in enumerate(["area", "position", "fwhm", "mixing"]):
        assert (np.abs(getattr(result, name).numpy() - values[slot:12:4]) < 0.03 * stds[slot:12:4]).all()
        np.testing.assert_allclose(getattr(result, f"{name}_std"), stds[slot:12:4], rtol=0.005)
    np.testing.assert_allclose(result.area_covariance, covariance[:12:4, :12:4], rtol=0.02, atol=0.2)
    if sigma is not None:
        chi2 = (((BANK.y[0] - by_area(X, *values)) / sigma) ** 2).sum()
        assert result.reduced_chi2 == pytest.approx(chi2 / (251 - 14), rel=1e-3)


@pytest.mark.parametrize("case", ["uniform", "Poisson, as a rate", "AR(1) 0.8"])
def test_intervals_cover(case):
    noise, y = noisy_spectra(BANK.clean, np.random.default_rng(1))[case]
    result = ts.fit(X, y, noise=noise, **KNOWN)
    assert all(0.92 <= share <= 0.98 for share in coverage(result, BANK)[0])
    assert result.reduced_chi2.mean() == pytest.approx(1, abs=0.05)
    assert (result.status == 0).sum() >= 297


def test_float32_error_bars_hold_for_entangled_peaks():
    start = {"height": [500, 500], "position": [286, 286.5], "fwhm": [1.5, 1.5], "mixing": [0.3, 0.3]}
    y = 100 + pseudo_voigt(X, 500, 286, 1.5, 0.3) + pseudo_voigt(X, 500, 286.5, 1.5, 0.3)
    single, double = (
        ts.fit(X, y, start=start, noise=0.01, background="shirley", dtype=dtype)
        for dtype in ("float32", "float64")
    )
    np.testing.assert_allclose(single.area_std, double.area_std, rtol=0.01)


def test_a_mixing_at_its_bound_is_flagged_and_costs_no_error_bar():
    y = 100 + pseudo_voigt(X, 500, 286, 1.5, -0.1) + np.random.default_rng(0).standard_normal(251) * 5
    result = ts.fit(X, y, peaks=1, **PAPER_MODEL)
    assert result.mixing == 0 and result.at_bound["mixing"].all() and not result.at_bound["fwhm"].any()
    assert all(getattr(result, f"{name}_std") > 0 for name in result.quantities)
    assert result.peak_table()["at_bound"].tolist() == ["mixing"]


def test_a_vanished_peak_is_flagged_and_the_other_keeps_its_errors():
    y = 100 + pseudo_voigt(X, 500, 286, 1.5, 0.3) - pseudo_voigt(X, 6, 295, 6, 0)
    y += np.random.default_rng(0).standard_normal(251) * 10
    start = {"height": [500, 20], "position": [286, 295], "fwhm": [1.5, 1.5], "mixing": [0.3, 0.3]}
    result = ts.fit(X, y, start=start, background="constant", noise=10.0)
    assert result.status == ts.Status.AT_BOUND
    assert result.at_bound["height"].tolist() == [False, True]
    assert result.position_std[0] < 0.02 and result.position_std[1].isnan()


@pytest.mark.parametrize("noise", ["auto", "uniform", "counts", 10.0])
def test_a_wrong_model_is_not_passed_off_as_noise(noise):
    result = ts.fit(X, BANK.y[:40], peaks=2, noise=noise)
    assert (result.status == ts.Status.RESIDUAL_STRUCTURE).sum() >= 39
    assert (result.reduced_chi2 > 3).sum() >= 39


def test_whitening_inverts_the_covariance_and_restarts_at_gaps():
    reflection = torch.zeros(1, ORDER, dtype=torch.float64)
    reflection[0, 0] = 0.8
    weight = torch.linspace(1, 2, 30, dtype=torch.float64)[None] * (torch.arange(30) != 12)
    matrix = whiten(torch.eye(30, dtype=torch.float64), whitening_taps(weight, reflection)).T.numpy()
    sigma = 1 / np.linspace(1, 2, 30)
    covariance = toeplitz(0.8 ** np.arange(30)) * np.outer(sigma, sigma)
    product = matrix @ covariance @ matrix.T
    np.testing.assert_allclose(product[:12, :12], np.eye(12), atol=1e-12)
    np.testing.assert_allclose(product[13:, 13:], np.eye(17), atol=1e-12)
    assert not matrix[12].any() and not matrix[:, 12].any()


def test_the_criterion_of_correlated_noise_is_a_full_density():
    y = BANK.clean[0] + 10 * correlated_noise(np.random.default_rng(2), (251,), [0.7])
    result = ts.fit(X, y, noise="correlated", **KNOWN)
    assert result.noise_model == "correlated" and not result.noise_correlation[1:].any()
    shape, residual = (
        toeplitz(float(result.noise_correlation[0]) ** np.arange(251)),
        result.residual().numpy(),
    )
    variance = residual @ np.linalg.solve(shape, residual) / 251
    deviance = -2 * multivariate_normal(cov=variance * shape).logpdf(residual)
    assert result.bic == pytest.approx(deviance + 15 * np.log(251), abs=0.02)
    assert result.noise_std == pytest.approx(10, rel=0.2)


def test_count_weighted_chi2():
    y = np.random.default_rng(0).poisson(BANK.clean[:100])
    result = ts.fit(X, y, noise="counts", **KNOWN)
    assert result.count_chi2(reduced=True).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("series", [False, True])
@pytest.mark.parametrize(("height", "fwhm"), [(200, 1.5), (60, 4), (200, 4)])
def test_a_missed_peak_does_not_pass_for_correlated_noise(height, fwhm, series):
    bank = known_bank(20)
    y = bank.clean + 10 * correlated_noise(np.random.default_rng(0), bank.y.shape, [0.3])
    keywords = {"start": known_start(), "background": "shirley", "series": series}
    assert (ts.fit(bank.x, y, **keywords).status == 0).sum() >= 19
    missed = ts.fit(bank.x, y + pseudo_voigt(bank.x, height, 294, fwhm, 0.2), **keywords)
    assert (missed.status == ts.Status.RESIDUAL_STRUCTURE).sum() >= 19
