"""Regions are made from Scofield's published cross-sections, not from the product's tables."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchspec as ts
from tests.stand_in_device import stand_in_device
from torchspec.results.composition import composition_table

AL = 1486.6
RATE = {"photon_energy": AL, "y_unit": "counts/s"}
# The binding energy, the cross-section under Al Kα, and a doublet's split and ratio.
SCOFIELD = {
    "C 1s": (284.8, 1.0, 0, 0),
    "N 1s": (400.0, 1.8, 0, 0),
    "O 1s": (531.0, 2.93, 0, 0),
    "Ti 2p": (458.6, 7.91, 5.7, 0.5),
    "Sn 3d": (486.6, 25.05, 8.42, 2 / 3),
    "Mo 3d": (232.5, 9.5, 3.15, 2 / 3),
    "Sn 4d": (26.0, 2.7, 0, 0),
}


def region(level, atoms, *, name=None, window=(-6, 14), coords=None, **metadata):
    energy, barns, split, ratio = SCOFIELD[level]
    x = energy + np.arange(*window, 0.1)
    lines = sum(
        share * np.exp(-((x - at) ** 2) / 0.6) for at, share in ((energy, 1), (energy + split, ratio))
    )
    height = np.reshape(atoms, (-1, 1)) * 300 * barns * ((AL - energy) / 1200) ** 0.7 / (1 + ratio)
    y = 100 + height * lines + np.random.default_rng(round(energy)).normal(size=(len(height), len(x)))
    return ts.Spectra(x, y, name or level, coords=coords or {}, metadata=RATE | metadata)


def fitted(spectra, peaks=1):
    return ts.fit(spectra, peaks=peaks, shape="gaussian", background="constant", noise="uniform")


def restated(result, **metadata):
    return replace(result, metadata=result.metadata | metadata)


def values(percent):
    return {name: float(estimate.value) for name, estimate in percent.items()}


@pytest.fixture(scope="module")
def pet():
    return fitted(region("C 1s", 10, name="C1s Scan")), fitted(region("O 1s", 4))


def test_known_formulas_need_no_factors(pet):
    with warnings.catch_warnings(action="error"):
        percent = ts.atomic_percent(pet)
    assert values(percent) == pytest.approx({"C1s Scan": 71.4, "O 1s": 28.6}, abs=0.3)
    titania = ts.atomic_percent([fitted(region("Ti 2p", 2), 2), pet[1]])
    assert values(titania) == pytest.approx({"Ti 2p": 33.3, "O 1s": 66.7}, abs=0.7)


def test_the_table_lists_what_each_area_was_divided_by(pet):
    percent = ts.atomic_percent(pet)
    frame = percent.to_frame()
    amount = frame.area / (frame.factor * frame.seconds)
    np.testing.assert_allclose(100 * amount / amount.sum(), frame.atomic_percent)
    np.testing.assert_allclose(frame.cross_section, [1, 2.93], rtol=0.01)
    assert frame.element.tolist() == ["C", "O"] and "transmission is not known" in str(percent)


def test_the_total_error_holds_the_doubt_in_computed_factors_alone(pet):
    noise, total = (ts.atomic_percent(pet, errors=errors)["O 1s"].std for errors in ("noise", "total"))
    given = ts.atomic_percent(pet, {"C1s Scan": 1, "O 1s": 1}, errors="total")["O 1s"]
    assert noise < 0.1 and 2 < total < 6 and given.std < total
    assert float(given.value) == pytest.approx(float(100 * pet[1].area / (pet[0].area + pet[1].area)))


@pytest.mark.parametrize(("window", "share"), [((-4, 4), 0.6), ((4.5, 13), 0.4)])
def test_one_line_of_a_doublet_stands_for_both(pet, window, share):
    whole = ts.atomic_percent([fitted(region("Sn 3d", 2), 2), pet[1]])
    half = ts.atomic_percent([fitted(region("Sn 3d", 2, window=window)), pet[1]])
    assert values(half) == pytest.approx(values(whole), abs=0.2)
    assert half.to_frame().share_of_level.tolist() == pytest.approx([share, 1])


def test_an_element_counts_once_and_a_region_of_no_level_not_at_all(pet):
    tin, shallow = fitted(region("Sn 3d", 2), 2), fitted(region("Sn 4d", 5))
    with pytest.warns(UserWarning, match="'Sn MNN' is left out"):
        percent = ts.atomic_percent([shallow, tin, pet[1], pet[1], replace(tin, name="Sn MNN")])
    assert values(percent) == values(ts.atomic_percent([tin, pet[1]]))
    assert any("'Sn 4d' is left out" in note for note in percent.notes)


def test_a_peak_named_for_another_level_is_left_out(pet):
    spectra = region("C 1s", 10)
    spectra.y += 900 * torch.exp(-((spectra.x - 293) ** 2) / 0.6)
    model = {"peak": [{"name": "C-C", "position": 285}, {"name": "K 2p3/2", "position": 293}]}
    percent = ts.atomic_percent([ts.fit(spectra, model=model), pet[1]])
    assert values(percent)["C 1s"] == pytest.approx(71.4, abs=0.3)


@pytest.mark.parametrize(("at", "peaks", "within"), [(403.0, 2, 0.1), (399.0, 1, 2)])
def test_a_measured_element_is_taken_out_of_another_region(pet, at, peaks, within):
    x = np.arange(392, 408, 0.1)
    lines = ((398.5, 5.94), (at, 1.8))  # Mo 3p3/2 and N 1s, of one atom each
    y = 100 + sum(280 * barns * np.exp(-((x - centre) ** 2) / 0.6) for centre, barns in lines)
    nitrogen = ts.Spectra(x, y + np.random.default_rng(0).normal(size=len(x)), "N 1s", metadata=RATE)
    parts = [fitted(region("Mo 3d", 1), 2), fitted(nitrogen, peaks), pet[0]]
    percent = ts.atomic_percent(parts, errors="total")
    value, std = percent["N 1s"]
    assert abs(value - 100 / 12) < within * std and value < 17  # it is 28 with Mo 3p3/2 in it
    assert "The area of N 1s is cleared of Mo 3p3/2." in percent.notes


def test_the_search_and_the_factors_agree_on_half_a_doublet(pet):
    whole, half = (ts.fit(region("Sn 3d", 2, window=window)) for window in ((-6, 14), (-5, 5)))
    assert half.peak_kind.tolist() == [["main"]]
    expected = values(ts.atomic_percent([whole, pet[1]]))
    assert values(ts.atomic_percent([half, pet[1]])) == pytest.approx(expected, abs=0.5)


def test_transmission_time_and_sweeps_divide_the_area(pet):
    table = {"x": [0, 300, 520, 1000], "y": [1, 1, 2, 2]}
    carbon = restated(pet[0], transmission=table, y_unit="counts", dwell_time=0.5, scans=2)
    oxygen = restated(pet[1], transmission=table, y_unit="counts", dwell_time=0.1)
    oxygen = replace(oxygen, coords={"scans": torch.tensor([5.0])})
    assert values(ts.atomic_percent([carbon, oxygen])) == pytest.approx(values(ts.atomic_percent(pet)))


def test_results_on_another_device_with_varying_scans(pet):
    counted = [
        restated(result, y_unit="counts", dwell_time=0.1) for result in (fitted(region("Sn 3d", 2), 2), *pet)
    ]
    counted = [replace(result, coords={"scans": torch.tensor([1.0 + n])}) for n, result in enumerate(counted)]
    expected = ts.atomic_percent(counted).to_frame()
    with stand_in_device() as device:
        moved = [replace(r, fields={k: v.to(device) for k, v in r.fields.items()}) for r in counted]
        percent = ts.atomic_percent(moved, errors="total")
        assert percent["O 1s"].value.device == percent["O 1s"].std.device == device
        np.testing.assert_allclose(percent.to_frame().atomic_percent, expected.atomic_percent)


def test_the_angle_matters_between_unlike_orbitals(pet):
    parts = [fitted(region("Sn 3d", 2), 2), *pet]
    magic, narrow = (ts.atomic_percent(parts, source_angle=angle).to_frame() for angle in (54.74, 45))
    np.testing.assert_allclose(magic.anisotropy, 1, atol=1e-3)
    assert narrow.anisotropy[0] > narrow.anisotropy[1] == narrow.anisotropy[2]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"pass_energy": 20}, {"pass_energy": 50}, r"pass energies differ \(20, 50 eV\)"),
        ({"photon_energy": 400}, {"photon_energy": 650}, "flux is not corrected"),
        ({"photon_energy": None}, {"photon_energy": None}, "Al Kα"),
        ({"y_unit": None}, {"y_unit": None}, "unit is not known"),
        ({"y_unit": "counts"}, {"y_unit": "counts"}, "dwell times are not known"),
        ({"y_unit": "counts", "dwell_time": 1}, {}, "scans of C1s Scan is not known"),
    ],
)
def test_what_cannot_be_corrected_is_warned_of(pet, first, second, message):
    with pytest.warns(UserWarning, match=message):
        ts.atomic_percent([restated(pet[0], **first), restated(pet[1], **second)])


@pytest.mark.filterwarnings("ignore:The photon energies")
def test_each_region_has_its_own_photon_energy(pet):
    frame = ts.atomic_percent(pet, photon_energy={"C1s Scan": 400, "O 1s": 650}).to_frame()
    # At like kinetic energies the escape depths agree, and carbon has the larger cross-section.
    assert frame.escape_depth[0] == pytest.approx(frame.escape_depth[1], rel=0.03)
    assert 1.2 < frame.cross_section[0] / frame.cross_section[1] < 1.5
    with pytest.raises(ts.InputError, match="no cross-section of O 1s"):
        ts.atomic_percent(pet, photon_energy=400)


def test_a_fit_that_missed_its_line_is_warned_of(pet):
    with pytest.warns(UserWarning, match="its 0% may be wrong"):
        assert values(ts.atomic_percent([pet[0], fitted(region("O 1s", 4), peaks=0)]))["O 1s"] == 0


def test_regions_without_a_level_are_refused(pet):
    spectra = ts.Spectra(
        np.arange(900.0, 1100), 5 + 90 * np.exp(-(((np.arange(200) - 99) / 4) ** 2)), axis="shift"
    )
    with pytest.raises(ts.InputError, match="No region has a core level"):
        ts.atomic_percent([fitted(spectra)])
    assert composition_table([fitted(spectra)]).empty and composition_table([pet[0]]).empty
    assert "atomic_percent" in composition_table([]).columns


def test_samples_are_matched_by_label_and_not_by_row():
    carbon = fitted(region("C 1s", [1, 3, 2], labels=["a", "b", "c"]))
    oxygen = fitted(region("O 1s", [1, 3], labels=["b", "a"]))
    table = composition_table([carbon, oxygen]).set_index(["sample", "element"]).atomic_percent
    assert table.to_dict() == pytest.approx(
        {("a", "C"): 25, ("a", "O"): 75, ("b", "C"): 75, ("b", "O"): 25}, abs=0.5
    )


def test_a_depth_profile_takes_from_its_survey_what_has_no_region():
    depth = {"sputter_time": [0.0, 30.0]}
    x = np.arange(0.0, 700)
    lines = sum(
        barns * (AL - at) ** 0.7 * np.exp(-((x - at) ** 2) / 2)
        for at, barns, *_ in list(SCOFIELD.values())[:3]
    )
    y = np.random.default_rng(0).poisson(2000 + 100 * lines)
    survey = ts.identify(ts.Spectra(x, y, "wide", coords={"sputter_time": [30.0]}, metadata=RATE))
    regions = [
        fitted(region(level, atoms, coords=depth)) for level, atoms in (("C 1s", [3, 1]), ("O 1s", [1, 1]))
    ]
    table = composition_table([survey, *regions]).sort_values("sputter_time", kind="stable")
    assert table.sputter_time.tolist() == [0, 0, 30, 30, 30]
    assert table.source.tolist() == ["region"] * 4 + ["survey"] and table.element.iloc[-1] == "N"
    np.testing.assert_allclose(table.atomic_percent, [75, 25, 33.3, 33.3, 33.3], atol=1.5)
    assert (table.atomic_percent_std > 1).all()


def test_a_sample_gets_only_the_notes_that_are_true_of_it():
    oxygen = region("O 1s", [4, 4, 4])
    oxygen.y[1] += 300 * torch.exp(-((oxygen.x - 535) ** 2) / 0.6)
    parts = [fitted(region("C 1s", [10, 10, 10])), fitted(oxygen)]
    notes = composition_table(parts).groupby("spectrum").notes.first()
    assert notes.str.contains("Look at the fit of O 1s").tolist() == [False, True, False]
    assert notes.str.contains("transmission is not known").all()
    assert any("Look at the fit of O 1s" in note for note in ts.atomic_percent(parts).notes)
