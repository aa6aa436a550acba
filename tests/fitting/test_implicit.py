import numpy as np
import pytest
import torch

import torchspec as ts
from experiments.banks import correlated_noise, on_shirley, pseudo_voigt
from torchspec.fitting.errors import gradients

X = np.linspace(280, 292, 121)
CLEAN = on_shirley(X, pseudo_voigt(X, 900, 284.8, 1.4, 0.3) + pseudo_voigt(X, 500, 286.9, 1.6, 0.4), 300, 120)
START = {"position": [285.0, 287.0], "height": [800.0, 600.0], "fwhm": [1.5, 1.5]}
KNOWN = {"start": START, "background": "shirley", "noise": "uniform"}


def white(size=3, seed=0):
    return CLEAN + 12 * np.random.default_rng(seed).standard_normal((size, len(X)))


def gradient(y, pick=lambda result: result.position.nansum(), x=X, **settings):
    y = torch.tensor(y, requires_grad=True)
    result = ts.fit(x, y, **settings)
    return torch.autograd.grad(pick(result), y)[0], result


def error_against_refits(y, x=X, **settings):
    """The larger relative error, of positions and of areas, in their change along a random direction."""
    change = 0.01 * np.random.default_rng(1).standard_normal(y.shape)
    above, below = (ts.fit(x, y + sign * change, **settings | {"dtype": "float64"}) for sign in (1, -1))
    tracked = torch.tensor(y, requires_grad=True)
    result, errors = ts.fit(x, tracked, **settings), []
    for name in ("position", "area"):
        columns = getattr(result, name).unbind(-1)
        slopes = torch.stack(
            [torch.autograd.grad(c.sum(), tracked, retain_graph=True)[0] for c in columns], 1
        )
        moved = (getattr(above, name) - getattr(below, name)) / 2
        errors.append(float(((slopes * torch.tensor(change)[:, None]).sum(-1) - moved).norm() / moved.norm()))
    return max(errors)


LINKED = {
    "peak": [
        {"name": "a", "position": 284.8},
        {"name": "b", "position": "a.position + 2.1", "area": "0.66 * a.area", "mixing": {"fixed": 0.4}},
    ]
}


@pytest.mark.parametrize(
    "settings",
    [
        KNOWN,
        KNOWN | {"backend": "tensor"},
        KNOWN | {"noise": np.sqrt(CLEAN)},
        KNOWN | {"axis": "kinetic", "window": (281, 291)},
        KNOWN | {"shape": "voigt", "background": "tougaard"},
        {"model": LINKED, "background": "shirley", "noise": "uniform"},
        {},
    ],
    ids=["fused", "tensor", "given noise", "kinetic", "voigt", "links", "defaults"],
)
def test_matches_whole_refits(settings):
    assert error_against_refits(white(2), **settings) < 0.003


def test_a_poor_model_needs_the_exact_hessian(monkeypatch):
    settings = KNOWN | {"start": {"position": [285.0]}, "shape": "gaussian", "dtype": "float64"}
    assert error_against_refits(white(), **settings) < 1e-3
    monkeypatch.setattr(
        gradients, "_solve", lambda _, inverse, right, __: (inverse @ right[..., None])[..., 0]
    )
    assert error_against_refits(white(), **settings) > 0.05


@pytest.mark.parametrize("dark", [0, 5000])
def test_counting_weights_follow_the_model(dark):
    y = np.random.default_rng(0).poisson(CLEAN, (6, len(X))) + float(dark)
    assert error_against_refits(y, **KNOWN | {"noise": "counts"}) < 0.01


def test_the_correlation_follows_the_data():
    y = CLEAN + 10 * correlated_noise(np.random.default_rng(0), (6, len(X)), [0.6])
    assert error_against_refits(y, **KNOWN | {"noise": "correlated"}) < 0.02


def test_masked_points_and_any_order():
    order = np.random.default_rng(0).permutation(len(X))
    y = white()[:, order]
    y[:, :9] = np.nan
    assert error_against_refits(y, X[order], **KNOWN) < 0.003
    assert (gradient(y, x=X[order], **KNOWN)[0][:, :9] == 0).all()


def test_a_parameter_at_its_bound_stays_there():
    model = {"peak": [{"position": {"start": 284.5, "max": 284.7}}, {"position": 287}]}
    settings = {"model": model, "background": "shirley", "noise": "uniform"}
    slope, result = gradient(white(), lambda result: result.position[:, 0].sum(), **settings)
    assert result.at_bound["position"][:, 0].all() and (slope == 0).all()
    assert error_against_refits(white(), **settings) < 0.003


@pytest.mark.parametrize("settings", [KNOWN, {}], ids=["known", "defaults"])
def test_a_failed_spectrum_gets_zero_and_spares_the_others(settings):
    y = white(4)
    y[1], y[2] = np.nan, 7.0
    slope, result = gradient(y, lambda result: result.area.square().sum(), **settings)
    assert result.status[1:3].tolist() == [ts.Status.NO_DATA, ts.Status.FLAT]
    assert (slope[1:3] == 0).all() and slope[0].any()
    torch.testing.assert_close(
        slope[[0, 3]], gradient(y[[0, 3]], lambda r: r.area.square().sum(), **settings)[0]
    )
    assert (gradient(y[1:3], **settings)[0] == 0).all()


def test_a_fit_that_is_no_optimum_gets_zero():
    slope, result = gradient(white(), max_iterations=1, **KNOWN)
    assert (result.status != 0).all() and (slope == 0).all()


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_unit_of_y_does_not_matter(unit):
    settings = KNOWN | {"start": {"position": START["position"]}}
    expected = gradient(white(), lambda result: result.area.sum(), **settings)[0]
    found = gradient(white() * unit, lambda result: result.area.sum(), **settings)[0]
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


def test_the_curve_has_a_gradient_too():
    # The fit passes a constant on unchanged.
    slope = gradient(white(), lambda result: result.curve()[:, 50].sum(), **KNOWN)[0]
    np.testing.assert_allclose(slope.sum(-1), 1, rtol=1e-3)


def test_what_is_stored_does_not_grow_with_the_iterations():
    from experiments.banks import known_bank
    from experiments.benchmarks.gradients import stored_bytes

    bank = known_bank(2)
    assert stored_bytes(bank.x, bank.y, 3) == stored_bytes(bank.x, bank.y, 20) > 0
