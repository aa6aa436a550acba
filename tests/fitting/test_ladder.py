import numpy as np
import torch
from scipy import signal

from torchspec.fitting.search.smoothed_starts import PASSES, smoothed_ever_more, smoothed_starts

X = torch.linspace(275, 300, 251, dtype=torch.float64)
TRUTH = torch.tensor([[800.0, 284.03, 1.6], [500.0, 289.0, 2.0]], dtype=torch.float64)


def spectra(noise, count=1):
    z = (X - TRUTH[:, 1:2]) / TRUTH[:, 2:] * 2 * np.log(2) ** 0.5
    areas = TRUTH[:, :1] * TRUTH[:, 2:]
    step = (areas * (1 + z.erf()) / 2).sum(0) / areas.sum()
    clean = (TRUTH[:, :1] * torch.exp(-z * z)).sum(0) + 400 + 100 * step
    return clean + noise * torch.from_numpy(np.random.default_rng(0).normal(size=(count, 251)))


def test_ladder_equals_2880_passes_one_after_another():
    y = spectra(20)
    ladder, smooth, expected = smoothed_ever_more(y)[0], y[0].numpy(), []
    weights = [signal.savgol_coeffs(window, 2) for window in range(5, 16, 2)]
    for done in range(2880):
        kernel = weights[done // 480]
        smooth = np.convolve(np.pad(smooth, len(kernel) // 2, "reflect"), kernel, "valid")
        if done + 1 in PASSES:
            expected.append(smooth)
    assert len(expected) == 155
    np.testing.assert_allclose(ladder, expected, atol=1e-6)


def test_clean_gaussians_are_read_off():
    peaks, counts, ends = smoothed_starts(X, spectra(0), max_peaks=2)
    assert (counts == 2).all()
    assert ((peaks[0, 0] - TRUTH).abs() < torch.tensor([5, 0.01, 0.1])).all()
    np.testing.assert_allclose(ends[0, 0], [400, 500], atol=0.01)


def test_smoothing_thins_the_starts_and_batches_agree():
    y = spectra(20, 10).float()
    peaks, counts, _ = smoothed_starts(X, y)
    assert peaks.dtype == torch.float32 and (counts[:, 0] > 3 * counts[:, -1]).all()
    assert torch.equal(peaks[..., 1].isfinite(), torch.arange(peaks.shape[2]) < counts[..., None])
    alone = smoothed_starts(X, y[9:])[0]
    torch.testing.assert_close(alone[0], peaks[9, :, : alone.shape[2]], equal_nan=True)


def test_a_flat_spectrum_has_no_peaks():
    assert not smoothed_starts(X, torch.full((1, 251), 3.0))[1].any()
