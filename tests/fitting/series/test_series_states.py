import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import voigt_profile

import torchspec as ts
from experiments import few_counts
from experiments.series import X, depth_profile, flake_map, simulate
from torchspec.cli import main
from torchspec.fitting.series import Components, choosing, find_components

STORED = Path(__file__).parents[2] / "io" / "stored"
LINES = np.array([84.0, 87.67])
ENERGY, SHIFT = np.linspace(80, 92, 121), np.linspace(0, 0.8, 12)[:, None]


def gold():
    """A drifting doublet at high counts, in a shape that the model lacks."""
    peaks = sum(
        area * voigt_profile(ENERGY - place - SHIFT, 0.3, 0.15) for area, place in ((1, 84.0), (0.75, 87.67))
    )
    return np.random.default_rng(0).poisson(3e5 * (0.05 + peaks + 0.003 * peaks.cumsum(-1)))


def test_an_error_of_shape_does_not_add_up_to_a_line():
    result = ts.fit(ENERGY, gold(), series=True)
    assert result.group.tolist() == [[0, 0]] * 12 and list(result.peak_kind[0]) == ["main", "partner"]
    assert set(result.level) == {"Au 4f"} and set(result.level_source) == {"data"}
    assert (result.status == 0).all() and (result.area_std_total > 2 * result.area_std).all()
    np.testing.assert_allclose(result.position, SHIFT + LINES, atol=0.02)
    assert ((result.area[:, 0] - 3e5).abs() < 3 * result.area_std_total[:, 0]).all()


def test_stored_components_keep_their_level():
    stored = (STORED / "components_v2.json").read_text()
    result = ts.fit(ENERGY[5:], gold()[:3, 5:], series=Components.from_json(stored))
    assert set(result.level) == {"Au 4f"}
    np.testing.assert_allclose(result.position, SHIFT[:3] + LINES, atol=0.02)
    with pytest.raises(ts.InputError, match="components are of Au 4f"):
        ts.fit(ENERGY, gold(), series=Components.from_json(stored), level="Pt 4f")


def test_components_of_the_first_format_still_fit():
    truth = simulate("drift", size=6)
    result = ts.fit(X, truth.y, series=Components.from_json((STORED / "components_v1.json").read_text()))
    np.testing.assert_allclose(result.position, truth.position, atol=0.06)


def test_a_smooth_depth_profile_shows_no_transition():
    spectra, share = depth_profile(4, size=16)
    error = ts.fit(spectra, series=True).fractions().value.numpy() - share
    assert np.abs(error).max() < 0.1 and np.abs(np.diff(error, axis=0)).max() < 0.05


def test_a_flake_s_bands_are_absent_from_its_substrate():
    spectra, on_flake = flake_map(1, side=9, points=300)
    present = ts.fit(spectra, series=True).present.numpy()
    assert present.shape[1] == 2 and present[on_flake].all() and present[~on_flake].mean() < 0.02


def test_frames_of_few_counts_find_their_one_line():
    result = ts.fit(few_counts.X, few_counts.frames(0.3, 150), series=True)
    bias, covered = few_counts.bias_and_coverage(result, 0.3)
    assert result.area.shape[1] == 1 and abs(bias) < 0.1 and covered > 0.9


def test_the_command_finds_the_components_that_python_does(tmp_path, monkeypatch):
    monkeypatch.setattr(choosing, "WHOLE_VALUES", 100)  # so that the command reads only an excerpt
    np.savez(tmp_path / "gold.npz", x=ENERGY, y=gold()[:7])
    main(["fit", str(tmp_path / "gold.npz"), "--series", "--chunk-size", "4", "-o", str(tmp_path / "out")])
    found = ts.load(next((tmp_path / "out").glob("*.h5")))
    found = (found[0] if isinstance(found, list) else found).metadata["components"]
    wanted = json.loads(json.dumps(find_components(ts.read(tmp_path / "gold.npz")[0]).to_json()))
    assert found["parameters"] == wanted["parameters"]
    np.testing.assert_allclose(found["values"], wanted["values"], rtol=1e-4, atol=1e-4)


def test_a_measured_doublet_is_two_lines_through_its_jumps(data):
    frames = np.load(data.parent / "measured" / "series" / "au4f_time_resolved.npz")
    result = ts.fit(frames["x"], frames["y"][14:34], series=True)
    assert (result.n_peaks == 2).all() and result.present.all()
    assert (result.status == 0).double().mean() >= 0.8
