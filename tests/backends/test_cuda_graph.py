"""The sampler's captured sweeps against its eager ones."""

import pytest
import torch

from experiments.banks import known_bank
from tests.stand_in_device import Elsewhere, stand_in_device
from tests.stand_in_graph import StandInGraph
from torchspec.bayes import captured
from torchspec.bayes.problem import Problem
from torchspec.bayes.sweepers import TensorSweeper
from torchspec.bayes.tuning import Steps
from torchspec.devices import BackendWarning

MODEL = {"peak": [{"position": 285, "area": 900.0, "doublet": {"split": 2.5, "ratio": 0.8}}]}


def target_on(device):
    bank = known_bank(2, points=41)
    problem = Problem(bank.x, bank.y, "auto", None, {}, model=MODEL, background="shirley", noise=10.0)
    (group,) = problem.groups(problem.plan.chunk(slice(0, 2)))
    target = group.target(problem.counts[0])
    moved = {name: value.to(device) for name, value in vars(target).items() if torch.is_tensor(value)}
    return type(target)(**vars(target) | moved)


def assert_same_as_eager(target):
    sweepers = [kind(target, 2, 5, 3, (0,)) for kind in (captured.CapturedSweeper, TensorSweeper)]
    ladder = torch.logspace(-2, 1, 5, dtype=torch.float64, device=target.y.device).repeat(2, 1)
    for sweeps in (range(7), range(7, 14)):
        moves = Steps(target, ladder).moves(ladder * sweeps.stop, sweepers[1].state.latent)
        torch.testing.assert_close(*(one.run(moves, sweeps, 4) for one in sweepers))
        for one in sweepers:  # as the warm-up does between rounds
            one.state.latent.mul_(0.9)
    return sweepers[0]


@pytest.fixture(autouse=True)
def fresh(monkeypatch):
    monkeypatch.setattr(captured, "_GIVEN_UP", set())


def test_cuda_graphs_take_the_eager_steps(monkeypatch):
    monkeypatch.setattr(captured, "capture", StandInGraph)
    assert len(assert_same_as_eager(target_on("cpu")).graphs) == 4


def test_cuda_graphs_need_nothing_from_the_host(monkeypatch):
    monkeypatch.setattr(captured, "capture", StandInGraph)
    target = target_on("cpu")
    with stand_in_device() as device:
        moved = {name: Elsewhere(value) for name, value in vars(target).items() if torch.is_tensor(value)}
        sweeper = captured.CapturedSweeper(type(target)(**vars(target) | moved), 1, 4, 1, (0,))
        ladder = torch.ones(2, 4, dtype=torch.float64, device=device).cumsum(-1)
        sweeper.run(Steps(sweeper.target, ladder).moves(ladder, sweeper.state.latent), range(1), 1)
    assert len(sweeper.graphs) == 1


@pytest.mark.parametrize("lost", [slice(-2, None), slice(0)], ids=["wrong", "refused"])
def test_cuda_graphs_that_fail_cost_one_warning_and_no_accuracy(monkeypatch, lost):
    def faulty(work, device, pool):
        graph = StandInGraph(work if lost.start else lambda: torch.ones(1).item(), device, pool)
        del graph.steps[lost]
        return graph

    monkeypatch.setattr(captured, "capture", faulty)
    with pytest.warns(BackendWarning) as caught:
        assert not assert_same_as_eager(target_on("cpu")).graphs
    assert len(caught) == 1


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_graphs_on_a_gpu():
    assert len(assert_same_as_eager(target_on("cuda")).graphs) == 4
