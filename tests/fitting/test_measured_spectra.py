import numpy as np
import pytest

import torchspec as ts
from experiments.banks import PAPER_MODEL
from experiments.bic_fitting import reference_spectra


def test_the_bic_is_no_worse_than_the_authors_programs(data):
    for spectrum, window, points, theirs in reference_spectra(data).values():
        result = ts.fit(spectrum, window=window, **PAPER_MODEL)
        assert len(result.x) == points
        assert result.bic <= theirs + 1


@pytest.mark.parametrize("window", [None, (280.69, 296.81)])
def test_pet_has_its_three_states_and_nothing_at_the_edges(data, window):
    result = ts.fit(ts.read(data / "xps_text/PET_C1s.csv")[0], window=window)[0]
    tallest = result.height.argsort(descending=True)[:3].sort().values
    assert result.position[tallest].tolist() == pytest.approx([284.61, 286.16, 288.57], abs=0.15)
    assert result.area[tallest].sum() > 0.8 * result.area.sum()
    assert (result.position - result.fwhm / 2).min() > result.x.min()
    assert (result.position + result.fwhm / 2).max() < result.x.max()


def test_counting_noise_does_not_split_the_oxygen_line(data):
    result = ts.fit(ts.read(data / "vamas/kratos_ARXPS_map.vms")[0][0])[0]
    assert 1 <= result.n_peaks <= 2
    assert "counts" in result.noise_model


def test_camera_frames_show_one_doublet(data):
    frames = np.load(data / "series/als_time_resolved.npy")[3::15]
    result = ts.fit(np.arange(frames.shape[1]), frames)
    two = result.n_peaks == 2
    assert two.sum() >= 18
    assert result.position[two, :2].diff().median() == pytest.approx(230, abs=5)


def test_polystyrene_keeps_its_bands(data):
    result = ts.fit(ts.read(data / "raman/horiba_polystyrene.txt")[0], window=(550, 1700))[0]
    for band in (620.9, 1001.4, 1031.8, 1602.3):
        assert (result.position - band).abs().min() < 3
    assert result.position[result.height.argmax()] == pytest.approx(1001.4, abs=2)
