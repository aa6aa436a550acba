import numpy as np
import pytest
from scipy.optimize import least_squares

import torchspec as ts
from experiments import banks
from experiments.series import X, simulate
from torchspec.fitting.search import thresholds
from torchspec.fitting.series import api, find_components

SIZE, NOISE = 6, 6.0
START = {"position": [286.0, 288.0], "fwhm": [1.0, 1.0], "mixing": [0.3, 0.3], "height": [600.0, 600.0]}
KNOWN = {"start": START, "background": "shirley", "noise": NOISE}


@pytest.fixture(scope="module")
def pair():
    """The truth (B, 10): height, position, width and mixing twice, then offset and step. And the spectra."""
    rng = np.random.default_rng(3)
    truth = np.tile([700, 286.1, 1.0, 0.3, 500, 287.9, 1.2, 0.4, 300, 60], (SIZE, 1))
    truth[:, [0, 4]] *= rng.uniform(0.7, 1.3, (SIZE, 2))
    truth[:, [1, 5]] += rng.normal(0, 0.02, (SIZE, 1))
    return truth, curves(truth) + NOISE * rng.standard_normal((SIZE, len(X)))


def curves(rows):
    peaks = sum(banks.pseudo_voigt(X, *rows[:, first : first + 4].T[..., None]) for first in (0, 4))
    return banks.on_shirley(X, peaks, rows[:, 8:9], rows[:, 9:])


def dense(truth, y, common, splitting):
    """SciPy's optimum and errors (B, 10), with every unknown of the series in one vector."""
    index = np.arange(truth.size).reshape(truth.shape)
    index[:, common] = index[0, common]
    matrix = np.eye(truth.size)[index.ravel()].reshape(SIZE, 10, -1)
    if splitting:
        matrix[:, 5] = matrix[:, 1] + matrix[0, 5]
    matrix = matrix.reshape(truth.size, -1)
    matrix = matrix[:, matrix.any(0)]
    start = np.linalg.lstsq(matrix, truth.ravel())[0]
    found = least_squares(
        lambda vector: ((curves((matrix @ vector).reshape(truth.shape)) - y) / NOISE).ravel(),
        start,
        x_scale="jac",
        ftol=1e-12,
    )
    covariance = matrix @ np.linalg.inv(found.jac.T @ found.jac) @ matrix.T
    return (matrix @ found.x).reshape(truth.shape), np.sqrt(covariance.diagonal()).reshape(truth.shape)


def assert_agrees(result, values, errors):
    for slot, name in enumerate(banks.PARAMETERS):
        own = [slot, slot + 4]
        assert np.abs((result.fields[name].numpy() - values[:, own]) / errors[:, own]).max() < 0.03, name
        np.testing.assert_allclose(result.fields[f"{name}_std"], errors[:, own], rtol=0.01, err_msg=name)


@pytest.mark.parametrize(
    ("shared", "common", "more"),
    [
        (("fwhm", "mixing"), [2, 3, 6, 7], {}),
        ("1.fwhm", [6], {"backend": "tensor", "dtype": "float64"}),
        (("position",), [1, 5], {}),
        (("splitting", "mixing"), [3, 7], {}),
    ],
)
def test_values_and_errors_are_those_of_a_dense_solve(pair, shared, common, more):
    result = ts.fit(X, pair[1], series=True, shared=shared, **KNOWN, **more)
    assert_agrees(result, *dense(*pair, common, "splitting" in shared))


def test_a_series_too_long_for_memory_gets_the_same_answer(pair, monkeypatch):
    for name, value in (("_JOINT_POINTS", 1), ("_CHUNK_POINTS", 2 * len(X))):
        monkeypatch.setattr(api, name, value)
    monkeypatch.setattr(thresholds, "MOST_SAMPLED", 3)
    result = ts.fit(X, pair[1], series=True, shared=("splitting", "fwhm"), **KNOWN)
    assert_agrees(result, *dense(*pair, [2, 6], True))


def test_a_model_file_shares_by_name_and_through_its_links():
    truth = simulate("jumps", 8.0, size=8)
    model = {
        "background": "shirley",
        "peak": [
            {"name": "upper", "position": 289.0, "fwhm": "lower.fwhm"},
            {"name": "lower", "position": 286.0, "mixing": {"fixed": float(truth.mixing[0, 0])}},
        ],
    }
    result = ts.fit(X, truth.y, series=True, model=model, shared="upper.fwhm")
    assert result.metadata["components"]["shared"] == ["lower.fwhm"]
    np.testing.assert_allclose(result.fwhm, float(result.fwhm[0, 0]), rtol=1e-6)
    assert abs(result.fwhm[0, 0] - 1) < 4 * result.fwhm_std[0, 0] < 0.02
    np.testing.assert_allclose(result.position, truth.position[:, ::-1], atol=0.02)
    assert (result.mixing_std[:, 1] == 0).all()


def test_a_shared_value_at_its_bound_is_flagged(pair):
    model = {"peak": [{"position": 286, "fwhm": {"max": 0.99}}, {"position": 288}]}
    result = ts.fit(X, pair[1], series=True, model=model, shared="fwhm", background="shirley", noise=NOISE)
    assert result.at_bound["fwhm"].tolist() == [[True, False]] * SIZE and (result.status != 0).all()


@pytest.mark.parametrize(
    ("shared", "message"),
    [("width", "fwhm"), ("area", "Unknown shared parameter"), ("7.fwhm", "'7'"), ((1,), "must hold names")],
)
def test_a_wrong_name_is_explained(pair, shared, message):
    with pytest.raises(ts.InputError, match=message):
        find_components(X, pair[1][:2], shared=shared, **KNOWN)


def test_sharing_needs_a_series(pair):
    with pytest.raises(ts.InputError, match="series=True"):
        ts.fit(X, pair[1], shared="fwhm")
