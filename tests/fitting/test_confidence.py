import math

import pytest
import torch

from torchspec import InputError
from torchspec.fitting.errors import formula
from torchspec.fitting.errors.formula import (
    Caveat,
    expected_errors,
    formula_std,
    required_snr,
    smallest_separation,
)
from torchspec.results.caveats import reasons

NAN = math.nan


def laplace(apart, step):
    """The errors at unit noise of the paper's pair (height 1, half width 0.1), from the Fisher matrix."""
    x = torch.arange(0, 3 + step / 2, step, dtype=torch.float64)

    def curve(values):
        height, position, fwhm, mixing = values.view(2, 4, 1).unbind(1)
        square = (2 * (x - position) / fwhm) ** 2
        return (height * (mixing / (1 + square) + (1 - mixing) * 2**-square)).sum(0)

    truth = x.new_tensor([1, 1.5 - apart / 20, 0.2, 0.5, 1, 1.5 + apart / 20, 0.2, 0.5])
    steps = 1e-6 * torch.eye(8, dtype=x.dtype)
    jacobian = torch.stack([(curve(truth + h) - curve(truth - h)) / 2e-6 for h in steps], 1)
    return torch.linalg.inv(jacobian.T @ jacobian).diagonal()[:4].sqrt()


def four(errors):
    return torch.stack([getattr(errors, name) for name in formula.PARAMETERS], -1)


@pytest.mark.parametrize("step", [0.01, 0.04])
@pytest.mark.parametrize("apart", [1, 2, 5])
def test_the_formula_is_near_the_laplace_approximation(apart, step):
    ratio = four(expected_errors(100, 0.2, apart / 10, step)) * 100 / laplace(apart, step)
    assert ratio.tolist() == pytest.approx([1] * 4, abs=0.3)


def test_the_reference_has_the_known_laplace_values():
    scaled = laplace(1, 0.01) / torch.tensor([1, 0.1, 0.2, 1])
    assert scaled.tolist() == pytest.approx([7.08, 4.26, 1.88, 3.37], abs=0.005)


def test_a_lone_peak_has_the_constants_of_table_2():
    assert four(expected_errors(100, 2.0)).tolist() == pytest.approx([0.00355, 0.00324, 0.01008, 0.01708])


def test_fitted_peaks_pair_up_and_padding_is_ignored():
    height, position = torch.tensor([[400.0, NAN, 600, 50]]), torch.tensor([[285.0, NAN, 286, 295]])
    fwhm = torch.tensor([[0.9, NAN, 1.1, 2]])
    errors = formula_std(height, position, fwhm, fwhm * 0 + 0.3, torch.tensor([10.0]), -0.05)
    pair = four(expected_errors(50, 1.0, 1.0, 0.05)).float() * torch.tensor([500, 1, 1, 1])
    torch.testing.assert_close(four(errors)[0, [0, 2]], pair.expand(2, 4))
    assert four(errors)[0, 1].isnan().all() and errors.mixing[0, 3].isnan()
    assert float(errors.height[0, 3]) == pytest.approx(10 * 0.355 * 0.5**0.5, rel=1e-3)
    assert errors.caveats.tolist() == [[0, 0, 0, Caveat.NOISY_MIXING]]
    assert formula_std(*torch.zeros(4, 3, 0), 1.0, 0.1).position.shape == (3, 0)


@pytest.mark.parametrize(
    ("height", "position", "expected"),
    [
        ([100, 100, 100], [0, 1.5, 3], [0, Caveat.SANDWICHED, 0]),
        ([100, 100], [0, 0.2], [Caveat.TOO_CLOSE] * 2),
        ([100, 20], [0, 1], [Caveat.UNEQUAL] * 2),
        ([100, 0.5], [0, 9], [0, Caveat.WEAK]),
    ],
)
def test_caveats(height, position, expected):
    height, position = torch.tensor([height, position], dtype=torch.float64)
    assert formula_std(height, position, torch.ones_like(height), None, 1, 0.05).caveats.tolist() == expected
    assert len(reasons(max(expected))) == 1


@pytest.mark.parametrize("parameter", formula.PARAMETERS)
def test_planning_inverts_the_formula(parameter):
    error = getattr(expected_errors([40, 300], 1.2, 0.9, 0.1), parameter)
    assert required_snr(parameter, error, 1.2, 0.9, 0.1).tolist() == pytest.approx([40, 300])
    found = smallest_separation([40, 300], 1.2, 0.1, parameter=parameter, error=error)
    assert found.tolist() == pytest.approx([0.9, 0.9])
    assert smallest_separation(40, 1.2, parameter=parameter, error=1e-9) == math.inf


def test_resolution_improves_with_the_signal():
    none, poor, better, best = smallest_separation([0.4, 3, 10, 1e4], 1.0).tolist()
    assert none == math.inf and poor > better > best == pytest.approx(0.25)
    errors = expected_errors(10, 1.0, better)
    assert max(3.92 * float(errors.position) / better, 1.96 * float(errors.height)) == pytest.approx(1)


def test_bad_input():
    with pytest.raises(InputError, match="snr must be positive"):
        expected_errors(0, 1)
    with pytest.raises(InputError, match="Did you mean 'position'"):
        required_snr("positon", 0.1, 1)
