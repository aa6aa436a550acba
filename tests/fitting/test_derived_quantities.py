"""Fano lines, Fermi edges, and the two widths of a Voigt peak."""

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, special

import torchspec as ts
from torchspec import nn
from torchspec.nn.base import Shape

SIGMA = 1 / np.sqrt(8 * np.log(2))
KELVIN = 8.617333262e-5


def edge(x, position, gaussian_fwhm, temperature):
    blur = np.linspace(-7, 7, 1401)
    weight = np.exp(-(blur**2) / 2)
    energy = x[:, None] - position - blur * gaussian_fwhm * SIGMA
    return special.expit(energy / (KELVIN * temperature)) @ weight / weight.sum()


def fano(x, size, position, fwhm, q, level):
    reduced = 2 * (x - position) / fwhm
    return level + size * (q + reduced) ** 2 / (1 + reduced**2)


def voigts(x, first, a, second, b, gaussian, lorentzian_a, lorentzian_b, level):
    peaks = ((first, a, lorentzian_a), (second, b, lorentzian_b))
    return level + sum(area * special.voigt_profile(x - at, gaussian * SIGMA, w / 2) for area, at, w in peaks)


def assert_same(result, names, values, errors):
    for name, value, error in zip(names, values, errors, strict=True):
        assert getattr(result, name).flatten()[0] == pytest.approx(value, abs=0.02 * error)
        assert getattr(result, f"{name}_std").flatten()[0] == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize(("gaussian_fwhm", "temperature"), [(0.02, 600), (0.1, 300), (0.3, 20)])
def test_the_edge_is_the_fermi_function_convolved(gaussian_fwhm, temperature):
    x = torch.linspace(-1, 1, 101, dtype=torch.float64)
    found = nn.FermiEdge(temperature)(x, *x.new_tensor([1, 0.1, gaussian_fwhm, temperature]))
    np.testing.assert_allclose(found, edge(x.numpy(), 0.1, gaussian_fwhm, temperature), atol=2e-6)


@pytest.mark.parametrize("whole", [nn.Fano, nn.FermiEdge, nn.Voigt])
def test_a_shape_in_parts_is_the_same_curve(whole):
    x, shape = torch.linspace(-1, 1, 2001, dtype=torch.float64), whole()
    own, parts = x.new_tensor([2.0, 0.1, 0.2, 0.4]), shape.in_parts()
    same = torch.stack([*own[: 4 - len(shape.derived)], *shape.derive(1.0, *own[2:])])
    torch.testing.assert_close(parts(x, *same), shape(x, *own))
    torch.testing.assert_close(parts.full_width(x, *same[1:]), own[2])
    torch.testing.assert_close(parts.unit_area(x, *same[1:]), shape.unit_area(x, *own[1:]))
    torch.testing.assert_close(parts.derivatives(x, *same), Shape.derivatives(parts, x, *same))
    if shape.area_diverges:
        area = integrate.simpson(shape(x, *own).numpy(), x=x.numpy())
        assert 2 * shape.unit_area(x, *own[1:]) == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize("q", [6.0, -2.0, 0.7])
def test_a_fano_line_agrees_with_scipy(q):
    x, truth = np.arange(440.0, 600), [2000 / (1 + q * q), 510, 8, q, 200]
    y = np.random.default_rng(0).normal(fano(x, *truth), 10)
    values, covariance = optimize.curve_fit(fano, x, y, truth)
    result = ts.fit(x, y, axis="shift", shape="fano", peaks=1, background="constant", noise="uniform")
    assert_same(result, ["position", "fwhm", "q"], values[1:4], np.sqrt(covariance.diagonal())[1:4])


def test_a_model_holds_q():
    x = np.arange(440.0, 600)
    y = np.random.default_rng(0).poisson(fano(x, 100, 510, 8, 4, 200))
    result = ts.fit(
        x, y, axis="shift", model={"shape": "fano", "peak": [{"position": 512, "q": {"fixed": 4}}]}
    )
    assert (result.q.item(), result.q_std.item()) == (4, 0) and abs(result.position - 510) < 0.2


@pytest.mark.parametrize("axis", ["binding", "kinetic"])
def test_an_edge_gives_the_resolution_or_the_temperature(axis):
    x = np.linspace(-0.8, 1.2, 151)
    y = np.random.default_rng(1).poisson(30 + 5000 * edge(x, 0.07, 0.12, 300))
    x, position = (x, 0.07) if axis == "binding" else (17 - x, 16.93)
    resolution = {"shape": "fermi_edge", "peak": [{"position": position, "gaussian_fwhm": {"fixed": 0.12}}]}
    results = [
        ts.fit(x, y, axis=axis, peaks=1, shape="fermi_edge"),
        ts.fit(x, y, axis=axis, peaks=1, shape={"kind": "fermi_edge", "temperature": 300}),
        ts.fit(x, y, axis=axis, model=resolution),
    ]
    for result in results:
        assert result.status == ts.Status.GOOD
        for name, value in {"position": position, "gaussian_fwhm": 0.12, "temperature": 300}.items():
            assert abs(getattr(result, name) - value) < 3 * getattr(result, f"{name}_std") + 1e-5 * value
    assert results[1].gaussian_fwhm_std < 0.005 and results[2].temperature_std < 15


def test_voigt_peaks_share_a_gaussian_width(tmp_path):
    x, truth = np.linspace(280, 292, 241), [3000, 284.8, 1500, 287, 0.8, 0.2, 0.7, 100]
    y = np.random.default_rng(2).normal(voigts(x, *truth), 10)
    values, covariance = optimize.curve_fit(voigts, x, y, truth)
    errors = np.sqrt(covariance.diagonal())
    peaks = [
        {"name": "a", "position": 284.7, "fwhm": 1},
        {"position": 287.1, "gaussian_fwhm": "a.gaussian_fwhm"},
    ]
    model = {"shape": "voigt", "background": "constant", "noise": "uniform", "peak": peaks}
    result = ts.fit(x, y, model=model)
    result.save(tmp_path / "fit.h5")
    result.save_model(tmp_path / "model.toml")
    assert result.to_model()["peak"][1]["gaussian_fwhm"] == "a.gaussian_fwhm"
    for one in (result, ts.load(tmp_path / "fit.h5"), ts.fit(x, y, model=tmp_path / "model.toml")):
        assert_same(one, ["area", "gaussian_fwhm", "lorentzian_fwhm"], values[[0, 4, 5]], errors[[0, 4, 5]])
        assert one.gaussian_fwhm[0] == one.gaussian_fwhm[1]
        assert one.peak_table()["lorentzian_fwhm"][1] == pytest.approx(values[6], abs=0.02 * errors[6])

    # A plain Voigt peak reports the same parts as one that is fitted by them.
    plain = ts.fit(x, y, model=model | {"peak": [{"position": 284.7}, {"position": 287.1}]})
    parted = ts.fit(
        x, y, model=model | {"peak": [{"position": 284.7, "lorentzian_fwhm": 0.3}, {"position": 287.1}]}
    )
    names = ["fwhm", "mixing", "gaussian_fwhm", "lorentzian_fwhm"]
    assert_same(
        plain, names, *([getattr(parted, name + end)[0].item() for name in names] for end in ("", "_std"))
    )


def test_a_width_cannot_be_held_both_whole_and_in_parts():
    x = np.linspace(280, 292, 50)
    for peaks, cause in [
        ([{"fwhm": {"fixed": 1}, "gaussian_fwhm": 0.5}], "'fwhm' cannot be bounded, fixed or linked"),
        ([{"name": "a", "gaussian_fwhm": 0.5}, {"fwhm": "a.fwhm"}], "fitted in its parts"),
    ]:
        with pytest.raises(ts.InputError, match=cause):
            ts.fit(x, np.sin(x), model={"shape": "voigt", "peak": peaks})
