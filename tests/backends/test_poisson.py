"""The Poisson likelihood of the back ends, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

from torchspec import nn
from torchspec.backends.cpu.backend import CpuBackend
from torchspec.backends.problems import Attempts, Problems
from torchspec.backends.solver import Solver
from torchspec.backends.tensor import TensorBackend
from torchspec.likelihood.poisson import LEAST_COUNT, Counts
from torchspec.optim import Limits

MODEL = nn.SpectrumModel([nn.Gaussian()], nn.Constant())
X = torch.linspace(-1, 1, 201, dtype=torch.float64)
both_back_ends = pytest.mark.parametrize("backend", [CpuBackend, TensorBackend], ids=lambda kind: kind.name)


def draw(top, count, background=0.1):
    """Counts; the same scaled and offset, with their description; and attempts from near the truth."""
    truth = torch.tensor([1.0, 0.1, 0.4, background], dtype=torch.float64)
    raw = torch.from_numpy(np.random.default_rng(3).poisson(top * MODEL(X, truth), (count, len(X)))).double()
    counts = Counts(torch.full_like(raw, -0.25), torch.full((count,), 1 / top, dtype=torch.float64))
    rows = ([0.8, 0.0, 0.5, -0.1], [0.0, -1.0, 0.05, -9.0], [9.0, 1.0, 2.0, 9.0])
    start, lower, upper = (raw.new_tensor(row).repeat(count, 1) for row in rows)
    return raw, raw / top - 0.25, counts, Attempts(torch.arange(count), start, lower, upper)


def single(attempts):
    return Attempts(attempts.rows, attempts.start.float(), attempts.lower.float(), attempts.upper.float())


@pytest.mark.parametrize("seen", [-0.5, 0.0, 0.004, 1.0, 1000.0])
def test_the_cost_is_the_integral_of_the_weighted_residual(seen):
    curves = torch.tensor([[-2.0, 0.0, 0.005, 0.3, 0.9, 1.0, 1.5, 1001.0]]).double().requires_grad_()
    counts, y = Counts(torch.zeros_like(curves), curves.new_ones(1)), torch.full_like(curves, seen)
    expected = [
        2 * integrate.quad(lambda t: (t - seen) / max(t, LEAST_COUNT), seen, end, points=[LEAST_COUNT, 1])[0]
        for end in curves[0].tolist()
    ]
    squares = counts.residual(curves, y).square()
    np.testing.assert_allclose(squares[0].detach(), expected, rtol=1e-7)
    (slope,) = torch.autograd.grad(squares.sum(), curves)
    torch.testing.assert_close(slope, 2 * (curves - y) * counts.weight(curves).square())


@both_back_ends
@pytest.mark.parametrize("top", [2.0, 1e5])
def test_a_fit_is_the_maximum_of_the_likelihood(backend, top):
    raw, y, counts, attempts = draw(top, 1)
    kept = torch.arange(len(X)) % 9 != 0
    taps = kept.double()[None, None]
    found = Solver(X, backend).solve(MODEL, y, taps, attempts, Limits(200, 1e-14), True, counts)

    def deviance(values):
        expected = (MODEL(X, torch.as_tensor(values)) + 0.25) * top
        return 2 * (stats.poisson.logpmf(raw[0], raw[0]) - stats.poisson.logpmf(raw[0], expected))[kept].sum()

    best = optimize.minimize(deviance, [1, 0.1, 0.4, -0.15], method="Nelder-Mead", options={"xatol": 1e-6})
    np.testing.assert_allclose(found.parameters[0], best.x, atol=1e-5)
    empty = (raw[0, kept] == 0).sum()
    np.testing.assert_allclose(found.cost / counts.size, best.fun - LEAST_COUNT * float(empty), rtol=1e-6)
    slopes = MODEL.jacobian(X, found.parameters[0])[:, kept] * top
    information = slopes / ((found.curve[0, kept] + 0.25) * top) @ slopes.T
    np.testing.assert_allclose(
        found.normal[0] / counts.size, information, atol=1e-7 * float(information.max())
    )
    rough = Solver(X, backend).solve(
        MODEL, y.float(), taps.float(), single(attempts), Limits(), counts=counts
    )
    assert rough.converged.all()
    np.testing.assert_allclose(rough.cost, found.cost, rtol=1e-4)


@both_back_ends
@pytest.mark.parametrize("background", [0.0, 0.1])
def test_few_counts_converge_without_bias_from_a_curve_below_zero(backend, background):
    _, y, counts, attempts = draw(0.5, 200, background)
    attempts.start[:, 3] = -0.4
    found = Solver(X, backend).solve(MODEL, y.float(), None, single(attempts), Limits(), counts=counts)
    assert found.converged.float().mean() > 0.98
    assert abs((found.parameters[:, 0] * found.parameters[:, 2]).mean() / 0.4 - 1) < 0.05


@both_back_ends
def test_gaussian_spectra_among_counts_keep_their_answers(backend):
    _, y, counts, attempts = draw(3.0, 4)
    taps = torch.zeros(4, 7, len(X), dtype=torch.float64)
    taps[:, 0], taps[1::2, 1, 1:] = 1.0, -0.3
    solver, arguments = Solver(X, backend), (MODEL, y, taps, attempts, Limits())
    mixed = solver.solve(*arguments, counts=counts._replace(size=counts.size * torch.tensor([1, 0, 1, 0])))
    torch.testing.assert_close(mixed.cost[1::2], solver.solve(*arguments).cost[1::2])
    alone = solver.solve(MODEL, y, None, attempts, Limits(), counts=counts)
    torch.testing.assert_close(mixed.cost[::2], alone.cost[::2])


def test_a_lower_zero_adds_variance():
    _, y, counts, attempts = draw(1000.0, 1)
    extra, values = 1e3, attempts.start
    lowered = Problems(MODEL, X, y, None, counts=counts._replace(zero=counts.zero - extra / counts.size))
    plain = Problems(MODEL, X, y, None).normal_equations(values)[0] / extra
    torch.testing.assert_close(lowered.normal_equations(values)[0] / counts.size, plain, rtol=1e-5, atol=0)
