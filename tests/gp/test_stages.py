"""Each stage's algebra against a dense GPyTorch model, simulation or a closed form."""

import math
from types import SimpleNamespace

import gpytorch
import numpy as np
import pytest
import torch

from torchspec.gp import bands, calibrated, pipeline, published, stage_one
from torchspec.gp.inference import Random
from torchspec.gp.kernels import Correlation
from torchspec.gp.transform import Transform, lost_wings, recentring
from torchspec.gp.window import Survey

CPU = torch.device("cpu")
KERNELS = ["rbf", "matern"]


def double(values):
    return torch.tensor(values, dtype=torch.float64)


class Dense(gpytorch.models.ExactGP):
    """A plain GPyTorch model with a mean of zero."""

    def __init__(self, x, y, kernel, signal, length, noise):
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive())
        super().__init__(x, y, likelihood)
        base = gpytorch.kernels.RBFKernel() if kernel == "rbf" else gpytorch.kernels.MaternKernel(2.5)
        self.kernel = gpytorch.kernels.ScaleKernel(base)
        self.double().requires_grad_(False).eval()
        self.kernel.outputscale, base.lengthscale, likelihood.noise = signal**2, length, noise**2

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    def log_likelihood(self):
        return self.likelihood(self.forward(*self.train_inputs)).log_prob(self.train_targets)


@pytest.mark.filterwarnings("ignore:The input matches the stored training data")
@pytest.mark.parametrize("kernel", KERNELS)
def test_stage_one_is_the_exact_process_on_an_uneven_grid(kernel):
    random = Random(0, CPU)
    x = (2 * random.uniform(40) - 1).sort().values
    y = 1 / (1 + 25 * x**2) + 0.05 * random.normal(40)
    process = stage_one.SpectrumProcess(x, y[None], double([0.0]), Correlation(kernel, CPU))
    theta = double([0.2, -1.0, process.shortest + 12 * stage_one._RUNG, -3.0])
    dense = Dense(x, y - 0.2, kernel, *theta[1:].exp())
    assert process.log_likelihood(theta[None, None]).item() == pytest.approx(dense.log_likelihood().item())

    expected = dense.likelihood(dense(x))
    mean = process.predict(theta[None, None])[0, 0]
    torch.testing.assert_close(mean, expected.mean + 0.2)
    root = process.predict(theta.expand(1, 40, 4), torch.eye(40, dtype=torch.float64))[0] - mean
    torch.testing.assert_close(root.T @ root, expected.covariance_matrix)


@pytest.mark.parametrize("power", [1, 1.2])
def test_stage_one_in_pieces_finds_the_noise_and_the_curve(power, monkeypatch):
    monkeypatch.setattr(stage_one, "_SEGMENT", 70)
    x = 2 * torch.linspace(0, 1, 200, dtype=torch.float64) ** power - 1
    truth, random = 1 / (1 + 25 * x**2), Random(0, CPU)
    y = truth + 0.02 * random.normal(1, 200)
    process = stage_one.SpectrumProcess(x, y, double([0.0]), Correlation("rbf", CPU))
    smooth = process.smooth(process.mode(random))
    assert smooth.noise.item() == pytest.approx(0.02, rel=0.15)
    assert (smooth.curve - truth).std() < 0.01


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_reduced_stage_two_equals_the_dense_one(kernel):
    frequency = torch.arange(30, dtype=torch.float64)
    magnitudes = (-0.3 * frequency).exp() + 0.02 * Random(0, CPU).normal(7, 30)
    theta = double([0.9, -0.25, -2.5, 0.8, -3.8])
    process = published.MagnitudeProcess(magnitudes[None], Correlation(kernel, CPU))
    residual = magnitudes - 0.9 * (-0.25 * frequency).exp()
    dense = Dense(frequency.repeat(7), residual.flatten(), kernel, *theta[2:].exp())
    assert process.log_likelihood(theta[None, None]).item() == pytest.approx(dense.log_likelihood().item())

    mean, covariance = process.predict(theta[None, None], double([0.0, 2.5]))
    for index, at in enumerate([0.0, 2.5]):
        close = at + double([-1e-3, 0, 1e-3])
        expected, stencil = dense(close), double([[0, 1, 0], [-500, 0, 500]])
        torch.testing.assert_close(
            mean[0, 0, index], stencil @ (expected.mean + 0.9 * (-0.25 * close).exp()), rtol=1e-4, atol=0
        )
        torch.testing.assert_close(
            covariance[0, 0, index], stencil @ expected.covariance_matrix @ stencil.T, rtol=1e-3, atol=1e-8
        )


def test_the_bins_are_those_of_the_fft():
    y = Random(0, CPU).normal(50)
    bins = Transform(torch.linspace(-1, 1, 50, dtype=torch.float64)).on_points(10) @ y
    np.testing.assert_allclose(bins.view(2, 10).norm(dim=0), abs(np.fft.fft(y.numpy())[:10]) / 50)


@pytest.mark.parametrize(("power", "tolerance"), [(1, 1e-6), (1.3, 1e-3)])
def test_restoring_the_wings_gives_a_lorentzians_transform(power, tolerance):
    transform = Transform(torch.linspace(0, 1, 400, dtype=torch.float64) ** power)
    centre, gamma = double([0.1]), 0.03
    y = gamma / math.pi / ((transform.points - centre) ** 2 + gamma**2)
    offset = transform.grid - centre
    wings = sum((-1) ** n * gamma ** (2 * n + 1) * lost_wings(offset, 2 * n + 2) for n in range(3)) / math.pi
    seen = transform.on_points(8) @ y
    expected = torch.cat([(-2 * math.pi * gamma * torch.arange(8.0)).exp(), torch.zeros(8)]).double()
    turn = recentring(centre, 8)[0]
    assert (turn @ seen - expected).abs().max() > 0.03
    assert (turn @ (seen + transform.on_grid(8) @ wings) - expected).abs().max() < tolerance


def test_the_band_kernel_is_the_moment_of_random_voigt_bands():
    rng, count, frequency = np.random.default_rng(0), 200_000, np.arange(5.0)
    place = rng.normal(0, 0.05, (count, 1))
    gamma = rng.gamma(bands._LORENTZ_SHAPE, 0.03 / bands._LORENTZ_SHAPE, (count, 1))
    variance = rng.gamma(bands._GAUSS_SHAPE, 0.04**2 / bands._GAUSS_SHAPE, (count, 1))
    band = np.exp(-2 * np.pi * (1j * place + gamma) * frequency - 2 * np.pi**2 * variance * frequency**2)
    slope, share = -2 * np.pi * gamma, bands._RANDOM_SHARE

    prior = bands.Bands(*double([0.05, 0.03, 0.04, 0.1]).view(4, 1, 1, 1), Correlation("rbf", CPU))
    at = double(frequency)
    pairs = [
        *zip(
            prior.covariance(bands.Pairs(at[:, None], at)),
            (band.real.T @ band.real, band.imag.T @ band.imag),
            strict=True,
        ),
        *zip(prior.with_slope(at), (slope.T @ band.real, slope.T @ slope), strict=True),
    ]
    for ours, simulated in pairs:
        np.testing.assert_allclose(ours.squeeze() / share, simulated.squeeze() / count, rtol=0.02, atol=1e-5)
    np.testing.assert_allclose(
        prior.means(at)[0][0, 0, 0] / math.sqrt(1 - share), band.real.mean(0), rtol=0.02
    )


def test_the_slope_at_zero_is_the_limit_of_the_plotted_one():
    transform = Transform(torch.linspace(-1, 1, 100, dtype=torch.float64))
    y = 1 / (1 + (transform.points / 0.05) ** 2) + 0.02 * Random(0, CPU).normal(1, 100)
    survey = Survey(*double([0, 0, 0.15, 0.01, 0.04, 0.02, 0])[:, None])
    process = calibrated.WindowedProcess(y, transform, survey, 12, 2, Correlation("rbf", CPU))
    theta = double([[[0.5, 1.0, 0.3, 0.1]]])
    for exact, plotted in zip(process.at_zero(theta), process.along(theta, double([0.0])), strict=True):
        torch.testing.assert_close(exact, plotted, rtol=0.01, atol=0)


def test_negative_draws():
    draws = double([[-1, 2, -3, 4], [-1, -2, -3, -4]])
    assert published.without_negatives(draws)[0].tolist() == [2, 2, 4, 4]
    assert published.without_negatives(draws)[1].isnan().all()
    assert calibrated.from_zero_up(double([[-1, 2, 3], [-3, -2, 1]])).tolist() == [[0, 2, 3], [0, 0, 3]]


def test_a_cuda_device_takes_as_many_spectra_as_its_memory_holds(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(total_memory=24e9))
    on_cpu, on_gpu = (pipeline._at_once(32_768, 8_000, torch.device(name)) for name in ("cpu", "cuda"))
    assert on_cpu == 32_768 and 20 * on_cpu < on_gpu < 12e9 / 8_000
