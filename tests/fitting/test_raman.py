"""The default fit on a shift axis: one row for each band, on a spline."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torchspec as ts
from experiments import raman

SHARED = Path(__file__).resolve().parents[3] / "shared"
needs_files = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the measured spectra")
X = np.linspace(200, 1400, 600)
FLUORESCENCE = 500 + 6000 * np.exp(-(((X - 1000) / 450) ** 2))


def band(position, fwhm, x=X, mixing=0.5):
    square = (2 * (x - position) / fwhm) ** 2
    return mixing / (1 + square) + (1 - mixing) * 2**-square


def fit(clean, x=X, seed=0, **keywords):
    return ts.fit(x, np.random.default_rng(seed).poisson(clean), axis="shift", **keywords)


def test_bands_on_every_kind_of_background():
    for row in raman.known_truth(2, compare=False).values():
        assert row["right"] == 1 and row["background"] < 0.5 and row["area"] < 0.06


def test_a_strong_band_of_another_shape_is_one_row_and_a_shoulder_is_another():
    skewed = np.where(X > 500, band(500, 13), band(500, 11)) ** 1.2
    result = fit(
        FLUORESCENCE + 2e5 * skewed + 3e4 * band(900, 16) + 9e3 * band(916, 16) + 3e3 * band(1200, 12)
    )
    np.testing.assert_allclose(result.position, [500, 900, 916, 1200], atol=1)


def test_overlapping_broad_bands_are_not_swallowed_by_the_spline():
    x = np.linspace(900, 2600, 700)
    clean = 600 - 0.1 * x + 500 * band(1360, 230, x) + 600 * band(1590, 95, x)
    for peaks in ("auto", 2):
        np.testing.assert_allclose(fit(clean, x, peaks=peaks).fwhm, [230, 95], rtol=0.1)


def test_a_pedestal_is_background_and_a_stored_fit_and_its_model_keep_it(tmp_path):
    x = np.linspace(1100, 1600, 800)
    background = 800 + 500 * band(1380, 60, x)
    result = fit(background + 5e4 * band(1385, 2, x) + 2e4 * band(1280, 2, x), x)
    np.testing.assert_allclose(result.position, [1280, 1385], atol=0.02)
    np.testing.assert_allclose(result.background(), background, atol=50)
    assert int(result.criterion_by_count.nan_to_num(np.inf).argmin()) == 2
    result.save(tmp_path / "fit.h5")
    torch.testing.assert_close(ts.load(tmp_path / "fit.h5").curve(), result.curve())
    result.save_model(tmp_path / "model.toml")
    again = ts.fit(x, result.y, model=tmp_path / "model.toml", axis="shift")
    np.testing.assert_allclose(again.area[:2], result.area, rtol=0.02)


def test_a_notch_filter_is_background_and_anti_stokes_bands_stay():
    x = np.arange(-700.0, 700, 2)
    passed = 1 / (1 + np.exp((130 - abs(x)) / 6))
    result = fit(30 + passed * (900 + 2000 * band(464, 12, x) + 400 * band(-464, 12, x)), x)
    np.testing.assert_allclose(result.position, [-464, 464], atol=1)
    np.testing.assert_allclose(result.filtered_range, [-163, 163], atol=15)
    assert result.status == ts.Status.GOOD and result.residual().abs().max() < 200


def test_a_band_on_rising_fluorescence_is_no_filters_edge():
    rng = np.random.default_rng(1)
    bands = rng.uniform(500, 9000, (200, 1)) * band(
        rng.uniform(250, 600, (200, 1)), rng.uniform(8, 50, (200, 1))
    )
    assert ts.signal.find_filter_edge(X, rng.poisson(FLUORESCENCE + bands)).isnan().all()


def test_the_splines_doubt_reaches_the_areas():
    clean = FLUORESCENCE + 500 * np.sin(X / 110) + 1500 * band(700, 40, mixing=0)
    known = {"start": {"position": [700.0]}, "shape": "gaussian"}
    result = fit(np.tile(clean, (100, 1)), background="spline", **known)
    assert set(result.background_model) == {"spline"}
    pulls = (result.area[:, 0] - 1500 * 40 * 1.0645) / result.area_std[:, 0]
    assert 0.7 < pulls.square().mean().sqrt() < 1.25
    y = result.y[0].numpy()
    subtracted = ts.fit(X, y - result.background()[0].numpy(), background="none", noise=y**0.5, **known)
    assert result.area_std[0, 0] > 1.2 * subtracted.area_std[0]


def test_the_spline_gives_one_answer_on_both_back_ends():
    clean, known = FLUORESCENCE + 3000 * band(700, 20), {"start": {"position": [700.0]}}
    fused, tensor = (fit(clean, background="spline", backend=name, **known) for name in ("fused", "tensor"))
    assert abs(fused.area - tensor.area) < 0.05 * fused.area_std
    torch.testing.assert_close(fused.area_std, tensor.area_std, rtol=0.01, atol=0)


def test_bands_do_not_depend_on_the_batch_or_the_scale():
    rng = np.random.default_rng(2)
    y = np.stack([raman.draw_spectrum(kind, rng).y for kind in ("waves", "filter edge", "level")])
    together = ts.fit(raman.X, y, axis="shift")
    for row, factor in enumerate([1, 1, 1.0001]):
        alone = ts.fit(raman.X, factor * y[row], axis="shift")
        assert alone.n_peaks == together.n_peaks[row]
        assert (abs(alone.area / factor - together.area[row, : alone.n_peaks]) < 0.1 * alone.area_std).all()


@needs_files
def test_polystyrene_has_its_standard_bands_once_each():
    result = ts.fit(ts.read(SHARED / "data/raman/horiba_polystyrene.txt")[0])[0]
    near = np.abs(result.position.numpy()[:, None] - raman.POLYSTYRENE) < 5
    assert near.sum(0).tolist() == [1] * 11 and result.fwhm.max() < 150


@needs_files
@pytest.mark.parametrize("name", raman.SPLITTINGS)
def test_a_diad_is_two_lines_with_the_published_splitting(name):
    result = ts.fit(ts.read(SHARED / "measured/raman" / name)[0])[0]
    lines = result.position[result.height > 0.1 * result.height.max()]
    assert result.n_peaks == 5 and len(lines) == 2  # with two hot bands and the line of carbon-13
    assert float(lines.diff()) == pytest.approx(raman.SPLITTINGS[name], abs=0.05)


def test_bands_are_found_in_few_counts():
    result = fit(np.tile(0.4 + X / 3000 + 8 * band(520, 14) + 5 * band(950, 20), (4, 1)))
    assert set(result.noise_model) == {"poisson"}
    np.testing.assert_allclose(result.position, [[520, 950]] * 4, atol=6)


def test_a_given_count_goes_to_the_bands_and_not_to_the_fluorescence():
    clean = np.tile(FLUORESCENCE + 3000 * band(520, 10) + 1000 * band(950, 20), (3, 1))
    for result in (fit(clean, peaks=2), fit(clean)):
        np.testing.assert_allclose(result.position, [[520, 950]] * 3, atol=1)
        assert set(result.background_model) == {"spline"}


def test_a_spline_can_be_named_on_a_photoelectron_axis():
    x = np.linspace(280, 295, 200)
    y = np.random.default_rng(0).poisson(500 + 300 * np.sin(x / 3) + 2000 * band(286, 1.2, x), (3, 200))
    np.testing.assert_allclose(ts.fit(x, y, background="spline").position, [[286]] * 3, atol=0.02)
