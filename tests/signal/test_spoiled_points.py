import numpy as np
import pytest

from torchspec import signal

INDEX = np.arange(200)
RAYS = [[1], [1, 0.6], [0.6, 1, 0.7], [1, 1, 1], [1, 0.5, 0.2], [0.5, 1, 0.9, 0.4], [1, 0.4, 0.9, 0.6]]


def band(centre, fwhm, mixing=0.0):
    square = (2 * (INDEX - centre) / fwhm) ** 2
    return mixing / (1 + square) + (1 - mixing) * 2**-square


@pytest.mark.parametrize("ray", RAYS, ids=str)
def test_a_ray_is_marked_whole_and_nothing_away_from_it(ray):
    clean = np.random.default_rng(0).poisson(300 + 2000 * band(60, 8, 0.5), (50, 200))
    y = clean.astype(float)
    y[:, 130 : 130 + len(ray)] += 3000 * np.array(ray)
    found = signal.find_cosmic_rays(y).numpy()
    assert found[y != clean].all()
    assert not found[:, :129].any() and not found[:, 131 + len(ray) :].any()


@pytest.mark.parametrize("fwhm", [2, 2.5, 3, 4])
@pytest.mark.parametrize("mixing", [0, 0.3, 1])
def test_narrow_bands_are_kept(fwhm, mixing):
    rng = np.random.default_rng(1)
    height = np.geomspace(1e3, 1e6, 200)[:, None]
    y = rng.poisson(300 + height * band(100 + rng.uniform(size=(200, 1)), fwhm, mixing))
    assert not signal.find_cosmic_rays(y).any()


def test_neighbours_keep_a_sharp_line_and_bare_weak_or_hidden_rays():
    line = 1500 * np.isin(INDEX, [20, 21, 22])
    clean = np.random.default_rng(2).poisson(300 + line + 2000 * band(60, 8, 1), (12, 200))
    y = clean.copy()
    y[0, 130:133] += [400, 800, 400]
    y[5, 62:65] += [1800, 3000, 2100]
    y[:, 170] += 2000  # a hot pixel
    np.testing.assert_array_equal(signal.find_cosmic_rays(y, series=True), y != clean)
    alone = signal.find_cosmic_rays(y)
    assert alone[:, 20:23].all() and not alone[0, 130:133].any()


def test_a_saturated_top_is_marked():
    y = np.random.default_rng(3).poisson(300 + 5000 * band(100, 20), (50, 200)).clip(max=4000).astype(float)
    y[:, 7] = np.nan
    np.testing.assert_array_equal(signal.find_saturation(0.37 * y), y == 4000)


def test_equal_tops_by_chance_rounding_or_resampling_are_no_saturation():
    rng = np.random.default_rng(4)
    for height in (0.3, 3, 30, 300):
        assert not signal.find_saturation(rng.poisson(height * (0.1 + band(100, 60)), (1000, 200))).any()
    assert not signal.find_saturation((np.geomspace(5, 5000, 100)[:, None] * band(100, 80)).round()).any()
    assert not signal.find_saturation(rng.normal(1000 * band(100, 20), 5).repeat(4)).any()


@pytest.mark.parametrize("gap", [slice(0, 1), slice(0, 30), slice(185, 200), slice(140, 150)], ids=str)
def test_padding_is_marked(gap):
    y = np.random.default_rng(5).poisson(200 + 900 * band(100, 20), (50, 200))
    y[:, gap] = 0
    np.testing.assert_array_equal(signal.find_zero_padding(y), y == 0)


def test_true_zeros_are_no_padding():
    rng = np.random.default_rng(6)
    for level, height, fwhm in [
        (0.3, 0, 9),
        (3, 0, 9),
        (0, 5, 20),
        (0, 1e4, 20),
        (0, 1e4, 2),
        (0.02, 300, 50),
    ]:
        assert not signal.find_zero_padding(rng.poisson(level + height * band(100, fwhm), (500, 200))).any()
    assert not signal.find_zero_padding(rng.normal(900 * band(100, 20), 9, (500, 200)).clip(0)).any()
