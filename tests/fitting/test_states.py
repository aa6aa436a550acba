"""The default fit gives chemical states."""

import json

import numpy as np
import pytest
import torch
from scipy.special import voigt_profile

import torchspec as ts
from experiments import chemical_states
from experiments.banks import PAPER_MODEL, on_shirley
from torchspec.nn import DoniachSunjic


def line(x, height, position, fwhm):
    """A Voigt line with a slight tail, which no model of the search has."""
    core = voigt_profile(x - position, 0.37 * fwhm, 0.1 * fwhm) / voigt_profile(0, 0.37 * fwhm, 0.1 * fwhm)
    return height * (0.96 * core + 0.06 * np.exp(-(((x - position - 0.5 * fwhm) / (0.7 * fwhm)) ** 2)))


def doublet(x, height, position, fwhm, split, ratio):
    return line(x, height, position, fwhm) + line(x, height * ratio, position + split, fwhm)


def counted(x, peaks, top=1e5, size=None, seed=0):
    clean = on_shirley(x, peaks / peaks.max(), 0.2, 0.06) * top
    return np.random.default_rng(seed).poisson(clean, size and (size, len(x))).astype(float)


MO = np.linspace(222, 240, 181)
SULFIDE = (
    line(MO, 0.16, 226.6, 1.8)
    + doublet(MO, 1, 229.4, 0.9, 3.14, 0.66)
    + doublet(MO, 0.2, 232.9, 1.2, 3.14, 0.66)
)
GOLD_X = np.linspace(80, 92, 121)
GOLD = counted(GOLD_X, doublet(GOLD_X, 1, 84.0, 0.8, 3.69, 0.73))


@pytest.mark.parametrize("axis", ["binding", "shift"])
def test_an_error_of_shape_is_no_peak_but_a_weak_isolated_line_is(axis):
    x = np.linspace(392, 408, 161)
    y = np.stack([counted(x, line(x, 1, 400, 1.2) + line(x, weak, 396.4, 1.2)) for weak in (0, 0.03)])
    result = ts.fit(x, y, axis=axis, background="shirley")
    assert result.n_peaks.tolist() == [1, 2] and not result.status.any()
    assert ts.fit(x, y[0], **PAPER_MODEL).n_peaks > 1


def test_doublets_and_a_lone_line_of_another_element():
    result = ts.fit(ts.Spectra(MO, counted(MO, SULFIDE)[None], "Mo3d Scan"))[0]
    assert (result.level, result.level_source, result.flags) == ("Mo 3d", "name", ())
    assert result.peak_kind.tolist() == ["foreign", "main", "partner", "main", "partner"]
    assert result.group.tolist() == result.to_frame()["group"].tolist() == [0, 1, 1, 2, 2]
    np.testing.assert_allclose(result.position, [226.6, 229.4, 232.54, 232.9, 236.04], atol=0.15)
    value, std = result.fractions("group", errors="total")
    areas = np.array([0.16 * 1.8, 0.9 * 1.66, 0.2 * 1.2 * 1.66])
    assert (abs(value.numpy() - areas / areas.sum()) < 2 * std.numpy()).all()
    assert (std > 2 * result.fractions("group").std).all()


@pytest.mark.parametrize(
    ("shift", "name", "keywords", "expected"),
    [
        (0, "", {}, ("Au 4f", "data")),
        (-3, "", {}, ("Au 4f", "data")),
        (0, "C 1s", {}, ("Au 4f", "data")),
        (0, "Al 2p", {}, ("Au 4f", "data")),
        (0, "Au_4f", {"level": None}, ("", "")),
        (40, "", {}, ("", "")),
        (40, "", {"level": "au4f"}, ("Au 4f", "given")),
        (0, "Au 4f", {"peaks": 2}, ("", "")),
        (0, "", {"peaks": 1, "level": "Au 4f"}, ("Au 4f", "given")),
    ],
)
def test_where_the_level_comes_from(shift, name, keywords, expected):
    result = ts.fit(ts.Spectra(GOLD_X + shift, GOLD[None], name), **keywords)[0]
    assert (result.level, result.level_source) == expected
    assert result.group.tolist() == ([0, 0] if expected[0] else [0, 1])


def test_a_kinetic_axis_with_its_photon_energy():
    result = ts.fit(ts.Spectra(400 - GOLD_X, GOLD[None], axis="kinetic", metadata={"photon_energy": 400.0}))[
        0
    ]
    assert result.level == "Au 4f" and result.position.tolist() == pytest.approx([316, 312.31], abs=0.05)


def test_a_partner_outside_the_window():
    x = np.linspace(440, 449, 91)
    result = ts.fit(ts.Spectra(x, counted(x, line(x, 1, 444.6, 1.2))[None], "In 3d5/2"))[0]
    assert (result.level, result.peak_kind.tolist(), result.status) == ("In 3d", ["main"], 0)


def test_a_metal_is_one_asymmetric_state():
    x = torch.linspace(66, 84, 181, dtype=torch.float64)
    lines = x.new_tensor([[1, 71.1, 0.9, 0.5, 0.16], [0.75, 74.43, 0.9, 0.5, 0.16]])
    result = ts.fit(x, counted(x.numpy(), DoniachSunjic()(x, *lines.T).sum(0).numpy()), level="Pt 4f")
    assert result.n_peaks == 2 and result.tail.min() > 0.2
    np.testing.assert_allclose(result.position, [71.1, 74.43], atol=0.08)


def test_the_noises_part_is_the_scatter_between_repeats():
    result = ts.fit(MO, counted(MO, SULFIDE, size=60), level="Mo 3d")
    assert (result.n_peaks == 5).all() and result.allowed_for.all()
    for name in ("area", "position"):
        ratio = getattr(result, name).std(0) / getattr(result, f"{name}_std").mean(0)
        assert ratio.min() > 0.6 and ratio.max() < 1.6
        assert (getattr(result, f"{name}_std_total") > 2 * getattr(result, f"{name}_std")).all()


def test_an_ambiguous_count_is_flagged_with_its_runner_up():
    x = np.linspace(525, 539, 141)
    y = np.stack([counted(x, line(x, 1, 531, 1.3) + line(x, h, 532.2, 1.3)) for h in np.linspace(0, 0.7, 30)])
    result = ts.fit(x, y, level="O 1s")
    assert (result.n_peaks[0], result.n_peaks[-1]) == (1, 2) and result.status[[0, -1]].tolist() == [0, 0]
    close = torch.tensor(["close_call" in flags for flags in result.flags])
    assert close.any() and (result.n_peaks + result.runner_up == 3)[close].all()


def test_the_answer_does_not_depend_on_the_batch_or_the_scale():
    y = np.stack([counted(MO, SULFIDE, top, seed=1) for top in (1e3, 1e4, 3e5)])
    together, scaled = ts.fit(MO, y), ts.fit(MO, y * 1.0001)
    for row in range(len(y)):
        alone = ts.fit(MO, y[row])
        for other in (together[row], scaled[row]):
            np.testing.assert_allclose(other.position[: other.n_peaks], alone.position, atol=1e-3)


def test_the_written_model_reproduces_the_fit(tmp_path):
    y = counted(MO, SULFIDE)
    result = ts.fit(MO, y, level="Mo 3d")
    result.save_model(tmp_path / "m.toml")
    again = ts.fit(MO, y, model=tmp_path / "m.toml")
    assert again.group.tolist() == result.group.tolist()
    assert ((again.area - result.area).abs() < 0.1 * result.area_std_total).all()
    np.testing.assert_allclose(again.position, result.position, atol=0.003)


@pytest.mark.parametrize("top", [300, 1e5])
def test_gradients_include_the_priors(top):
    y = counted(MO, SULFIDE, top)
    change = np.random.default_rng(1).standard_normal(len(MO)) * np.sqrt(y) * 0.003
    above, below = (ts.fit(MO, y + sign * change, level="Mo 3d", dtype="float64") for sign in (1, -1))
    tracked = torch.tensor(y, requires_grad=True)
    area = ts.fit(MO, tracked, level="Mo 3d").area
    slopes = torch.stack([torch.autograd.grad(one, tracked, retain_graph=True)[0] for one in area])
    moved = (above.area - below.area) / 2
    assert (slopes @ torch.tensor(change) - moved).norm() < 0.1 * moved.norm()


def test_states_survive_storing(tmp_path):
    result = ts.fit(MO, np.stack([counted(MO, SULFIDE), 0 * MO]), level="Mo 3d")
    result.save(tmp_path / "fit.h5")
    loaded = ts.load(tmp_path / "fit.h5")
    assert loaded.level.tolist() == ["Mo 3d", ""] and loaded.to_frame().equals(result.to_frame())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"level": "Au 4g"}, "Did you mean"),
        ({"level": 4}, "core level"),
        ({"level": "Au 4f", "doublet": "Au 4f"}, "doublet"),
        ({"level": "Au 4f", "start": {"position": [84]}}, "start"),
        ({"level": "Au 4f", "axis": "shift"}, "photoelectron"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fit(GOLD_X, GOLD, **keywords)


def test_the_bank_of_states_is_labelled_truly_and_mostly_fitted_right():
    items = [ts.ml.SimulatedStates(seed=5)[index] for index in range(12)]
    for item in items:
        area = torch.trapezoid(item["clean"] - item["baseline"], item["x"])
        assert float(area) == pytest.approx(float(item["area"].nansum()), rel=0.01)
    assert sum(chemical_states.against_truth(item, named=True)[2]["right"] for item in items) >= 11


def test_analysts_fits(data):
    cases = json.loads(chemical_states.CASES.read_text("utf-8"))
    verdicts = [chemical_states.against_analyst(case)[2] for case in cases]
    for name, least in (("agrees", 0.7), ("invents nothing", 0.9), ("good", 0.6)):
        assert np.mean([verdict[name] for verdict in verdicts]) >= least


def test_pet_has_three_states_and_a_satellite(data):
    result = ts.fit(ts.read(data / "xps_text/PET_C1s.csv")[0])[0]
    assert result.peak_kind.tolist() == ["line", "line", "line", "satellite"]
    assert (result.area[:3] / result.area[:3].sum()).tolist() == pytest.approx([0.6, 0.2, 0.2], abs=0.025)


def test_a_misfit_is_not_taken_for_slow_noise(data):
    region = next(one for one in ts.read(data / "vamas/kratos_ARXPS_map.vms") if one.name == "Al 2p")
    result = ts.fit(region[0])[0]
    assert result.position[[0, 2]].tolist() == pytest.approx([67.4, 70.1], abs=0.2)


def test_one_broad_line_does_not_end_the_search_over_several(data):
    molybdenum = ts.read(data / "vamas/omicron_eis.vms")[1]
    result = ts.fit(molybdenum)[0]
    assert result.n_peaks >= 3 and (abs(result.position - 236.8) < 0.3).any()
