"""Derived numbers, against the scatter over repeated measurements of one sample."""

import numpy as np
import pytest
import torch

import torchspec as ts
from experiments.banks import pseudo_voigt
from torchspec.fitting.errors.formula import formula_std

REPEATS = 800
PLAIN = {"background": "constant", "noise": "uniform"}
CARBON = {"peak": [{"name": "CC", "position": 286}, {"name": "CO", "position": 287.3}]}
CARBON["peak"].append({"name": "satellite", "group": "CC", "position": 291})


def region(name, lines, seed, size=REPEATS, shift=0.0, **keywords):
    x = np.linspace(lines[0][1] - 5, lines[0][1] + 9, 141)
    clean = sum(pseudo_voigt(x, height, position + shift, 1.2, 0.3) for height, position in lines) + 100
    y = clean + 8 * np.random.default_rng(seed).standard_normal((size, len(x)))
    return ts.Spectra(x, y, name, **keywords)


@pytest.fixture(scope="module")
def carbon():
    return ts.fit(region("C 1s", [(1000, 286), (500, 287.3), (300, 291)], 0), model=CARBON, **PLAIN)


@pytest.fixture(scope="module")
def oxygen():
    return ts.fit(region("O 1s", [(900, 533)], 1), peaks=1, **PLAIN)


def assert_honest(value, std, truth):
    np.testing.assert_allclose(value.mean(0), truth, atol=0.2 * float(std.mean()))
    np.testing.assert_allclose(std.mean(0), value.std(0), rtol=0.1, atol=1e-9)


def test_fractions_and_ratios(carbon):
    assert_honest(*carbon.fractions(), np.array([10, 5, 3]) / 18)
    assert_honest(*carbon.fractions("group"), np.array([13, 5]) / 18)
    assert_honest(*carbon.area_ratio(1, 0), 0.5)
    assert_honest(*carbon.area_ratio("CO", "CC"), 5 / 13)
    assert_honest(*carbon.area_ratio("satellite", [0, "CO"]), 3 / 15)
    table = carbon.peak_table()
    np.testing.assert_array_equal(table["fraction_std"], carbon.fractions().std.flatten())


def test_a_linked_ratio_has_no_error():
    result = ts.fit(region("S 2p", [(900, 162), (450, 163.16)], 0, 2), doublet="S 2p", **PLAIN)
    value, std = result.area_ratio(1, 0)
    assert value.tolist() == pytest.approx([0.5, 0.5]) and std.max() < 1e-6
    assert result.fractions("group").value.tolist() == [[1], [1]]


def test_a_map_with_empty_and_lost_pixels():
    full = region("", [(900, 285), (300, 289)], 0, 4)
    y = full.y.clone()
    y[1], y[2], y[3] = torch.nan, region("", [(0, 285)], 1, 1).y, region("", [(900, 285)], 1, 1).y
    result = ts.fit(full.x, y.reshape(2, 2, -1), **PLAIN)
    nan = np.nan
    expected = [[[0.75, 0.25], [nan, nan]], [[nan, nan], [1, nan]]]
    np.testing.assert_allclose(result.fractions().value, expected, atol=0.01)
    assert result.area_ratio(1, 0).value.isfinite().tolist() == [[True, False], [False, False]]
    both = {"a": result, "b": ts.fit(full.x, full.y.reshape(2, 2, -1), **PLAIN)}
    percent = ts.atomic_percent(both, {"a": 1, "b": 1})
    np.testing.assert_allclose(percent["a"].value, [[50, nan], [0, 300 / 7]], atol=1)
    corrected = ts.charge_correct(both, "a", 284.8)["b"]
    np.testing.assert_allclose(corrected.position[..., 0], [[284.8, nan], [nan, 284.8]], atol=0.02)
    assert len(corrected.to_frame()) == 8


def test_atomic_percent(carbon, oxygen):
    percent = ts.atomic_percent([carbon, oxygen], {"C 1s": 1, "O 1s": 3})
    assert_honest(*percent["O 1s"], 100 * 3 / 21)
    assert_honest(*percent["C 1s"], 100 * 18 / 21)
    some = ts.atomic_percent([carbon, oxygen], {"C 1s": 1, "O 1s": 3}, peaks={"C 1s": "CO"})
    assert_honest(*some["C 1s"], 100 * 5 / 8)


def test_counts_become_rates():
    def fitted(name, **metadata):
        return ts.fit(region(name, [(900, 285)], 0, 1, metadata=metadata), peaks=1, **PLAIN)

    slow, factors = fitted("a", y_unit="counts", dwell_time=0.5, scans=6), {"a": 1, "b": 1}
    for other in (fitted("b", y_unit="counts", dwell_time=1.0), fitted("b", y_unit="counts/s")):
        assert ts.atomic_percent([slow, other], factors)["a"].value == pytest.approx(25)
    with pytest.raises(ts.InputError, match=r"'b'.*how long"):
        ts.atomic_percent([slow, fitted("b")], factors)
    assert ts.atomic_percent([slow, fitted("b")], factors, per_second=False)["a"].value == pytest.approx(50)


def test_charge_correction_carries_the_error(carbon, oxygen):
    before = carbon.position.clone()
    once = ts.charge_correct([carbon, oxygen], "C 1s", 286.1, peak="CO")
    for c, o in (once, ts.charge_correct(ts.charge_correct(once, "O 1s", 530), "C 1s", 286.1, peak=1)):
        assert_honest(c.position, c.position_std, [284.8, 286.1, 289.8])
        assert_honest(o.position, o.position_std, [531.8])
        assert_honest(o.charge_shift, o.charge_shift_std, -1.2)
        torch.testing.assert_close(o.curve(), oxygen.curve())
    assert torch.equal(carbon.position, before)


def test_each_spectrum_has_its_own_shift(tmp_path):
    shift = np.array([[0.0], [1.0], [2.5]])
    carbon, oxygen = (region(n, [(900, p)], 0, 3, shift) for n, p in (("C 1s", 285), ("O 1s", 532)))
    kinetic = ts.Spectra(1486.6 - oxygen.x, oxygen.y, "kinetic", "kinetic")
    results = [ts.fit(spectra, peaks=1, **PLAIN) for spectra in (carbon, oxygen, kinetic)]
    _, corrected, mirrored = ts.charge_correct(results, "C 1s", 284.8)
    torch.testing.assert_close(mirrored.position, 1486.6 - corrected.position)
    corrected.save(tmp_path / "fit.h5")
    loaded = ts.load(tmp_path / "fit.h5")
    assert loaded.to_frame("spectra")["charge_shift"].tolist() == pytest.approx([-0.2, -1.2, -2.7], abs=0.02)
    for row in range(3):
        one = loaded[row]
        torch.testing.assert_close(one.x, oxygen.x + one.charge_shift)
        assert one.x[one.curve().argmax()] == pytest.approx(531.8, abs=0.06)
        again = ts.fit(oxygen[row], model=loaded.to_model(row), max_iterations=0)
        torch.testing.assert_close(again.position[0], results[1].position[row])
    by_first = ts.charge_correct([results[0][0], results[1]], "C 1s", 284.8)[1]
    assert by_first.position[:, 0].tolist() == pytest.approx([531.8, 532.8, 534.3], abs=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c, o: c.area_ratio("satelite", 0), "Did you mean 'satellite'"),
        (lambda c, o: c.area_ratio(3, 0), "no peak 3"),
        (lambda c, o: o.area_ratio("oxide", 0), "by its number"),
        (lambda c, o: c.fractions("groups"), "Did you mean 'group'"),
        (lambda c, o: ts.atomic_percent([c, o], {"C 1s": 1}), "'O 1s' has no sensitivity"),
        (lambda c, o: ts.atomic_percent([c, o], {"C 1s": 1, "O1s": 3}), "Did you mean 'O 1s'"),
        (lambda c, o: ts.atomic_percent([c, o], {"C 1s": 1, "O 1s": 0}), "'O 1s' must be positive"),
        (lambda c, o: ts.atomic_percent([c, o[:2]], {"C 1s": 1, "O 1s": 3}), "2 spectra"),
        (lambda c, o: ts.atomic_percent([c, c], {"C 1s": 1}), "2 results are named"),
        (lambda c, o: ts.charge_correct(c, "C 1s", 284.8), "list of fit results"),
        (lambda c, o: ts.charge_correct([c[:2], o], "C 1s", 284.8), "reference 'C 1s' has 2"),
        (lambda c, o: ts.charge_correct([c, o], "C 1s", np.nan), "reference"),
    ],
)
def test_refusals(carbon, oxygen, call, message):
    with pytest.raises(ts.InputError, match=message):
        call(carbon, oxygen)


def test_the_formula_replaces_the_covariance_where_it_applies(tmp_path):
    pair = region("", [(900, 285), (800, 286.4)], 0, 2)
    plain, result = (ts.fit(pair, peaks=2, errors=errors, **PLAIN) for errors in ("covariance", "formula"))
    expected = formula_std(plain.height, plain.position, plain.fwhm, plain.mixing, plain.noise_std, 0.1)
    for name in ("height", "position", "fwhm", "mixing"):
        std = getattr(result, f"{name}_std")
        torch.testing.assert_close(std, getattr(expected, name))
        torch.testing.assert_close(std, getattr(plain, f"{name}_std"), rtol=0.35, atol=0)
    result.save(tmp_path / "fit.h5")
    assert set(ts.load(tmp_path / "fit.h5").peak_table()["formula_note"]) == {""}


@pytest.mark.parametrize(
    ("lines", "settings", "reason"),
    [
        ([(900, 285), (200, 286.4)], {}, "twofold"),
        ([(900, 285)], {"shape": "voigt"}, "pseudo-Voigt"),
        ([(900, 285)], {"noise": "counts"}, "uniform"),
        ([(900, 285), (675, 288.67)], {"doublet": "Au 4f", "peaks": 1}, "linked"),
        ([(900, 285)], {"model": {"peak": [{"mixing": {"fixed": 0.3}}]}}, "fixed"),
    ],
)
def test_the_formula_says_where_it_does_not_apply(lines, settings, reason):
    spectra, settings = region("", lines, 0, 1), PLAIN | {"peaks": len(lines)} | settings
    plain, result = (ts.fit(spectra, errors=errors, **settings) for errors in ("covariance", "formula"))
    assert all(reason in note for note in result.peak_table()["formula_note"]) and reason in repr(result)
    torch.testing.assert_close(result.position_std, plain.position_std)


def test_spectra_without_peaks():
    result = ts.fit(np.arange(50), np.ones((2, 50)), errors="formula")
    assert result.fractions("group").value.shape == (2, 0) and len(result.to_frame()) == 0
    with pytest.raises(ts.InputError, match="no peak"):
        ts.charge_correct({"a": result}, "a", 284.8)
