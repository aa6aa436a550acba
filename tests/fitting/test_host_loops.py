"""The loops that run between solves, against SciPy, plain formulas and their differentiable forms."""

import numpy as np
import pytest
import torch
from scipy.ndimage import convolve1d

from experiments.banks import X, correlated_noise, known_bank, pseudo_voigt
from torchspec.fitting.errors import moving_weights
from torchspec.fitting.errors.covariance import UNDETERMINED_INFLATION, invert
from torchspec.fitting.plan import Plan
from torchspec.fitting.search.allowance_rounds import begin_allowance
from torchspec.fitting.search.bumps import find_bumps
from torchspec.likelihood import allowance_estimation, estimation
from torchspec.likelihood.gaussian import ORDER, Noise, whitening_taps

seeds = pytest.mark.parametrize("seed", range(3))


def with_gaps(y, seed):
    return np.where(np.random.default_rng(seed).random(y.shape) < 0.05 * seed, np.nan, y)


def chunk_of(y, **keywords):
    return Plan.of(X, y, keywords).chunk(slice(0, len(y)))


@seeds
def test_the_filter_is_the_differentiable_one_with_a_determinant_of_one(seed):
    rng = np.random.default_rng(seed)
    weight = torch.tensor(np.nan_to_num(with_gaps(rng.uniform(0.1, 9, (5, 60)), seed)))
    reflection = torch.tensor(
        rng.uniform(-0.8, 0.8, (5, ORDER)) * (np.arange(ORDER) < rng.integers(7, size=(5, 1)))
    )
    none = torch.zeros(5)
    noise = Noise.estimated(none.long(), weight, reflection, none, none, absolute=True)
    expected, count = whitening_taps(weight, reflection), noise.taps.shape[1]
    torch.testing.assert_close(noise.taps / noise.variance.sqrt()[:, None, None], expected[:, :count])
    assert not expected[:, count:].any()
    np.testing.assert_allclose(noise.taps[:, 0].where(weight > 0, 1.0).log().sum(-1), 0, atol=1e-10)


def test_noise_takes_new_rows_of_any_order_and_leaves_its_copies_alone():
    def noise(size, order):
        none, reflection = torch.zeros(size), 0.3 * (torch.arange(ORDER) < order).repeat(size, 1)
        return Noise.estimated(none.long(), torch.rand(size, 20) + 1, reflection, none, none)

    own = noise(3, 2)
    copy, before = own.select(torch.arange(3)), own.taps.clone()
    own.update(*((torch.tensor([row]), noise(1, order)) for row, order in enumerate((4, 0))))
    assert own.taps.any(-1).sum(-1).tolist() == [5, 1, 3] and torch.equal(copy.taps, before)


@seeds
def test_partial_autocorrelations_are_the_truth_and_the_differentiable_ones(seed):
    samples = torch.tensor(correlated_noise(np.random.default_rng(seed), (3, 4, 1500), [0.9, -0.4]))
    valid = torch.tensor(with_gaps(np.ones((3, 1500)), seed)).isfinite()
    found = estimation.reflections(samples, valid)
    np.testing.assert_allclose(found, np.tile([0.9 / 1.4, -0.4, 0, 0, 0, 0], (3, 1)), atol=0.06)
    torch.testing.assert_close(found, estimation.reflections(samples.requires_grad_(), valid).detach())


@seeds
def test_the_allowance_is_what_the_gradient_takes_it_to_be(seed):
    bank = known_bank(4, seed)
    chunk = chunk_of(
        with_gaps(np.random.default_rng(seed).poisson(bank.clean) * 1.0, seed),
        noise="counts",
        dtype="float64",
    )
    begin_allowance(chunk, "counts")
    curve = (torch.tensor(bank.clean) - chunk.offset[:, None]) / chunk.scale[:, None]
    signal = curve - curve[:, :1]
    found = allowance_estimation.about_fit(chunk, "counts", curve, signal, None)
    torch.testing.assert_close(found.variance, moving_weights.shape_variance(chunk.x, chunk.step, signal))
    torch.testing.assert_close(found.ends, moving_weights.end_levels(chunk.y, chunk.valid_points()))
    level = moving_weights.white_level((chunk.y - curve) * found.noise.weight, found)
    np.testing.assert_allclose(found.level, level, rtol=0.01)
    # The variance of a count is the count.
    variance = chunk.scale[:, None] ** 2 / found.noise_precision()
    np.testing.assert_allclose((variance / torch.tensor(bank.clean)).median(-1).values, 1, atol=0.35)


@seeds
def test_box_means_are_scipys(seed):
    values = with_gaps(np.random.default_rng(seed).random((3, 40)), seed)
    valid, lengths = np.isfinite(values), np.array([1, 7, 51])
    means, counts = allowance_estimation.box_means(torch.tensor(values), torch.tensor(valid), lengths)
    for row, length in enumerate(lengths):
        total, count = (
            convolve1d(v[row], np.ones(length), mode="constant") for v in (np.nan_to_num(values), 1.0 * valid)
        )
        np.testing.assert_allclose([means[row], counts[row]], [total / count.clip(1), count])


@pytest.mark.parametrize("noise", ["uniform", np.linspace(5, 40, len(X))], ids=["uniform", "given"])
def test_the_cost_of_noise_is_that_of_the_true_curve(noise):
    clean, std = known_bank(200).clean, 10.0 if isinstance(noise, str) else noise
    chunk = chunk_of(
        with_gaps(clean + std * np.random.default_rng(0).standard_normal(clean.shape), 1), noise=noise
    )
    true = chunk.noise.cost((torch.tensor(clean) - chunk.offset[:, None]) / chunk.scale[:, None], chunk.y)
    assert np.median(estimation.noise_cost(chunk) / true.numpy()) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("size", [1, 4, 7, 40])
def test_the_inverse_is_numpys_over_the_free_parameters(size):
    rng = np.random.default_rng(size)
    rows = rng.standard_normal((5, size, 3 * size)) * 10.0 ** rng.uniform(-3, 3, (5, size, 1))
    normal, free = rows @ rows.transpose(0, 2, 1), rng.random((5, size)) < 0.8
    inverse, inflation = (values.numpy() for values in invert(torch.tensor(normal), free))
    for row, own in enumerate(free):
        expected = np.zeros((size, size))
        expected[np.ix_(own, own)] = np.linalg.inv(normal[row][np.ix_(own, own)])
        np.testing.assert_allclose(inverse[row], expected, rtol=1e-6)
        np.testing.assert_allclose(inflation[row, own], (expected.diagonal() * normal[row].diagonal())[own])


def test_twins_and_idle_parameters_are_undetermined_and_spoil_no_other():
    rows = torch.tensor([[1.0, 0], [2, 0], [0, 0], [0, 2]], dtype=torch.float64)
    inverse, inflation = invert((rows @ rows.T)[None], np.ones((1, 4), bool))
    assert (inflation[0] > UNDETERMINED_INFLATION).tolist() == [True, True, True, False]
    assert float(inverse[0, 3, 3]) == pytest.approx(0.25)


@seeds
def test_bumps_come_in_order_of_significance(seed):
    x = np.linspace(-1, 1, 300)
    tall, low, hidden = (
        pseudo_voigt(x, *one, 0.0) for one in ((9, -0.5, 0.04), (3, 0.2, 0.15), (50, 0.8, 0.04))
    )
    residual = tall + low + hidden + 0.3 * np.random.default_rng(seed).standard_normal(300)
    given = (torch.tensor(values) for values in (x, residual[None], 1.0 * (x < 0.7)[None], [1.0]))
    height, position, fwhm = find_bumps(*given, 2)[0].T.numpy()
    np.testing.assert_allclose(position, [-0.5, 0.2], atol=0.03)
    # The best box is lower and wider than its line, but within a factor of two.
    np.testing.assert_allclose(np.log2(np.array([height / [9, 3], fwhm / [0.04, 0.15]])), 0, atol=1)
