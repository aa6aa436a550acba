"""Sweeps of replica exchange on one spectrum, wholly in cache. They follow `bayes.sweep` step for step."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchspec.backends.cpu import newton_move, runtime
from torchspec.backends.cpu.layout import Grid, Model
from torchspec.backends.cpu.newton_move import Newton
from torchspec.backends.cpu.runtime import inner
from torchspec.backends.cpu.simd import lanes, splat, store
from torchspec.backends.cpu.spectrum import expand
from torchspec.backends.cpu.walker import Posed, Walker, misfit, place, replace_peak, subtract_polynomial


class Rules(NamedTuple):
    ladder: ndarray  # (R,): the precisions of the rungs
    kicks: ndarray  # (R, levels, D): the sizes of a block's move. `levels` is a power of two.
    damping: ndarray  # (R, levels)
    blocks: ndarray  # (U, 4): where each update's parameters begin and end, and the peaks that they change
    newton_shape: tuple[float, float]
    newton_every: int
    thinning: int


class Dice(NamedTuple):
    """Random numbers, with the sweep and the rung as the first two dimensions."""

    normals: ndarray  # each update's in turn
    choices: ndarray  # integers: one for each update
    slack: ndarray  # exponential: one for each update, then one for the swap
    newton_normals: ndarray  # these three only for the sweeps that have that move
    newton_choices: ndarray
    newton_slack: ndarray


class Run(NamedTuple):
    latent: ndarray  # (R, D)
    heading: ndarray  # (R,): 0 at first, 1 after the hottest rung, 2 after the coldest as well
    costs: ndarray  # (S, R): before each sweep's swaps
    trace: ndarray  # (kept sweeps, R, D)
    newton_accepted: ndarray  # (R,)
    round_trips: ndarray  # (1,)


@inner
def _move_blocks(
    model: Model,
    grid: Grid,
    posed: Posed,
    state: Walker,
    rules: Rules,
    dice: Dice,
    latent: ndarray,
    trial: ndarray,
    sweep: Any,
    rung: Any,
) -> float:
    """Each update of one replica in turn. Returns its cost."""
    levels, half_precision = np.uint32(rules.kicks.shape[1]), rules.ladder[rung] / 2
    count, length, blocks = len(model.shapes), len(grid.x), rules.blocks
    summed, data, cost, drawn = 2 * count, 2 * count + 2, 0.0, 0
    for index in range(np.uint64(len(latent))):
        place(posed, state.free, index, latent[index])
    for at in range(0, length, lanes(grid.x)):
        store(state.rows, summed * length + at, splat(grid.x, 0.0))
    # The first pass only evaluates, so that the cost's code is inlined once.
    for number in range(-1, len(blocks)):
        afresh, update = number < 0, np.uint64(max(number, 0))
        first, stop, first_peak, stop_peak = np.uint64(0), np.uint64(0), 0, count
        if not afresh:
            first, stop = np.uint64(blocks[update, 0]), np.uint64(blocks[update, 1])
            first_peak, stop_peak = blocks[update, 2], blocks[update, 3]
            choice = np.uint32(dice.choices[sweep, rung, update])
            level = np.uint64(choice & (levels - np.uint32(1)))
            moving = ((np.int64(choice) >> 8) * ((1 << np.int64(stop - first)) - 1) >> 23) + 1
            for index in range(first, stop):
                kick = rules.kicks[rung, level, index] * (moving & 1)
                normal = dice.normals[sweep, rung, np.uint64(drawn)]
                trial[index] = math.sqrt(1 - kick * kick) * latent[index] + kick * normal
                state.kept[index] = state.free[np.uint64(posed.sampled[index])]
                place(posed, state.free, index, trial[index])
                moving, drawn = moving >> 1, drawn + 1
        if model.linked:
            expand(model, grid, state.free, state.full, state.no_chain)
        trial_sum, trial_data = summed, data
        for peak in range(first_peak, stop_peak):
            replace_peak(model, grid.x, state, peak, trial_sum, summed ^ 1, afresh)
            trial_sum = summed ^ 1
        if afresh or first_peak == stop_peak:
            trial_data = data ^ 1
            subtract_polynomial(model, grid, posed.y, state, trial_data)
        proposed = misfit(model, grid, posed, state, trial_sum, trial_data)
        if afresh or half_precision * (proposed - cost) < dice.slack[sweep, rung, update]:
            cost, summed, data = proposed, trial_sum, trial_data
            for peak in range(first_peak, stop_peak):
                state.accepted[np.uint64(peak)] ^= 1
            for index in range(first, stop):
                latent[index] = trial[index]
        else:
            for index in range(first, stop):
                state.free[np.uint64(posed.sampled[index])] = state.kept[index]
    return cost


@inner
def _swap(rules: Rules, dice: Dice, run: Run, sweep: int, parity: int) -> None:
    ladder, heading = rules.ladder, run.heading
    for low in range(parity, len(ladder) - 1, 2):
        loss = (ladder[low + 1] - ladder[low]) * (run.costs[sweep, low] - run.costs[sweep, low + 1]) / 2
        if loss < dice.slack[sweep, low, -1]:
            heading[low], heading[low + 1] = heading[low + 1], heading[low]
            hotter, colder = run.latent[low], run.latent[low + 1]
            for index in range(np.uint64(len(hotter))):
                hotter[index], colder[index] = colder[index], hotter[index]
    run.round_trips[0] += heading[0] == 2
    heading[0] = 1
    if heading[-1] == 1:
        heading[-1] = 2


def _compile(stamp: int) -> Any:
    def run_sweeps(
        model: Model,
        grid: Grid,
        posed: Posed,
        state: Walker,
        newton: Newton,
        rules: Rules,
        dice: Dice,
        run: Run,
        first: int,
    ) -> int:
        """Advances `run` by the sweeps numbered from `first`."""
        moves = kept = 0
        for sweep in range(len(run.costs)):
            with_newton = (first + sweep) % rules.newton_every == 0
            for rung in range(len(rules.ladder)):
                latent = run.latent[rung]
                if with_newton:
                    level = dice.newton_choices[moves, rung] & (rules.damping.shape[1] - 1)
                    run.newton_accepted[rung] += newton_move.newton_move(
                        model,
                        grid,
                        posed,
                        newton,
                        latent,
                        rules.ladder[rung],
                        rules.damping[rung, level],
                        rules.newton_shape,
                        dice.newton_normals[moves, rung],
                        dice.newton_slack[moves, rung],
                    )
                run.costs[sweep, rung] = _move_blocks(
                    model,
                    grid,
                    posed,
                    state,
                    rules,
                    dice,
                    latent,
                    newton.trial,
                    np.uint64(sweep),
                    np.uint64(rung),
                )
            moves += with_newton
            if (first + sweep) % rules.thinning == 0:
                for rung in range(len(rules.ladder)):
                    for index in range(run.latent.shape[1]):
                        run.trace[kept, rung, index] = run.latent[rung, index]
                kept += 1
            _swap(rules, dice, run, sweep, (first + sweep) % 2)
        return stamp

    return runtime.entry(run_sweeps)


run_sweeps = _compile(runtime.source_stamp())
