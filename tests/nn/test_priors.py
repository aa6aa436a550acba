import torch

from torchspec.nn import Links, Tie
from torchspec.nn.links import Coupling
from torchspec.nn.priors import Beliefs, PriorRow, Priors

FREE = 0.5 + torch.rand(1, 4, dtype=torch.float64, generator=torch.manual_seed(0))


def test_couplings_follow_their_formula_and_autograd():
    links = Links(
        [Tie(0, 2.0, 1.0), Tie(1)], couplings=[Coupling(0, 1), Coupling(0, 2, 1), Coupling(0, 3, -1)]
    )
    a, b, c, d = FREE[0]
    torch.testing.assert_close(links(FREE[0]), torch.stack([(2 * a + 1 + b) * c / d, b]))
    torch.testing.assert_close(links.jacobian(FREE[0]), torch.autograd.functional.jacobian(links, FREE[0]))


def test_prior_rows_follow_their_formula_and_autograd():
    rows = [
        PriorRow(((0, 1.0), (1, -1.0)), logarithmic=True, knee=2.0),
        PriorRow(((2, 1.0),), one_sided=True),
        PriorRow(((3, 1.0),), one_sided=True),
    ]
    priors, (a, b, c, _) = Priors(rows, 4), FREE[0]
    beliefs = Beliefs(FREE.new_tensor([[1.0, 2.0, 0.0]]), FREE.new_full((1, 3), 5.0), FREE.new_tensor([0.1]))
    expected = torch.stack([2 * torch.asinh(5 * ((a / b).log() - 1) / 2), 5 * (c - 2), 0 * c]) * 0.1
    values, slopes = priors.linearise(FREE, beliefs)
    torch.testing.assert_close(values[0], expected)
    by_autograd = torch.autograd.functional.jacobian(lambda free: priors(free[None], beliefs)[0], FREE[0])
    torch.testing.assert_close(slopes[0].T, by_autograd)
