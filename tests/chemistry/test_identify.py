from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import ndimage

import torchspec as ts
from experiments import composition, surveys
from experiments.survey_bank import simulate

MONO = "Al Kα, monochromated"
X = np.arange(0.0, 700.0)


def sketch(*lines, seed=0):
    """Gaussian lines of (binding energy, area), written down without the product's tables."""
    y = 2000 + sum(area / 2.5 * np.exp(-0.5 * (X - at) ** 2) for at, area in lines) + 0 * X
    return np.random.default_rng(seed).poisson(y).astype(float)


def identify(y):
    return ts.identify(ts.Spectra(X, y), 1486.6)


CARBON, OXYGEN = (284.8, 40_000), (532.5, 40_000)


@pytest.mark.parametrize(
    ("compound", "source", "elements"),
    [
        ("ZnO", MONO, "Zn O"),  # its Auger lines lie on Na's and Ti's places
        ("silicon", "Al Kα", "Si O"),  # plasmons, and X-ray satellites
        ("Sb2O3", "Mg Kα", "Sb O"),  # Sb 3d5/2 lies on O 1s
        ("MoS2", "650 eV", "Mo S"),
    ],
)
def test_a_compound_gives_its_elements_and_no_other(compound, source, elements):
    found = ts.identify(simulate(compound, source, 1).spectra)
    assert set(elements.split()) <= set(found.elements) <= {*elements.split(), "C", "O"}


def test_a_polymer_of_known_formula():
    frame = ts.identify(simulate("PET", MONO, 2, clean=True).spectra).to_frame().set_index("element")
    assert frame.atomic_percent.to_dict() == pytest.approx({"C": 71.4, "O": 28.6}, rel=0.1)
    assert (frame.evidence > 2).all() and (frame.atomic_percent_std > 1).all()


def test_each_survey_of_a_batch_has_its_own_elements_and_charging():
    charged = [(at + 6, area) for at, area in (CARBON, OXYGEN, (400, 10_000))]
    y = np.stack([sketch(CARBON, OXYGEN), sketch(*charged), np.full(len(X), np.nan), sketch()])
    found = ts.identify(ts.Spectra(X, y, coords={"sputter_time": [0, 5, 10, 15]}), 1486.6)
    assert [found[row].elements for row in range(4)] == [["C", "O"], ["C", "O", "N"], [], []]
    assert found.elements == ["C", "O", "N"]
    assert found.findings[1].charging == pytest.approx(6, abs=2)
    assert found.to_frame().sputter_time.tolist() == [0, 0, 5, 5, 5]
    assert found[1].findings == identify(y[1]).findings


def test_a_line_of_no_element_is_listed_and_drawn():
    found = identify(sketch(CARBON, OXYGEN, (600, 8_000)))
    assert found.elements == ["C", "O"] and found.unexplained == [600]
    assert found.to_frame("unexplained").position.tolist() == [600]
    figure = found.plot()
    assert {"C 1s", "O 1s", "?"} <= {text.get_text() for text in figure.axes[0].texts}
    pyplot.close(figure)


def test_a_survey_on_a_wrong_axis_warns():
    with pytest.warns(UserWarning, match="elements may be wrong"):
        identify(sketch((345, 40_000), (592, 40_000)))


@pytest.mark.parametrize("seed", range(3))
def test_smoothed_noise_and_stray_counts_are_no_elements(seed):
    assert identify(ndimage.gaussian_filter1d(sketch(CARBON, OXYGEN, seed=seed), 1.5)).elements == ["C", "O"]
    assert identify(np.random.default_rng(seed).poisson(0.05, len(X))).elements == []


@pytest.mark.filterwarnings("ignore:Strong lines")
def test_half_a_pattern_is_no_element():
    assert identify(sketch(CARBON, (368.2, 30_000))).elements == ["C"]
    assert (
        "Ag" in identify(sketch(CARBON, (368.2, 30_000), (374.2, 20_000), (573, 5000), (604, 2500))).elements
    )


def test_the_answer_does_not_depend_on_the_axis_the_unit_or_a_gap():
    y = sketch(CARBON, OXYGEN)
    expected = identify(y).to_frame().atomic_percent
    y[100:140] = np.nan
    found = ts.identify(ts.Spectra(1486.6 - X, 1e-9 * y, axis="kinetic"), 1486.6)
    np.testing.assert_allclose(found.to_frame().atomic_percent, expected, atol=0.2)


@pytest.mark.parametrize(("source", "anode"), [("Al Kα", "Al"), ("Mg Kα", "Mg")])
def test_an_unknown_anode_is_told_by_the_auger_lines(source, anode):
    with pytest.warns(UserWarning, match=f"{anode} Kα"):
        found = ts.identify(replace(simulate("silica", source, 3).spectra, metadata={}))
    assert f"{anode} Kα" in found.notes[0] and "assumed" in found.notes[0]


@pytest.mark.parametrize(
    ("survey", "photon_energy", "message"),
    [
        (ts.Spectra(X, X, axis="kinetic"), None, "needs its photon energy"),
        (ts.Spectra(X, X, axis="shift"), None, "binding or kinetic"),
        (ts.Spectra(X / 50, X), None, "14 eV wide"),
        (ts.Spectra(X, X), 400, "cannot be"),
        (ts.Spectra(X, X), 1.4866, "photon_energy must be"),
        (X, X, r"ts.Spectra\(x, y\)"),
    ],
)
def test_bad_input_names_its_cause(survey, photon_energy, message):
    with pytest.raises(ts.InputError, match=message):
        ts.identify(survey, photon_energy)


def test_measured_surveys(data):
    found = ts.identify(ts.read(data / "vamas/specs_survey_regular.vms")[0])
    assert {"Mg", "Fe", "O", "C"} <= set(found.elements) <= {"Mg", "Fe", "O", "C", "Si", "N"}
    found = ts.identify(ts.read(data / "vamas/kratos_multiplex.vms")[0])
    assert {"Ta", "O"} <= set(found.elements) <= {"Ta", "O", "C", "Ar"}  # Ta 4p3/2 lies on N 1s


def test_the_experiments_run():
    assert composition.main(["--quick"])["PET"][1] < 0.1
    assert surveys.main(["--quick"]) == {"Mg Kα": (1, 0)}
