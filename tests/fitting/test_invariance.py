"""The answer does not depend on how the same spectrum is presented."""

import numpy as np
import pytest
import torch

import torchspec as ts
from experiments.banks import PAPER_MODEL, X, correlated_noise, search_bank
from torchspec.fitting import fitter

RNG = np.random.default_rng(3)
BANK = search_bank(15, seed=3)
Y = np.concatenate(
    [
        BANK.y[:5],
        RNG.poisson(BANK.clean[5:10] - 380),
        BANK.clean[10:] + 5 * correlated_noise(RNG, (5, 251), [0.7]),
    ]
)


@pytest.fixture(scope="module", params=[PAPER_MODEL, {}], ids=["paper", "defaults"])
def reference(request):
    return ts.fit(X, Y, **request.param), request.param


def assert_same(result, expected, shift=0.0, scale=1.0):
    assert torch.equal(result.n_peaks, expected.n_peaks)
    count = result.position.shape[-1]
    for name, ours in (("position", result.position - shift), ("area", result.area / scale)):
        error = (ours - getattr(expected, name)[..., :count]) / getattr(expected, f"{name}_std")[..., :count]
        assert error.nan_to_num(0.0).abs().max() < 0.05
    np.testing.assert_allclose(result.area_std / scale, expected.area_std[..., :count], rtol=0.03)


def test_reversed_or_shuffled_axis(reference):
    expected, keywords = reference
    for order in (np.arange(251)[::-1], np.random.default_rng(0).permutation(251)):
        result = ts.fit(X[order], Y[:, order], **keywords)
        assert_same(result, expected)
        np.testing.assert_array_equal(result.x, X[order])
        np.testing.assert_allclose(result.curve(), expected.curve().numpy()[:, order], atol=1e-6)


@pytest.mark.parametrize("shift", [-287.5, 1e5])
def test_shifted_axis(reference, shift):
    assert_same(ts.fit(X + shift, Y, **reference[1]), reference[0], shift=shift)


@pytest.mark.parametrize("scale", [1e-6, 1e6, 1e-30])
def test_scaled_intensity(reference, scale):
    assert_same(ts.fit(X, Y * scale, **reference[1]), reference[0], scale=scale)


def test_alone_or_in_a_batch(reference):
    expected, keywords = reference
    for row in range(0, len(Y), 2):
        assert_same(ts.fit(X, Y[row], **keywords), expected[row])


def test_in_chunks(reference, monkeypatch):
    monkeypatch.setattr(fitter, "_CPU_POINTS", 4 * 251)
    assert_same(ts.fit(X, Y, **reference[1]), reference[0])


def test_kinetic_axis_mirrors_the_binding_one(reference):
    expected, keywords = reference
    result = ts.fit(1486.6 - X, Y, axis="kinetic", **keywords)
    np.testing.assert_allclose(result.bic, expected.bic, atol=0.05)
    np.testing.assert_allclose((1486.6 - result.position).sort().values, expected.position, atol=1e-3)
    np.testing.assert_allclose(result.background(), expected.background(), atol=0.5)
