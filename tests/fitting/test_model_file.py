"""Model files on spectra of known truth, against fits of the same models written out in SciPy."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

import torchspec as ts
from experiments.banks import on_shirley, pseudo_voigt
from torchspec.fitting.plan import Plan

CONFIGS = Path(__file__).parents[2] / "configs"
X = np.linspace(157, 171, 281)
DESIGN = """
background = "shirley"
window = [158, 170]

[[peak]]
name = "sulfide"
position = { start = 162.6, min = 161, max = 164 }
fwhm = 1.0                                 # a number is a start value
mixing = { fixed = 0.3 }
doublet = { split = 1.18, ratio = 0.5 }

[[peak]]
name = "thiol"
shape = "gaussian"
position = "sulfide.position + 1.1"
area = "0.5 * sulfide.area"
"""


def unit_area(fwhm, mixing):
    return fwhm / 2 * (mixing * np.pi + (1 - mixing) * np.sqrt(np.pi / np.log(2)))


def sulfur(x, height, position, fwhm, thiol_fwhm, offset, step):
    thiol = 0.5 * height * unit_area(fwhm, 0.3) / unit_area(thiol_fwhm, 0)
    peaks = pseudo_voigt(x, height, position, fwhm, 0.3) + pseudo_voigt(
        x, height / 2, position + 1.18, fwhm, 0.3
    )
    return on_shirley(x, peaks + pseudo_voigt(x, thiol, position + 1.1, thiol_fwhm, 0), offset, step)


def noisy(clean, size=(), std=5.0):
    return clean + std * np.random.default_rng(0).standard_normal((*size, len(clean)))


def three_peaks(x=X):
    peaks = pseudo_voigt(x, 900, 161.5, 1.0, 0.3) + pseudo_voigt(x, 450, 163.0, 1.2, 0.3)
    return on_shirley(x, peaks + pseudo_voigt(x, 300, 166.5, 1.5, 0.2), 100, 60)


@pytest.mark.parametrize("backend", ["fused", "tensor"])
def test_a_linked_file_matches_scipy(tmp_path, backend):
    truth = (900, 162.3, 0.9, 1.6, 100, 60)
    y, inside = noisy(sulfur(X, *truth)), (X > 157.99) & (X < 170.01)
    (tmp_path / "s.toml").write_text(DESIGN)
    result = ts.fit(X, y, model=tmp_path / "s.toml", noise="uniform", backend=backend)
    best, covariance = curve_fit(sulfur, X[inside], y[inside], truth)
    std = np.sqrt(np.diag(covariance))
    assert result.peak_names == ["sulfide", "sulfide partner", "thiol"]
    assert result.group.tolist() == [0, 0, 1] and result.group_names == ["sulfide", "thiol"]
    assert result.status == 0 and result.n_parameters == 6 and len(result.x) == inside.sum()
    for index, (name, peak) in enumerate([("height", 0), ("position", 0), ("fwhm", 0), ("fwhm", 2)]):
        assert getattr(result, name)[peak] == pytest.approx(best[index], abs=0.05 * std[index])
        assert getattr(result, f"{name}_std")[peak] == pytest.approx(std[index], rel=0.01)
    assert (result.position - result.position[0]).tolist() == pytest.approx([0, 1.18, 1.1])
    assert (result.area / result.area[0]).tolist() == pytest.approx([1, 0.5, 0.5])
    assert (result.area_std / result.area_std[0]).tolist() == pytest.approx([1, 0.5, 0.5])
    assert result.mixing.tolist() == pytest.approx([0.3, 0.3, 0]) and result.mixing_std.tolist() == [0, 0, 0]


LINKS = {
    "heights": ({}, {"height": "0.5 * a.height"}, {"fwhm": "1.5 * a.fwhm"}),
    "areas": ({"area": 1000}, {"area": "a.area * 0.6"}, {"mixing": "a.mixing - 0.1"}),
    "chain": ({}, {"area": "0.6 * a.area"}, {"area": "b.area / 1.25"}),
    "backwards": ({"area": "c.area * 2.1"}, {"height": "0.5 * a.height"}, {"area": {"min": 100}}),
    "crossed": ({}, {"height": "0.41 * a.area"}, {"area": "0.57 * a.height", "shape": "gaussian"}),
    "shifted": ({}, {"area": "a.area - 440"}, {"height": "1200 - a.height", "fwhm": "b.fwhm + 0.3"}),
    "fixed": ({"area": {"fixed": 1090}}, {"height": {"fixed": 450}}, {"position": {"fixed": 166.5}}),
    "pure": ({"shape": "lorentzian"}, {"area": "0.5 * a.area", "doublet": "S 2p"}, {"fwhm": "b.fwhm"}),
}


def linked_model(kind):
    starts = zip("abc", (161.4, 163.1, 166.4), LINKS[kind], strict=True)
    peaks = [{"name": name, "position": position} | links for name, position, links in starts]
    return {"background": "shirley", "noise": "uniform", "peak": peaks}


@pytest.mark.parametrize("kind", LINKS)
def test_links_hold_and_the_back_ends_agree(kind):
    model, y = linked_model(kind), noisy(three_peaks(), (3,))
    before = copy.deepcopy(model)
    fused, tensor = (ts.fit(X, y, model=model, backend=backend) for backend in ("fused", "tensor"))
    assert model == before
    for name in ("position", "height", "fwhm", "area"):
        std = getattr(tensor, f"{name}_std")
        assert ((getattr(fused, name) - getattr(tensor, name)).abs() <= 0.1 * std + 1e-3).all()
        torch.testing.assert_close(getattr(fused, f"{name}_std"), std, rtol=0.01, atol=1e-4)

    column = {name: index for index, name in enumerate(fused.peak_names)}
    values = {
        name: type("Peak", (), {key: getattr(fused, key)[:, index] for key in fused.quantities})
        for name, index in column.items()
    }
    for peak in model["peak"]:
        for key in fused.quantities:
            given, fitted = peak.get(key), getattr(values[peak["name"]], key)
            if isinstance(given, str):  # Python's own reading of the test's own links
                torch.testing.assert_close(fitted, eval(given, {}, values), rtol=1e-6, atol=1e-6)
            elif isinstance(given, dict) and "fixed" in given:
                assert fitted.tolist() == pytest.approx([given["fixed"]] * 3, rel=1e-6)
                assert (getattr(fused, f"{key}_std")[:, column[peak["name"]]] < 1e-4).all()


@pytest.mark.parametrize("kind", LINKS)
@pytest.mark.parametrize("shape", ["pseudo_voigt", "doniach_sunjic"])
def test_link_jacobian_matches_autograd(kind, shape):
    plan = Plan.of(X, three_peaks(), {"model": linked_model(kind), "shape": shape})
    model = plan.fixed.model(3)
    free = 0.2 + 0.2 * torch.rand(model.n_free, dtype=torch.float64, generator=torch.manual_seed(0))
    expected = torch.autograd.functional.jacobian(lambda values: model.expand(plan.x, values), free)
    torch.testing.assert_close(model.link_jacobian(plan.x, free)[1], expected)


@pytest.mark.parametrize(
    ("axis", "origin", "stretch"), [("kinetic", 1486.6, -1), ("shift", -2000, 20), ("binding", 0, 1)]
)
def test_every_axis_in_either_order(axis, origin, stretch):
    y = noisy(sulfur(X, 900, 162.3, 0.9, 1.6, 100, 60))[::-1]
    low, high = sorted((origin + stretch * 161, origin + stretch * 164))
    main = {"name": "a", "position": {"min": low, "max": high}, "mixing": {"fixed": 0.3}}
    main["doublet"] = {"split": 1.18 * abs(stretch), "ratio": 0.5}
    other = {"shape": "gaussian", "position": f"a.position + {1.1 * stretch}", "area": "0.5 * a.area"}
    model = {"background": "shirley", "peak": [main, other]}
    result = ts.fit(origin + stretch * X[::-1], y, model=model, axis=axis)
    assert ((result.position - origin) / stretch).tolist() == pytest.approx([162.3, 163.48, 163.4], abs=0.01)
    assert (result.fwhm / abs(stretch)).tolist() == pytest.approx([0.9, 0.9, 1.6], rel=0.03)
    assert result.area[0] / abs(stretch) == pytest.approx(900 * unit_area(0.9, 0.3), rel=0.02)
    assert result.residual().std() < 5.5


@pytest.mark.parametrize(
    ("peaks", "positions"),
    [
        ([{}, {}, {}], [161.5, 163, 166.5]),
        ([{"position": 166}, {}, {"position": 161.3}], [166.5, 163, 161.5]),
        ([{"position": {"min": 165}}, {"position": {"max": 162}}, {}], [166.5, 161.5, 163]),
        ([{}, {"position": "peak1.position - 1.5"}, {}], [163, 161.5, 166.5]),
        ([{"area": "peak3.area * 0.47"}, {"area": "0.6 * peak3.area"}, {}], [166.5, 163, 161.5]),
        ([{"shape": "voigt"}, {"shape": "gl_product"}, {"shape": "gaussian"}], [161.5, 163, 166.5]),
    ],
)
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_what_is_left_out_comes_from_the_data(peaks, positions, scale):
    result = ts.fit(X, scale * noisy(three_peaks(), (2,)), model={"peak": peaks})
    np.testing.assert_allclose(result.position, [positions] * 2, atol=0.05)


def test_bounds_hold_and_are_reported():
    peaks = [{"position": 161.4, "fwhm": {"max": 0.9}}, {"height": {"min": 600}}, {"position": 166}]
    result = ts.fit(X, noisy(three_peaks()), model={"peak": peaks}, background="shirley", noise="uniform")
    assert result.fwhm[0] == pytest.approx(0.9) and result.height[1] == pytest.approx(600)
    assert result.at_bound["fwhm"][0] and result.fwhm_std[0].isnan() and result.status != 0
    assert "fwhm" in result.peak_table()["at_bound"][0]


def test_a_template_file_is_found_beside_the_model(tmp_path):
    profile = pseudo_voigt(X, 1, 163, 1, 0.2) + pseudo_voigt(X, 0.4, 164.3, 1.5, 0)
    np.savetxt(tmp_path / "reference.csv", np.c_[X, profile], delimiter=",")
    (tmp_path / "m.toml").write_text(
        'background = "linear"\n[[peak]]\nshape = { kind = "template", file = "reference.csv" }\n'
        '[[peak]]\nname = "new"\nposition = 167\n'
    )
    y = noisy(500 * np.roll(profile, -20) + pseudo_voigt(X, 200, 167.2, 1, 0.3) + 50)
    result = ts.fit(X, y, model=tmp_path / "m.toml")
    assert result.position.tolist() == pytest.approx([X[profile.argmax()] - 1, 167.2], abs=0.04)
    assert result.area[0] == pytest.approx(500 * np.trapezoid(profile, X), rel=0.02)
    result.save_model(tmp_path / "again.toml")
    (tmp_path / "reference.csv").unlink()
    torch.testing.assert_close(
        ts.fit(X, y, model=tmp_path / "again.toml").area, result.area, rtol=1e-3, atol=0
    )


def test_keywords_override_the_file_and_lost_spectra_keep_their_place():
    y = noisy(three_peaks(), (3,))
    y[1] = np.nan
    result = ts.fit(X, y, model=linked_model("areas"), background="linear", window=(159, 169))
    assert result.background_model.tolist() == ["linear", "", "linear"] and result.x.min() == 159
    assert (
        result.status[1] == ts.Status.NO_DATA
        and result.peak_table()["spectrum"].tolist() == [0] * 3 + [2] * 3
    )


@pytest.mark.parametrize("height", [1e-6, 1, 1e9])
def test_peaks_keep_their_lines_whatever_the_scale_of_the_starts(height):
    peaks = [{"position": 161.5, "area": height}, {"position": 163, "height": height}]
    peaks.append({"position": 166.5, "height": height})
    result = ts.fit(X, noisy(three_peaks(), (3,)), model={"peak": peaks})
    np.testing.assert_allclose(result.position, [[161.5, 163, 166.5]] * 3, atol=0.05)


@pytest.mark.parametrize("given", [("position",), ("position", "fwhm", "height"), ()])
def test_names_stay_in_order_over_a_varied_batch(given):
    rng, nominal = np.random.default_rng(1), np.array([162, 163.4, 164.6, 166.2])
    height, width = np.exp(rng.uniform(4, 7.3, (100, 4, 1))), rng.uniform(0.8, 1.3, (100, 4, 1))
    peaks = pseudo_voigt(X, height, nominal[:, None] + rng.uniform(-0.25, 0.25, (100, 4, 1)), width, 0.3)
    y = on_shirley(X, peaks.sum(1), 100, 40) + rng.normal(0, 4, (100, len(X)))
    starts = [{"position": position, "fwhm": 1, "height": 500} for position in nominal]
    model = {"peak": [{key: start[key] for key in given} for start in starts]}
    result = ts.fit(X, y, model=model, background="shirley", noise="uniform")
    assert (result.position.diff() > 0).all() and (result.status == 0).sum() > 85


def test_a_link_to_a_partner():
    main = {"name": "a", "position": 161.4, "doublet": {"split": 1.5, "ratio": 0.5}}
    result = ts.fit(X, noisy(three_peaks()), model={"peak": [main, {"position": "a partner.position + 3.5"}]})
    assert result.position.tolist() == pytest.approx([161.5, 163, 166.5], abs=0.02)


def test_polymer_config(data):
    result = ts.fit(ts.read(data / "xps_text/PET_C1s.csv")[0], model=CONFIGS / "c1s_polymer.toml")[0]
    assert result.position[:3].tolist() == pytest.approx([284.61, 286.16, 288.57], abs=0.03)
    assert result.fractions("group").value.tolist() == pytest.approx([0.6, 0.2, 0.2], abs=0.05)


def test_sulfur_config(data):
    region = next(r for r in ts.read(data / "vamas/kratos_assigned.vms") if r.name == "S 2p")
    result = ts.fit(region, model=CONFIGS / "s2p.toml")
    assert result.position[1:4, 0].tolist() == pytest.approx([158.613, 158.495, 158.139], abs=0.03)
    assert (result.position[:, 2] - 164.5).abs().max() < 0.6


def test_gold_config(data):
    result = ts.fit(ts.read(data / "xps_text/Au4f_lmfitxps.csv")[0], model=CONFIGS / "au4f.toml")[0]
    assert result.residual().std() < 0.015 * result.y.max()
    assert 0.3 < result.area_ratio("surface", "bulk").value < 0.8


def test_raman_config(data):
    spectrum = ts.read(data / "raman/horiba_polystyrene.txt")[0]
    result = ts.fit(spectrum, model=CONFIGS / "raman_polystyrene.toml")[0]
    assert result.position.tolist() == pytest.approx([1001.4, 1031.8], abs=2)
