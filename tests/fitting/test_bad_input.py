import numpy as np
import pytest
import torch

import torchspec as ts
from experiments.banks import PAPER_MODEL, X, known_bank, known_start

Y = known_bank(6).y
ROUTES = [
    {},
    PAPER_MODEL,
    {"start": known_start()},
    {"start": known_start(), "backend": "tensor", **PAPER_MODEL},
]


@pytest.mark.parametrize("keywords", ROUTES, ids=range(4))
def test_hopeless_spectra_get_a_status_and_leave_the_rest_alone(keywords):
    y = Y.copy()
    y[1], y[2], y[4, 4:] = np.nan, 7.0, np.inf
    before = y.copy()
    result, clean = ts.fit(X, y, **keywords), ts.fit(X, Y, **keywords)
    np.testing.assert_array_equal(y, before)
    assert result.status_name.tolist() == ["good", "no_data", "flat", "good", "no_data", "good"]
    assert result.n_peaks.tolist() == [3, 0, 0, 3, 0, 3]
    assert result.position[[1, 2, 4]].isnan().all() and result.curve()[[1, 2, 4]].isnan().all()
    torch.testing.assert_close(result.area[[0, 3, 5]], clean.area[[0, 3, 5]], rtol=1e-4, atol=0)


def test_a_batch_with_nothing_to_fit(tmp_path):
    result = ts.fit(X, np.zeros((2, 251)))
    result.save(tmp_path / "flat.h5")
    assert ts.load(tmp_path / "flat.h5").status.tolist() == [ts.Status.FLAT] * 2
    assert len(result.to_frame()) == 0


@pytest.mark.parametrize("backend", ["fused", "tensor"])
def test_masked_points_count_as_absent(backend):
    y, gone = Y[0].copy(), [0, 3, 50, 51, 91, 250]
    y[gone] = [np.nan, np.inf, -np.inf, np.nan, np.nan, np.nan]
    keywords = {"start": known_start(), "background": "linear", "noise": "uniform", "backend": backend}
    masked, absent = ts.fit(X, y, **keywords), ts.fit(np.delete(X, gone), np.delete(y, gone), **keywords)
    assert float(masked.bic) == pytest.approx(float(absent.bic), abs=0.01)
    np.testing.assert_allclose(masked.area_std, absent.area_std, rtol=1e-3)
    assert masked.curve().isfinite().all()


def test_spikes_are_masked_or_reported():
    y = Y.copy()
    y[0, 40] += 1e6
    y[1, 200:202] += 800
    result = ts.fit(X, y)
    assert result.status_name[:3].tolist() == ["spikes_masked", "spikes_masked", "good"]
    np.testing.assert_allclose(result.position, ts.fit(X, Y).position, atol=0.005)
    assert ts.fit(X, y[0], start=known_start(), **PAPER_MODEL).status != 0


def test_the_iteration_limit_is_a_status():
    result = ts.fit(X, Y, start=known_start(), max_iterations=1, **PAPER_MODEL)
    assert (result.status == ts.Status.NOT_CONVERGED).all()


def test_a_peak_cut_by_the_window_is_a_status():
    assert ts.fit(X, Y[0], window=(275, 289.5), peaks=3, **PAPER_MODEL).status == ts.Status.CUT_BY_WINDOW


def test_every_status_has_advice():
    assert all(status.advice.endswith(".") for status in ts.Status)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"peaks": -1}, "peaks"),
        ({"peaks": 1.5}, "whole number"),
        ({"peaks": "three"}, "peaks"),
        ({"peaks": 70}, "Too few points"),
        ({"shape": "gauss"}, "Did you mean 'gaussian'"),
        ({"background": "shirly"}, "Did you mean 'shirley'"),
        ({"noise": "pink"}, "Choose from"),
        ({"noise": np.ones(7)}, "does not match"),
        ({"noise": np.zeros(251)}, "positive"),
        ({"search": "slow"}, "search"),
        ({"criterion": "mdl"}, "criterion"),
        ({"optimizer": "newton"}, "optimizer"),
        ({"backend": "fused", "optimizer": "adam"}, "fused"),
        ({"dtype": torch.float16}, "dtype"),
        ({"device": "abacus"}, "device"),
        ({"start": known_start(), "peaks": 2}, "contradicts"),
        ({"start": [1, 2]}, "start must be"),
        ({"min_area": 5}, "min_area"),
    ],
)
def test_bad_settings_name_their_cause(keywords, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.fit(X, Y, **keywords)


@pytest.mark.parametrize("seed", range(24))
def test_odd_data_end_in_a_result_or_an_input_error(seed):
    rng = np.random.default_rng(seed)
    points = int(rng.choice([6, 9, 12, 17, 33, 80]))
    x = [np.arange(points), rng.random(points), np.round(rng.random(points) * points)][seed % 3]
    y = np.stack(
        [
            rng.standard_cauchy(points),
            rng.poisson(0.2, points),
            x > np.median(x),
            -np.exp(-((x - x.mean()) ** 2)),
            np.where(rng.random(points) < 0.4, np.nan, rng.random(points)),
            3.0 * x,
            rng.random(points) * 1e300,
        ]
    )
    keywords = [{}, {"noise": "correlated"}, {"noise": "counts", "peaks": 1}, {"search": "exhaustive"}][
        seed % 4
    ]
    try:
        result = ts.fit(x, y, **keywords)
    except ts.InputError as error:
        assert "Too few points" in str(error)
        return
    good = result.status == 0
    assert result.curve()[good].isfinite().all() and result.bic[good].isfinite().all()
    assert torch.equal(result.area_std[good].isfinite().sum(-1), result.n_peaks[good])
