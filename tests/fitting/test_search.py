"""The automatic fit against known truth."""

import numpy as np
import pytest
import torch

import torchspec as ts
from experiments.banks import (
    BENDS,
    PAPER_MODEL,
    X,
    bent_bank,
    correlated_noise,
    known_bank,
    on_shirley,
    pseudo_voigt,
    search_bank,
)
from experiments.bic_fitting import oracle_bic
from torchspec.backends.cpu.backend import CpuBackend
from torchspec.fitting.search import thresholds

BANK = search_bank(100, seed=7)


def noise(size, seed=0):
    return np.random.default_rng(seed).standard_normal((size, len(X)))


def test_the_papers_model_finds_the_count_and_the_oracles_optimum():
    result = ts.fit(X, BANK.y, **PAPER_MODEL)
    assert (result.n_peaks.numpy() == BANK.n_peaks).sum() >= 99
    assert (result.bic.numpy() <= oracle_bic(BANK) + 2).sum() >= 99


def test_the_defaults_find_the_count_and_say_what_they_chose():
    result = ts.fit(X, BANK.y)
    assert (result.n_peaks.numpy() == BANK.n_peaks).sum() >= 97
    assert (result.background_model == "shirley").sum() >= 90
    assert (result.noise_model == "uniform").sum() >= 90
    assert (result.status == 0).sum() >= 97


@pytest.mark.parametrize("keywords", [PAPER_MODEL, {}, {"axis": "shift"}], ids=str)
def test_pure_noise_has_no_peaks(keywords):
    result = ts.fit(X, 400 + 10 * noise(60), **keywords)
    assert (result.n_peaks == 0).sum() >= 58
    assert result.noise_std.mean() == pytest.approx(10, rel=0.03)


@pytest.mark.parametrize("criterion", ["bic", "aic"])
def test_criteria_are_the_papers_equations(criterion):
    result = ts.fit(X, BANK.y[:10], criterion=criterion, **PAPER_MODEL)
    deviance = 251 * (np.log(2 * np.pi * ((BANK.y[:10] - result.curve().numpy()) ** 2).mean(1)) + 1)
    size = 4 * result.n_peaks.numpy() + 2
    np.testing.assert_allclose(result.bic, deviance + size * np.log(251), atol=0.01)
    np.testing.assert_allclose(result.aic, deviance + 2 * size, atol=0.01)
    best = result.criterion_by_count.nan_to_num(np.inf).min(-1)
    assert torch.equal(best.indices, result.n_peaks)
    torch.testing.assert_close(best.values, getattr(result, criterion))
    assert result.criterion_by_count.gather(1, result.n_peaks[:, None] + 1).isfinite().all()


@pytest.mark.parametrize(
    "keywords", [{"search": "exhaustive"}, {"search": "published"}, {"backend": "tensor"}], ids=str
)
def test_other_routes_reach_the_same_fit(keywords):
    fast, other = (ts.fit(X, BANK.y[:4], **PAPER_MODEL, **extra) for extra in ({}, keywords))
    assert torch.equal(fast.n_peaks, other.n_peaks)
    np.testing.assert_allclose(other.bic, fast.bic, atol=0.05)


@pytest.mark.parametrize("count", [0, 1, 4])
def test_a_given_count_is_kept(count):
    result = ts.fit(X, BANK.y[:5], peaks=count)
    assert (result.n_peaks == count).all()
    assert result.position.shape == (5, count)
    assert result.position.isfinite().all()


def test_pruning_is_adjustable():
    y = 100 + pseudo_voigt(X, 1000, 284, 1.5, 0.3) + pseudo_voigt(X, 8, 292, 0.8, 0.3) + 0.3 * noise(1)[0]
    pruned = ts.fit(X, y, **PAPER_MODEL)
    assert (pruned.n_peaks, pruned.status) == (1, ts.Status.RESIDUAL_STRUCTURE)
    assert ts.fit(X, y, min_area=0.001, **PAPER_MODEL).n_peaks == 2
    assert ts.fit(X, y, min_area=0.001, min_fwhm=1.2, **PAPER_MODEL).n_peaks == 1
    assert ts.fit(X, y, min_area=0.001, max_peaks=1, **PAPER_MODEL).status == ts.Status.PEAK_LIMIT


def test_the_width_floor_follows_the_grid():
    x = np.linspace(83, 85, 251)
    result = ts.fit(x, 50 + pseudo_voigt(x, 100, 84, 0.05, 0.3) + noise(1)[0])
    assert result.fwhm.tolist() == pytest.approx([0.05], rel=0.05)


@pytest.mark.parametrize(("slope", "bend"), [(-15, 0), (15, 0), (5, 1.0), (0, 2.0), (5, 3.0), (5, -1.0)])
def test_a_sloping_or_bent_baseline_is_not_imitated_by_peaks(slope, bend):
    baseline = 600 + slope * (X - 287) + bend * (X - 287) ** 2
    result = ts.fit(X, on_shirley(X, pseudo_voigt(X, 800, 286, 1.4, 0.3), baseline, 60) + 5 * noise(100))
    assert (result.n_peaks == 1).all()
    assert (result.background_coefficients["step"] >= 0).all()


@pytest.mark.parametrize("bend", [0.2, 1.0, -0.2, -1.0])
def test_an_empty_window_on_a_bent_baseline_has_no_peaks(bend):
    result = ts.fit(X, 600 + 5 * (X - 287) + bend * (X - 287) ** 2 + 5 * noise(60))
    assert (result.n_peaks == 0).sum() >= 54
    assert ((result.n_peaks > 0) & (result.status == ts.Status.GOOD)).sum() <= 4


@pytest.mark.parametrize("fwhm", [7, 12])
def test_a_line_that_fills_the_window_is_not_taken_for_a_bend(fwhm):
    result = ts.fit(X, on_shirley(X, pseudo_voigt(X, 100, 287, fwhm, 0.2), 600, 10) + 5 * noise(40))
    assert (result.n_peaks == 1).all()
    assert result.fwhm.median() == pytest.approx(fwhm, rel=0.1)


@pytest.mark.parametrize("bend", BENDS)
def test_several_peaks_are_counted_on_a_bent_baseline(bend):
    bank = bent_bank(100, bend, seed=3)
    result = ts.fit(X, bank.y)
    wrong = result.n_peaks.numpy() != bank.n_peaks
    assert wrong.sum() <= 8
    assert (result.status[wrong] == ts.Status.GOOD).sum() <= 3


@pytest.mark.parametrize(("gain", "dark"), [(1, 0), (0.01, 0), (30, 400)])
def test_counting_noise_gives_no_extra_peaks(gain, dark):
    clean = on_shirley(X, pseudo_voigt(X, 9000, 285, 1.3, 0.2) + pseudo_voigt(X, 3000, 288, 1.5, 0.2), 10, 40)
    result = ts.fit(X, gain * np.random.default_rng(0).poisson(clean, (30, 251)) - dark)
    assert (result.n_peaks == 2).sum() >= 29
    assert all("counts" in name for name in result.noise_model)


def test_sparse_counts_with_many_zeros():
    y = np.random.default_rng(0).poisson(0.1 + pseudo_voigt(X, 30, 286, 1.5, 0.0), (100, 251))
    result = ts.fit(X, y)
    assert (result.n_peaks == 1).sum() >= 95
    one = result.n_peaks == 1
    assert ((result.position - 286).abs() < 1.96 * result.position_std)[one, 0].double().mean() > 0.88


def test_correlated_noise_neither_adds_peaks_nor_swallows_them():
    rng = np.random.default_rng(0)
    clean = 100 + pseudo_voigt(X, 300, 284, 1.6, 0.3) + pseudo_voigt(X, 200, 290, 1.6, 0.3)
    result = ts.fit(X, clean + 10 * correlated_noise(rng, (30, 251), [1.3, -0.5]))
    assert (result.n_peaks == 2).sum() >= 28
    assert all("correlated" in name for name in result.noise_model)
    assert (ts.fit(X, correlated_noise(rng, (30, 251), [0.8])).n_peaks == 0).sum() >= 27


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_noise_free_data_give_the_truth(dtype):
    result = ts.fit(X, BANK.clean[:10], dtype=dtype)
    assert result.n_peaks.tolist() == BANK.n_peaks[:10].tolist()
    np.testing.assert_allclose(result.position, BANK.position[:10], atol=1e-5)
    np.testing.assert_allclose(result.area, BANK.area[:10], rtol=1e-4)
    assert not result.status.any()


def test_a_raman_spectrum_on_fluorescence():
    x = np.linspace(200, 1800, 800)
    bands = [(300, 521, 9), (120, 800, 14), (500, 1001, 7), (150, 1031, 9), (200, 1600, 16)]
    y = 2000 * np.exp(-x / 1500) + sum(pseudo_voigt(x, *band, 0.8) for band in bands)
    result = ts.fit(x, y + 4 * np.random.default_rng(0).standard_normal(800), axis="shift")
    assert result.position.tolist() == pytest.approx([band[1] for band in bands], abs=0.5)
    assert result.background_model == "spline"


def test_peaks_do_not_hide_counting_noise_by_fitting_it():
    y = np.random.default_rng(0).poisson(2 + pseudo_voigt(X, 30, 286, 1.5, 0.0), (60, 251))
    result = ts.fit(X, y)
    assert (result.n_peaks == 1).sum() >= 55 and result.n_peaks.max() <= 3


def test_a_step_alone_gets_no_peak_of_no_height():
    y = 500 + 60 / (1 + np.exp(287 - X)) + np.random.default_rng(0).normal(0, 10, (20, 251))
    result = ts.fit(X, y)
    assert not (result.height < 2).any()
    assert (result.residual().mean(-1).abs() < 1).all()


def test_strongly_correlated_noise_is_not_held_to_a_first_low_estimate():
    bank = known_bank(60)
    result = ts.fit(X, bank.clean + 10 * correlated_noise(np.random.default_rng(2), bank.y.shape, [0.8]))
    assert result.noise_correlation[:, 0].median() > 0.75 and (result.n_peaks == 3).sum() >= 54


def test_giving_up_starts_saves_steps_and_changes_no_answer(monkeypatch):
    bank, steps, solve = search_bank(60, seed=9), [], CpuBackend.solve

    def counted(*arguments):
        found = solve(*arguments)
        steps[-1] += int(found.iterations.sum())
        return found

    def fit():
        steps.append(0)
        return ts.fit(bank.x, bank.y, **PAPER_MODEL)

    monkeypatch.setattr(CpuBackend, "solve", counted)
    raced = fit()
    monkeypatch.setattr(thresholds, "ONLY_NOISE", 0.0)
    patient = fit()
    assert steps[0] < 0.8 * steps[1] and torch.equal(raced.status, patient.status)
    assert torch.equal(raced.n_peaks, patient.n_peaks)
    assert not ((raced.area - patient.area).abs() > 0.05 * patient.area_std).any()
