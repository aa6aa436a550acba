"""Points that were not measured are left out and flagged, and advice leads somewhere."""

import numpy as np
import pytest

import torchspec as ts

X = np.linspace(280, 292, 201)
CLEAN, AREA = 300 + 2000 * 2 ** -(((X - 285) / 0.6) ** 2), 2000 * 1.2 * 1.0645


def test_each_kind_is_masked_and_flagged():
    y = np.random.default_rng(0).poisson(CLEAN, (5, len(X)))
    y[1::3] = y[1::3].clip(max=1600)
    y[2::2, :15] = 0
    y[3, 160:164] += [1500, 3000, 2700, 1400]
    result = ts.fit(X, y)
    flags = [(), ("saturated",), ("padding_masked",), ("spikes_masked",), ("saturated", "padding_masked")]
    assert list(result.flags) == flags and result.n_peaks.tolist() == [1] * 5
    np.testing.assert_allclose(result.area[:, 0], AREA, rtol=0.05)
    assert result.n_points[[0, 2, 3]].tolist() == [201, 186, 197]
    assert ts.fit(X, y, peaks=1, noise="uniform").n_points.tolist() == [201] * 5


def test_a_series_tells_rays_from_a_sharp_line_by_its_neighbours():
    x = np.arange(400.0, 600)
    y = np.random.default_rng(1).poisson(300 + 3000 * 2 ** -(((x - 520) / 0.8) ** 2), (8, len(x)))
    y[3, 50:53] += [400, 800, 400]
    result = ts.fit(x, y, axis="shift", series=True, start={"position": [520.0], "fwhm": [2.0]})
    assert result.n_points.tolist() == [200] * 3 + [197] + [200] * 4


@pytest.mark.parametrize("points", [61, 161])
def test_advice_names_the_limit_that_was_met(points):
    x = np.linspace(430, 460, points)
    clean = 500 + sum(8000 * 2 ** -(((x - position) / 1.1) ** 2) for position in range(434, 458, 4))
    result = ts.fit(x, np.random.default_rng(2).poisson(clean), max_peaks=5 if points > 100 else None)
    assert ("peak_limit" in result.flags, "too_few_points" in result.flags) == (points > 100, points < 100)
    assert ("max_peaks" in result.advice) == (points > 100)


def test_advice_offers_only_a_noise_model_that_is_not_in_use():
    y = np.random.default_rng(3).normal(CLEAN, 10)
    y[0] += 400  # the first point is never taken for a spike
    auto, uniform = (
        ts.fit(X, y, peaks=1, background="constant", noise=noise) for noise in ("auto", "uniform")
    )
    assert auto.status == uniform.status == ts.Status.OUTLIERS
    assert '"auto"' in uniform.advice and '"auto"' not in auto.advice


def test_lines_that_fill_a_short_scan_are_found_or_flagged():
    rng = np.random.default_rng(4)
    for points, count in [(61, 6), (41, 5)]:
        x = np.linspace(430, 460, points)
        lines = 2 ** -(((x - np.linspace(434, 456, count)[:, None]) / 1.1) ** 2)
        result = ts.fit(x, rng.poisson(500 + rng.uniform(5000, 9000, (4, count)) @ lines), level=None)
        assert (result.n_peaks == count).all() if points == 61 else (result.status != 0).all()


@pytest.mark.parametrize(("points", "noise"), [(8, "auto"), (8, "uniform"), (13, "uniform"), (25, "uniform")])
def test_a_line_too_narrow_to_keep_is_not_dropped_quietly(points, noise):
    rng, x = np.random.default_rng(5), np.arange(points) / 2
    centres = rng.choice(x[2:-2], (20, 1)) + rng.uniform(-0.1, 0.1, (20, 1))
    y = rng.poisson(100 + 2000 * 2 ** -(((x - centres) / 0.2) ** 2))
    result = ts.fit(x, y, noise=noise)
    lost = np.flatnonzero(result.n_peaks == 0)
    assert len(lost) >= 10 and all("outliers" in result.flags[row] for row in lost)
    assert "min_fwhm" in ts.Status.OUTLIERS.advice
    assert (ts.fit(x, y, noise=noise, min_fwhm=0.13).n_peaks[lost] > 0).double().mean() > 0.7
