"""Levenberg–Marquardt on one spectrum at a time, wholly in cache. It follows `optim.lm` step for step."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy import ndarray

from torchspec.backends.cpu import runtime
from torchspec.backends.cpu.layout import MAX_TAPS, Grid, Model, Priors
from torchspec.backends.cpu.linalg import damped_step, gram
from torchspec.backends.cpu.poisson import weigh_counts
from torchspec.backends.cpu.priors import add_priors, prior_cost
from torchspec.backends.cpu.runtime import inlined, inner
from torchspec.backends.cpu.simd import lanes, load, splat, store, take_ticket, total
from torchspec.backends.cpu.spectrum import (
    add_losses,
    background_row,
    combine_rows,
    complete_rows,
    evaluate,
    expand,
    find_idle,
    whiten,
)
from torchspec.backends.cpu.workspace import Answers, Problems, Work, new_workspace
from torchspec.backends.problems import Details
from torchspec.host.threads import run_on_threads
from torchspec.likelihood import poisson
from torchspec.optim import damping as rule
from torchspec.optim.problem import Limits


@inner
def _cost(model: Model, grid: Grid, work: Work, n_taps: int, count_size: float) -> tuple[float, float]:
    """The data's cost at `work.free`, and the step's gain. The Jacobian is only begun: the trial may fail."""
    residual = work.residual
    expand(model, grid, work.free, work.full, work.chain)
    find_idle(model, work.full, work.chain, work.places, work.idle)
    gain = evaluate(model, grid, work.full, work.idle, work.rows, work.curve, work.share)
    if count_size > 0:
        return weigh_counts(work.curve, work.y, work.zero, count_size, work.mask, work.taps, residual), gain
    sums, weight = splat(residual, 0.0), work.taps[0] if n_taps <= 1 else grid.present
    for at in range(0, len(residual), lanes(residual)):
        weighted = (load(work.curve, at) - load(work.y, at)) * load(weight, at)
        store(residual, at, weighted)
        sums += weighted * weighted
    if n_taps > 1:
        whiten(residual, 0, work.taps, n_taps)
        sums = splat(residual, 0.0)
        for at in range(0, len(residual), lanes(residual)):
            sums += load(residual, at) * load(residual, at)
    return total(sums), gain


@inner
def _normal_equations(model: Model, grid: Grid, work: Work, n_taps: int, gain: float, count: int) -> None:
    """Of the first `count` columns. The background's coefficients are the last of those, and never linked."""
    first_term, of_peaks = len(work.free) - (model.n_parameters - model.offsets[-1]), count
    while of_peaks and work.columns[of_peaks - 1] >= first_term:
        of_peaks -= 1
    rows, weight = work.rows, work.taps[0] if n_taps <= 1 else grid.present
    if model.linked or of_peaks < first_term:
        rows = work.combined
        combine_rows(model, work.chain, work.idle, work.columns[:of_peaks], work.rows, rows)
    add_losses(model, grid, work.full, rows, of_peaks)
    complete_rows(grid, gain, work.share, weight, rows, of_peaks)
    for row in range(of_peaks, count):
        background_row(model, grid, work.columns[row] - first_term, work.share, weight, rows, row)
    for row in range(count if n_taps > 1 else 0):
        whiten(rows, row, work.taps, n_taps)
    length = len(work.residual)
    for at in range(0, length, lanes(rows)):
        store(rows, count * length + at, load(work.residual, at))
    gram(rows, count + 1, work.normal)


@inner
def _add_empty_columns(normal: ndarray, drawn: int, count: int) -> None:
    """Extends the normal equations of `drawn` columns to `count`."""
    for i in range(count if drawn < count else 0):
        gradient = normal[i, drawn] if i < drawn else 0.0
        for j in range(drawn if i < drawn else 0, count):
            normal[i, j] = 0.0
        normal[i, count] = gradient


@inner
def _choose_columns(model: Model, problems: Problems, index: int, work: Work, every: bool) -> tuple[int, int]:
    """Puts the start and the bounds in place. Returns the number of columns that move the curve, and of all.

    The others, which only priors hold, come last.
    """
    first_term, drawn, count = len(work.free) - (model.n_parameters - model.offsets[-1]), 0, 0
    for turn in range(2):
        drawn = count
        for k in range(len(work.free)):
            if (k < first_term and model.moved_starts[k] == model.moved_starts[k + 1]) != turn:
                continue
            lower, upper = problems.lower[index, k], problems.upper[index, k]
            work.free[k], work.places[k] = min(max(problems.start[index, k], lower), upper), -1
            if every or lower < upper:
                work.columns[count], work.places[k] = k, count
                work.vectors[1, count] = lower
                work.vectors[2, count] = upper
                work.vectors[3, count] = work.free[k]
                count += 1
    return drawn, count


@inner
def _propose(work: Work, count: int, damping: float) -> float:
    """Writes the next trial point and its step. Returns the smallest pivot: zero if there is no step."""
    normal, held, vectors = work.normal, work.held[:count], work.vectors
    best, lower, upper, trial, step = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    for k in range(count):
        gradient = normal[k, count]
        pressed = (best[k] <= lower[k] and gradient >= 0) or (best[k] >= upper[k] and gradient <= 0)
        held[k] = pressed or normal[k, k] <= 1e-30
        step[k], trial[k] = 0.0, best[k]
    pivot = damped_step(normal, damping, held, work.scratch, step)
    if pivot <= 0:
        return 0.0
    crossed = False
    for k in range(count):
        wanted = best[k] + step[k]
        if wanted < lower[k] or wanted > upper[k]:
            trial[k] = min(max(wanted, lower[k]), upper[k])
            step[k], held[k], crossed = trial[k] - best[k], True, True
    if crossed:
        damped_step(normal, damping, held, work.scratch, step)
    for k in range(count):
        if not held[k]:
            trial[k] = min(max(best[k] + step[k], lower[k]), upper[k])
        step[k] = trial[k] - best[k]
    return pivot


@inner
def _forecast(normal: ndarray, step: ndarray, product: ndarray) -> tuple[float, float]:
    """Half the initial rate of descent along `step`, and the fall in cost that the linear model promises."""
    count, descent, curvature = len(step), 0.0, 0.0
    for i in range(count):
        descent -= step[i] * normal[i, count]
    # The matrix is symmetric, so a sum of its rows is its product with the step.
    for at in range(0, count, lanes(normal)):
        sums = splat(normal, 0.0)
        for i in range(count):
            sums += load(normal, i * normal.shape[1] + at) * step[np.uintp(i)]
        store(product, at, sums)
    for i in range(np.uintp(count)):
        curvature += np.float64(step[i]) * product[i]
    return descent, 2 * descent - curvature


@inner
def _next_damping(damping: float, gain: float, promised: float, descent: float, cut_off: float) -> float:
    ratio = gain / promised if gain > 0 and promised > 0 else 0.0
    if ratio < rule.POOR:
        factor = 2 - gain / descent
        factor = max(factor, rule.LEAST_RAISE) if factor < rule.MOST_RAISE else rule.MOST_RAISE
        return max(damping, cut_off / 2) * factor
    if ratio > rule.GOOD:
        return damping * rule.LOWERING if damping * rule.LOWERING >= cut_off else 0.0
    return damping


@inlined
def _minimise(
    model: Model,
    priors: Priors,
    grid: Grid,
    problems: Problems,
    index: int,
    n_taps: int,
    limits: Any,
    work: Work,
    answers: Answers,
) -> None:
    iterations, tolerance, precision = limits
    to_beat = problems.to_beat[index] if len(problems.to_beat) else math.inf
    count_size = problems.count_size[problems.rows[index]] if len(problems.count_size) else 0.0
    drawn, count = _choose_columns(model, problems, index, work, len(answers.normal) > 0)
    best, trial, step = work.vectors[0], work.vectors[3], work.vectors[4][:count]
    own, scale = (index, problems.prior_scale[index]) if len(problems.prior_scale) else (0, 0.0)
    centre, weight = problems.prior_centre[own], problems.prior_weight[own]
    cost, promised, descent, cut_off = math.inf, 0.0, 0.0, 0.0
    damping, converged, iteration = rule.FIRST_DAMPING, False, 0
    while True:
        for k in range(count):
            work.free[work.columns[k]] = trial[k]
        trial_cost, step_gain = _cost(model, grid, work, n_taps, count_size)
        trial_cost += prior_cost(priors, work.free, centre, weight, scale, work.prior_rows)
        gain = cost - trial_cost
        accepted = gain > 0 or iteration == 0
        if accepted:
            cost = trial_cost
            for k in range(count):
                best[k] = trial[k]
            _normal_equations(model, grid, work, n_taps, step_gain, drawn)
            _add_empty_columns(work.normal, drawn, count)
            add_priors(
                priors,
                work.free,
                work.prior_rows[: len(centre)],
                work.prior_slopes,
                work.places,
                count,
                work.normal,
            )
            if len(answers.curve):
                for at in range(0, len(work.curve), lanes(work.curve)):
                    store(work.best_curve, at, load(work.curve, at))
        if iteration > 0:
            damping = _next_damping(damping, gain, promised, descent, cut_off)
        added = max(damping, rule.RESIDUAL_DAMPING * precision)
        pivot = _propose(work, count, added)
        descent, promised = _forecast(work.normal, step, work.scratch[0])
        small = abs(promised) <= tolerance * cost + precision * precision
        converged = pivot > 0 and small and (not accepted or damping <= rule.LIGHT_DAMPING)
        trusted = pivot > rule.TRUSTED_PIVOT and damping <= rule.LIGHT_DAMPING
        if converged and trusted and 0 < promised <= rule.TRUSTED_GAIN * cost and iterations > 0:
            for k in range(count):
                best[k] = trial[k]
        hopeless = cost - rule.HOPE * promised > to_beat
        if converged or hopeless or iteration == iterations or not math.isfinite(cost):
            break
        iteration += 1
        cut_off = rule.CUT_OFF * max(pivot - added, 20 * rule.RESIDUAL_DAMPING * precision)
    for k in range(len(work.free)):
        answers.parameters[index, k] = work.free[k] if work.places[k] < 0 else best[work.places[k]]
    answers.cost[index], answers.iterations[index] = cost, iteration
    answers.converged[index] = converged and math.isfinite(cost)


@inner
def _load_spectrum(grid: Grid, problems: Problems, row: int, work: Work) -> int:
    """Returns the number of taps that it needs, which may be fewer than its batch has."""
    slots, n_taps = grid.slots, 1
    for at in range(0, len(work.y), lanes(work.y)):
        store(work.taps, at, load(grid.present, at))
    for point in range(len(slots)):
        work.y[slots[point]] = problems.y[row, point]
    for tap in range(problems.taps.shape[1]):
        used = False
        for value in problems.taps[row, tap]:
            used |= value != 0
        n_taps = tap + 1 if used else n_taps
    for tap in range(min(n_taps, problems.taps.shape[1])):
        for point in range(len(slots)):
            work.taps[tap, slots[point]] = problems.taps[row, tap, point]
    for at in range(n_taps * len(work.y), MAX_TAPS * len(work.y) * (n_taps > 1), lanes(work.y)):
        store(work.taps, at, splat(work.y, 0.0))
    if len(problems.count_size) and problems.count_size[row] > 0:
        for point in range(len(slots)):
            work.zero[slots[point]] = problems.zero[row, point]
        for at in range(0, len(work.y), lanes(work.y)):
            store(work.mask, at, load(work.taps, at))
        return 1
    return n_taps


def _compile(stamp: int) -> Any:
    def solve_shared(
        model: Model,
        priors: Priors,
        grid: Grid,
        problems: Problems,
        limits: Any,
        work: Work,
        answers: Answers,
        next_: ndarray,
    ) -> int:
        slots, loaded, n_taps = grid.slots, -1, 1
        index = take_ticket(next_)
        while index < len(problems.rows):
            row = problems.rows[index]
            if row != loaded:
                loaded, n_taps = row, _load_spectrum(grid, problems, row, work)
            _minimise(model, priors, grid, problems, index, n_taps, limits, work, answers)
            if len(answers.curve):
                for point in range(len(slots)):
                    answers.curve[index, point] = work.best_curve[slots[point]]
            if len(answers.normal):
                for i in range(len(work.held)):
                    for j in range(len(work.held)):
                        answers.normal[index, i, j] = work.normal[work.places[i], work.places[j]]
            index = take_ticket(next_)
        return stamp

    return runtime.entry(solve_shared)


_solve_shared = _compile(runtime.source_stamp(rule, poisson))


class Kernel:
    """The solver for one model on one grid. It keeps its threads' workspaces from call to call."""

    def __init__(self, model: Model, priors: Priors, grid: Grid) -> None:
        self.packed, self._spare = (model, priors, grid), list[Work]()
        self.entries = len(grid.x) * model.n_parameters  # of the Jacobian
        self._precision = float(np.finfo(grid.x.dtype).eps)

    def solve(self, arrays: Iterable[ndarray], limits: Limits, details: Details) -> Answers:
        """Solves the `Problems` of these arrays, on all cores."""
        (model, priors, grid), problems = self.packed, Problems(*arrays)
        kind, (count, n_free) = grid.x.dtype, problems.start.shape
        answers = Answers(
            np.empty((count, n_free), kind),
            np.empty(count, kind),
            np.empty(count, np.bool_),
            np.empty(count, np.int64),
            np.empty((count * bool(details), len(grid.slots)), kind),
            np.empty((count * (details is True), n_free, n_free), kind),
        )
        stops = (int(limits.iterations), float(limits.tolerance), self._precision)
        next_problem = np.zeros(1, np.intp)

        def work() -> None:
            try:
                space = self._spare.pop()
            except IndexError:
                space = new_workspace(model, grid, n_free, priors)
            _solve_shared(model, priors, grid, problems, stops, space, answers, next_problem)
            self._spare.append(space)

        # A thread costs about as much to wake as so many Jacobian entries take to fit, or to evaluate once.
        run_on_threads(work, min(count, count * self.entries // (30_000 if limits.iterations else 200_000)))
        return answers
