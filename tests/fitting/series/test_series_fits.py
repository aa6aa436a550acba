import json

import numpy as np
import pytest
import torch

import torchspec as ts
from experiments import banks
from experiments import series as experiment
from experiments.series import X, mislabelled, pulls, simulate
from torchspec.fitting.search import thresholds
from torchspec.fitting.series import Components, find_components

PLAIN = banks.PAPER_MODEL


@pytest.mark.parametrize("scene", ["mover", "drifting_conversion", "overlap", "weak", "flash"])
def test_every_line_keeps_its_column(scene):
    truth = simulate(scene, 20.0, seed=5, size=24)
    result = ts.fit(X, truth.y, series=True, **PLAIN)
    assert (result.n_peaks == truth.height.shape[1]).all()
    assert not mislabelled(result, truth).any()
    assert (result.status == 0).double().mean() > 0.9
    errors = pulls(result, truth, "area")
    assert len(errors) == truth.area.size and 0.5 < np.sqrt(np.mean(errors**2)) < 1.4


@pytest.fixture(scope="module")
def conversion():
    truth = simulate("conversion", 12.0, seed=1, size=20)
    return truth, find_components(X, truth.y, shared="mixing")


def test_a_vanished_line_keeps_an_area_with_an_error_bar(conversion, tmp_path):
    truth, components = conversion
    result, gone = ts.fit(X, truth.y, series=components), torch.tensor(truth.height == 0)
    assert (result.status == 0).all() and set(result.background_model) == {"shirley"}
    assert not result.present[gone].any() and result.present[torch.tensor(truth.height > 60)].all()
    assert (result.area[gone] < 3.5 * result.area_std[gone]).all() and (result.area_std[gone] < 15).all()
    assert result.position_std[gone].isnan().all() and result.fwhm_std[gone].isnan().all()
    np.testing.assert_allclose(result.position[gone], truth.position[gone], atol=0.03)
    np.testing.assert_array_equal(result.peak_table()["present"], result.present.flatten())
    result.save(tmp_path / "series.h5")
    assert torch.equal(ts.load(tmp_path / "series.h5").present, result.present)


def test_stored_components_give_each_spectrum_one_answer_in_any_company(conversion):
    truth, components = conversion
    y = truth.y.copy()
    y[3], y[4], y[9, 20] = np.nan, 7.0, 1e5
    whole = ts.fit(X, y, series=components, shared="mixing")
    assert whole.status[[3, 4, 9]].tolist() == [ts.Status.NO_DATA, ts.Status.FLAT, ts.Status.SPIKES_MASKED]
    stored = Components.from_json(json.dumps(components.to_json()))
    for rows in ([17], [3, 4], [9, 0, 4, 12]):
        part = ts.fit(X, y[rows], series=stored)
        assert part.fields.keys() == whole.fields.keys()
        for name in (
            "area",
            "area_std",
            "position",
            "fwhm_std",
            "present",
            "status",
            "area_covariance",
            "peak_parameters",
        ):
            np.testing.assert_allclose(
                part.fields[name], whole.fields[name][rows], rtol=1e-4, atol=1e-3, err_msg=name
            )


def test_components_follow_a_shift_and_a_grid_that_they_never_met(conversion):
    truth, components = conversion
    result = ts.fit(X[10:] + 2.5, truth.y[8:12, 10:], series=components)
    np.testing.assert_allclose(result.position, truth.position[8:12] + 2.5, atol=0.06)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"peaks": 2}, "other peaks"),
        ({"shape": "gaussian"}, "other peaks"),
        ({"background": "linear"}, "background"),
        ({"axis": "kinetic"}, "kind of axis"),
        ({"shared": "fwhm"}, "share 0.mixing"),
    ],
)
def test_components_refuse_other_settings(conversion, keywords, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fit(X, conversion[0].y, series=conversion[1], **keywords)


def test_damaged_components_are_refused(conversion):
    table = conversion[1].to_json()
    for damaged in ("[", {}, table | {"values": [1.0]}, table | {"format_version": 99}):
        with pytest.raises(ts.InputError, match="components"):
            Components.from_json(damaged)


def test_bad_frames_do_not_disturb_the_others():
    truth = simulate("jumps", 10.0, size=8)
    clean = ts.fit(X, truth.y, series=True, background="shirley")
    y = np.vstack([np.zeros_like(X), truth.y, X * np.nan])
    y[3, 5] = 1e6
    result = ts.fit(X, y, series=True, background="shirley")
    assert result.n_peaks.tolist() == [0, *[2] * 8, 0]
    assert ((result.area[1:-1] - clean.area).abs() < 0.3 * clean.area_std).all()


def test_a_line_in_a_spectrum_outside_the_sample_is_found(monkeypatch):
    monkeypatch.setattr(thresholds, "MOST_SAMPLED", 4)
    truth = simulate("flash", 10.0, size=30)
    result = ts.fit(X, truth.y, series=True, **PLAIN)
    assert result.present[:, 1].nonzero().tolist() == [[10]]


def test_lines_that_cross_keep_their_labels_and_are_flagged_where_they_meet():
    moving = np.linspace(284, 291, 15)
    peaks = banks.pseudo_voigt(X, 900, moving[:, None], 1, 0.3) + banks.pseudo_voigt(X, 400, 288.1, 1.3, 0.3)
    y = peaks + 10 * np.random.default_rng(1).standard_normal(peaks.shape)
    result = ts.fit(X, y, series=True, background="constant", noise="uniform")
    good = (result.status == 0).numpy()
    assert result.status[8] == ts.Status.UNDETERMINED and good.sum() >= 10
    np.testing.assert_allclose(result.position[good, 0], moving[good], atol=0.03)
    np.testing.assert_allclose(result.position[good, 1], 288.1, atol=0.05)


def test_doublets_on_a_kinetic_axis():
    rng = np.random.default_rng(2)
    main = 287 + rng.uniform(-2, 2, (8, 1))
    peaks = banks.pseudo_voigt(X, 900, main, 0.9, 0.3) + banks.pseudo_voigt(X, 450, main + 1.16, 0.9, 0.3)
    y = banks.on_shirley(X, peaks, 200, 50) + 10 * rng.standard_normal(peaks.shape)
    result = ts.fit(1000 - X, y, series=True, axis="kinetic", doublet="S 2p", shared="fwhm", **PLAIN)
    np.testing.assert_allclose(1000 - result.position, main + np.array([0, 1.16]), atol=0.02)


def test_nothing_but_noise_has_no_components():
    y = 100 + np.random.default_rng(0).standard_normal((2, 6, len(X)))
    result = ts.fit(X, y, series=True, shared="fwhm")
    assert result.present.shape == (2, 6, 0) and (result.status == 0).all()
    assert (ts.fit(X, 0 * y, series=True).status == ts.Status.FLAT).all()


def test_the_areas_carry_the_gradient_of_the_data(conversion):
    y = torch.tensor(conversion[0].y[9:11], requires_grad=True)
    result = ts.fit(X, y, series=conversion[1], noise="uniform")
    result.area[0, 0].backward()
    # An area is in proportion to its spectrum.
    assert float((y.grad * y.detach()).sum()) == pytest.approx(result.area[0, 0].item(), rel=0.01)


def test_the_als_doublet_is_followed_through_its_jumps(data):
    frames = np.load(data / "series" / "als_time_resolved.npy")[::20]
    result = ts.fit(np.arange(frames.shape[1]), frames, series=True)
    assert (result.n_peaks == 2).all()
    assert abs(result.position.diff().mean() - 230) < 5
    assert result.position[:, 1].min() < 580 and result.position[:, 1].max() > 700


def test_oxide_grows_on_gallium_nitride(data):
    scans = [ts.read(path)[0] for path in sorted((data / "series" / "GaN_O1s").iterdir())]
    result = ts.fit(scans, series=True, axis="kinetic")
    assert 2 <= result.n_peaks[0] <= 3 and result.n_points[2] == 102
    share = result.area[:, 0] / result.area.sum(-1)
    assert share[-1] > share[1] + 0.2


def test_the_experiment_runs(capsys):
    experiment.main(["--quick"])
    assert "1/1" in capsys.readouterr().out
