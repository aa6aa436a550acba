"""A sweep of replica exchange on tensors: the reference, and what a GPU captures as a graph.

Every function is pure, takes its random numbers as arguments, and never waits for the device. The batch
is (spectra, runs, rungs). Replica l has the density exp(-b_l · cost / 2) over standard normal latents.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchspec.bayes.target import Target

LEVELS = 8  # sizes of a move, one of which is drawn each time
PULL = 0.6  # the share of the Gauss–Newton step that is taken
# Raises the metric's diagonal by more than the rounding of JᵀJ, so that it stays positive definite.
STIFFENING = {torch.float32: 1e-5, torch.float64: 1e-12}
CHOICES = 2**31


class State(NamedTuple):
    latent: Tensor  # (B, runs, rungs, D)
    heading: Tensor  # (B, runs, rungs): 0 at first, 1 after the hottest rung, 2 after the coldest as well


class Moves(NamedTuple):
    """What the warm-up tunes."""

    ladder: Tensor  # (B, rungs): the precisions
    kicks: Tensor  # (B, rungs, LEVELS, D), at most one
    damping: Tensor  # (B, rungs, LEVELS)


class Dice(NamedTuple):
    normals: Tensor  # (B, runs, rungs, ·): each update's in turn
    choices: Tensor  # integers, one for each update
    slack: Tensor  # exponential: one for each update, then one for the swap


class Swept(NamedTuple):
    """What some sweeps leave behind."""

    costs: Tensor  # (B, runs, sweeps, rungs)
    trace: Tensor  # (B, runs, kept sweeps, rungs, D)
    newton_accepted: Tensor  # (B, runs, rungs)
    round_trips: Tensor  # (B, runs)


def _at_level(table: Tensor, choice: Tensor) -> Tensor:
    """For each replica, the entry (·) of `table` (B, rungs, LEVELS, ·) that `choice` picks."""
    index = (choice % LEVELS).long()[..., None, None].expand(-1, -1, -1, 1, table.shape[-1])
    return table[:, None].expand(-1, choice.shape[1], -1, -1, -1).gather(3, index)[..., 0, :]


def move_blocks(target: Target, moves: Moves, latent: Tensor, dice: Dice) -> tuple[Tensor, Tensor]:
    """Moves some of each block's parameters in turn. Returns the latent values and their cost.

    The step leaves the prior unchanged, so only the cost decides; a kick of one is a fresh draw from it.
    """
    model, x, half_precision = target.model, target.x, moves.ladder[:, None] / 2

    def evaluate(latent: Tensor, peaks: list[Tensor], moved: range) -> tuple[list[Tensor], Tensor]:
        full, peaks = model.expand(x, target.parameters(latent)[0].to(x.dtype)), list(peaks)
        for peak in moved:
            own = full[..., model.offsets[peak] : model.offsets[peak + 1]]
            peaks[peak] = model.shapes[peak](x, *own.unbind(-1))
        summed = sum(peaks[1:], peaks[0]) if peaks else full.new_zeros(*full.shape[:-1], len(x))
        return peaks, target.cost_of(summed + model.background(x, summed, model.coefficients(full)))

    peaks, cost = evaluate(latent, [x] * len(model.shapes), range(len(model.shapes)))
    drawn = 0
    for update, block in enumerate(target.blocks):
        size, choice = block.stop - block.first, dice.choices[..., update]
        subset = ((choice >> 8) * (2**size - 1) >> 23) + 1  # from the 23 bits that the level leaves
        moving = subset[..., None] >> torch.arange(size, device=latent.device) & 1
        kick = _at_level(moves.kicks[..., block.first : block.stop], choice) * moving
        own = latent[..., block.first : block.stop] * (1 - kick.square()).sqrt()
        own = own + kick * dice.normals[..., drawn : drawn + size]
        trial = torch.cat([latent[..., : block.first], own, latent[..., block.stop :]], -1)
        trial_peaks, trial_cost = evaluate(trial, peaks, block.peaks)
        accepted = half_precision * (trial_cost - cost) < dice.slack[..., update]
        latent = torch.where(accepted[..., None], trial, latent)
        cost = torch.where(accepted, trial_cost, cost)
        for peak in block.peaks:
            peaks[peak] = torch.where(accepted[..., None], trial_peaks[peak], peaks[peak])
        drawn += size
    return latent, cost


def move_all(target: Target, moves: Moves, latent: Tensor, dice: Dice) -> tuple[Tensor, Tensor]:
    """Moves every parameter along the local Gauss–Newton approximation. Also returns which moves stood.

    It follows the correlations between overlapping peaks, and needs no labels and no learnt covariance.
    """
    precision, spread = moves.ladder[:, None], math.sqrt(PULL * (2 - PULL))
    damping = _at_level(moves.damping[..., None], dice.choices)

    def around(latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cost, gradient, normal = target.linearised(latent)
        metric = precision[..., None, None] * normal
        added = STIFFENING[target.y.dtype] * metric.diagonal(dim1=-2, dim2=-1) + 1 + damping
        factor, failed = torch.linalg.cholesky_ex(metric + torch.diag_embed(added))
        slope = (precision[..., None] * gradient + latent)[..., None]
        energy = (precision * cost + latent.square().sum(-1)) / 2
        energy = energy - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        pulled = PULL * torch.linalg.solve_triangular(factor, slope, upper=False)
        return energy.masked_fill(failed != 0, math.nan), factor.mT, pulled

    normals = dice.normals.double()
    energy, upper, pulled = around(latent)
    step = torch.linalg.solve_triangular(upper, spread * normals[..., None] - pulled, upper=True)
    trial = latent + step[..., 0]
    trial_energy, upper, pulled = around(trial)
    back = (pulled - upper @ step)[..., 0] / spread
    accepted = trial_energy - energy + (back.square() - normals.square()).sum(-1) / 2 < dice.slack
    return torch.where(accepted[..., None], trial, latent), accepted


def swap(state: State, ladder: Tensor, cost: Tensor, slack: Tensor, parity: int) -> tuple[State, Tensor]:
    """Offers every other pair of rungs a swap. Also returns whether a round trip ended."""
    rungs = torch.arange(ladder.shape[-1], device=ladder.device)
    loss = -ladder.diff()[:, None] * cost.diff() / 2
    up = ((loss < slack[..., :-1]) & (rungs[:-1] % 2 == parity)).long()
    source = rungs + torch.nn.functional.pad(up, (0, 1)) - torch.nn.functional.pad(up, (1, 0))
    latent = state.latent.gather(2, source[..., None].expand_as(state.latent))
    heading = state.heading.gather(2, source)
    returned = heading[..., 0] == 2
    heading = heading.masked_fill(rungs == 0, 1)
    return State(latent, heading.masked_fill((rungs == rungs[-1]) & (heading == 1), 2)), returned


def sweep(
    target: Target, moves: Moves, state: State, dice: Dice, newton_dice: Dice | None, parity: int
) -> tuple[State, Swept]:
    """One sweep: the move of all parameters if it has dice, each block's move, and the swaps."""
    latent, accepted = state.latent, torch.zeros_like(state.heading)
    if newton_dice is not None:
        latent, accepted = move_all(target, moves, latent, newton_dice)
    latent, cost = move_blocks(target, moves, latent, dice)
    state, returned = swap(State(latent, state.heading), moves.ladder, cost, dice.slack[..., -1], parity)
    return state, Swept(cost[:, :, None], latent[:, :, None], accepted.long(), returned.long())
