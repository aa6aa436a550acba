import numpy as np
import pytest
from scipy.special import voigt_profile

import torchspec as ts

X = np.linspace(452, 470, 121)


def titanium(seed):
    """One state of Ti 2p at high counts, in a shape that the model lacks, with a broad partner."""
    peaks = voigt_profile(X - 458.6, 0.4, 0.15) + 0.5 * voigt_profile(X - 464.3, 0.5, 0.45)
    return np.random.default_rng(seed).poisson(3e5 * (0.1 + peaks + 0.004 * peaks.cumsum()))


def test_an_error_of_shape_buys_peaks_but_no_states(tmp_path):
    y = np.stack([titanium(0), np.nan * X])
    posterior = ts.sample(X, y, level="Ti 2p", peaks=range(1, 3), sweeps=900, replicas=24)
    assert posterior.n_peaks.tolist() == [2, 0] and posterior.peak_probability[0, 0] > 0.9
    assert "residual_structure" not in posterior.flags[0]
    np.testing.assert_allclose(posterior.position[0], [458.6, 464.3], atol=0.05)
    assert float(posterior.area[0, 1] / posterior.area[0, 0]) == pytest.approx(0.5, abs=0.06)
    assert float(posterior.noise_std[0]) == pytest.approx(np.sqrt(y[0].mean()), rel=0.4)
    posterior.save(tmp_path / "states.h5")
    stored = ts.load(tmp_path / "states.h5")
    assert list(stored.level) == ["Ti 2p", ""] and stored.peak_table()["group"].tolist() == [0, 0]
    assert ts.sample(X, y[0], peaks=range(2, 4), sweeps=600, replicas=24).n_peaks == 3


def test_two_states_are_counted_on_a_kinetic_axis():
    x = np.linspace(158, 172, 113)
    peaks = sum(
        area * (voigt_profile(x - place, 0.35, 0.1) + 0.5 * voigt_profile(x - place - 1.18, 0.35, 0.1))
        for area, place in ((1.0, 161.8), (0.4, 168.0))
    )
    y = np.random.default_rng(1).poisson(2e4 * (0.2 + peaks))
    spectra = ts.Spectra(1486.6 - x, y, "S 2p", "kinetic", metadata={"photon_energy": 1486.6})
    posterior = ts.sample(spectra, level="auto", peaks=range(1, 4), sweeps=900, replicas=24)
    assert posterior.level == "S 2p" and posterior.group.tolist() == [[0, 0, 1, 1]]
    np.testing.assert_allclose(1486.6 - posterior.position[0], [168.0, 169.18, 161.8, 162.98], atol=0.05)


def test_a_wrong_level_is_explained():
    with pytest.raises(ts.InputError, match="core level"):
        ts.sample(X, titanium(0), level="Tx 2p")
