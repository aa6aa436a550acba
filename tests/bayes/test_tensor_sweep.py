import dataclasses

import pytest
import torch

import torchspec as ts
from experiments.banks import known_bank
from torchspec.bayes import sweep
from torchspec.bayes.problem import Problem
from torchspec.bayes.sweepers import TensorSweeper
from torchspec.bayes.tuning import Steps


def sweeper_on(device, **keywords):
    bank = known_bank(2, points=60)
    problem = Problem(bank.x, bank.y, 2, None, {}, background="shirley", **keywords)
    (group,) = problem.groups(problem.plan.chunk(slice(0, 2)))
    target, ladder = group.target(2), torch.linspace(0, 10, 6).double().repeat(2, 1)
    moves = Steps(target, ladder).moves(ladder, torch.zeros(2, 1, 6, len(target.sampled)).double())
    moved = {name: v.to(device) for name, v in vars(target).items() if hasattr(v, "to")}
    sweeper = TensorSweeper(dataclasses.replace(target, **moved), 3, 6, 2, (0,))
    return sweeper, sweep.Moves(*(values.to(device) for values in moves))


@pytest.mark.parametrize("keywords", [{"noise": "uniform"}, {"noise": "correlated", "doublet": "S 2p"}])
def test_sweeps_never_wait_for_the_device(keywords):
    """A meta tensor has no values, so any wait for one raises, as does a stray CPU tensor."""
    sweeper, moves = sweeper_on("meta", **keywords)
    swept = sweeper.run(moves, range(2), 2)
    assert all(values.device.type == "meta" for values in (*swept, *sweeper.state))
    assert swept.costs.shape == (2, 3, 2, 6) and swept.trace.shape == (2, 3, 1, 6, 10)


def test_a_sweep_compiles_as_one_graph():
    sweeper, moves = sweeper_on("cpu", noise="uniform")
    dice = sweeper.roll(0)
    arguments = (sweeper.target, moves, sweeper.state, *dice, 0)
    compiled = torch.compile(sweep.sweep, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(*arguments), sweep.sweep(*arguments), rtol=1e-3, atol=1e-3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_agrees_with_the_cpu():
    bank = known_bank(1)
    cpu, gpu = (
        ts.sample(bank.x, bank.y[0], peaks=3, sweeps=2000, device=device) for device in ("cpu", "cuda")
    )
    assert gpu.position.is_cuda
    assert ((gpu.position.cpu() - cpu.position).abs() < cpu.position_std).all()
