"""The fused sweep against the tensor one, on the same random numbers."""

import copy

import numpy as np
import pytest
import torch

from experiments.banks import correlated_noise, known_bank
from torchspec.bayes import sweep
from torchspec.bayes.problem import Problem
from torchspec.bayes.sweepers import FusedSweeper
from torchspec.bayes.tuning import Steps

LINKED = {
    "peak": [
        {"name": "a", "position": 284.0, "mixing": {"fixed": 0.3}, "doublet": {"split": 2.5, "ratio": 0.8}},
        {"name": "b", "shape": "gaussian", "position": "a.position + 5", "area": "0.9 * a.area"},
        {"name": "c", "shape": "lorentzian", "position": 292.0, "area": 20.0},
    ]
}
CASES = {
    "shirley": {"peaks": 3, "background": "shirley", "noise": "uniform"},
    "bare gaussians": {"peaks": 2, "shape": "gaussian", "background": "none", "noise": "uniform"},
    "background alone": {"peaks": 0, "background": {"kind": "polynomial", "degree": 9}, "noise": "uniform"},
    "automatic, counts": {"peaks": 3, "noise": "counts"},
    "doublets, correlated": {"peaks": 2, "doublet": {"split": 2.5, "ratio": 0.7}, "noise": "correlated"},
    "rare shape": {"peaks": 2, "shape": "voigt", "background": "shirley", "noise": "uniform"},
    "links": {"peaks": "auto", "model": LINKED, "background": "linear", "noise": 10.0},
}


@pytest.mark.parametrize("case", CASES)
def test_both_back_ends_take_the_same_steps(case):
    bank, keywords = known_bank(1, points=123), dict(CASES[case])
    y = bank.clean[0] + 10 * correlated_noise(np.random.default_rng(0), (123,), [0.6, 0.1])
    y[[0, 40, 41]] = np.nan
    problem = Problem(bank.x, y, keywords.pop("peaks"), None, {}, **keywords)
    (group,) = problem.groups(problem.plan.chunk(slice(0, 1)))
    target = group.target(problem.counts[0])
    ladder = torch.cat([torch.zeros(1), torch.logspace(-2, 1.5, 39)]).double()[None]
    fused, steps = FusedSweeper(target, 1, 40, 2, (0,)), Steps(target, ladder)
    steps.log_damping += 3
    moves = steps.moves(ladder, fused.state.latent)
    fused.run(moves, range(60), 1)

    agree, moved, newton = [], 0, 0
    for number in range(60, 68):
        sweeps, before = range(number, number + 1), sweep.State(*(v.clone() for v in fused.state))
        rolled = fused.roll(copy.deepcopy(fused.tasks[0][2]), sweeps)
        rolled = [torch.from_numpy(v.astype(np.int64) if v.dtype.kind == "u" else v)[None] for v in rolled]
        newton_dice = None if number % 2 else sweep.Dice(*rolled[3:])
        state, expected = sweep.sweep(target, moves, before, sweep.Dice(*rolled[:3]), newton_dice, number % 2)
        found = fused.run(moves, sweeps, 1)
        agree += [
            ((state.latent - fused.state.latent).abs().amax(-1) < 1e-3)
            & (state.heading == fused.state.heading)
            & torch.isclose(expected.costs, found.costs, rtol=1e-3)[:, :, 0]
            & (expected.newton_accepted == found.newton_accepted)
        ]
        moved += int((found.trace[:, :, 0] != before.latent).any(-1).sum())
        newton += int(found.newton_accepted.sum())
    # Float32 may tip a decision that is on the edge.
    assert torch.stack(agree).double().mean() > 0.99
    assert moved > 100 and newton > 20
