"""The fused kernel against the tensor path."""

import pytest
import torch

from tests.backends.cases import MODELS, assert_agrees, assert_gives_up_only_the_hopeless, case
from torchspec.backends.cpu.backend import CpuBackend
from torchspec.backends.problems import Attempts
from torchspec.backends.solver import Solver
from torchspec.optim import Limits


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    ("points", "noise"), [(97, "filter"), (128, "filter"), (251, "weights"), (257, "none")]
)
@pytest.mark.parametrize("name", MODELS)
def test_both_back_ends_agree(name, points, noise, dtype):
    assert_agrees(CpuBackend, *case(MODELS[name], points, noise, dtype))


def test_the_number_of_threads_changes_nothing():
    x, (model, y, taps, few) = case(MODELS["paper"], 251, "none", torch.float32)
    rows = few.rows.repeat(50)
    arguments = (model, y, taps, Attempts(rows, few.start[rows], few.lower[rows], few.upper[rows]), Limits())
    before, answers = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            answers.append(Solver(x, CpuBackend).solve(*arguments).parameters)
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*answers)
    assert torch.equal(answers[0][:4], answers[0][-4:])


def test_only_the_hopeless_are_given_up():
    assert_gives_up_only_the_hopeless(CpuBackend)
