"""The moves of the search. Each says for which spectra it is worth making, and proposes starts."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.families.states import StateFamily
from torchspec.fitting.search import proposals, thresholds
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.search.rules import objections
from torchspec.likelihood.gaussian import whiten
from torchspec.model.description import AMPLITUDE, POSITION
from torchspec.optim.problem import Limits


class Proposal(NamedTuple):
    n_lines: int
    rows: Tensor  # (A,)
    start: Tensor  # (A, P)
    background_kind: Tensor  # (A,)


class Move(NamedTuple):
    """Both functions are about the fits with one number of lines."""

    # From the candidates, that number and each spectrum's best: a mask (B,), or None if it cannot apply.
    wanted: Callable[[Candidates, int, Tensor], Tensor | None]
    propose: Callable[[Candidates, int, Tensor], Iterator[Proposal]]  # for these rows
    grows: bool = False  # it adds a line
    exhaustive: bool = (
        False  # it need not be made again from a fit that it has improved without change of kind
    )


def open_family(candidates: Candidates) -> OpenFamily:
    assert isinstance(candidates.family, OpenFamily)
    return candidates.family


def with_lines(
    candidates: Candidates, count: int, rows: Tensor, lines: Tensor, background_kind: Tensor | None = None
) -> Proposal:
    """The fits of `rows` with each of `lines` (B, C, K, M) in place of their own `count`."""
    family, entry, each = open_family(candidates), candidates.entries[count], lines.shape[1]
    kinds = entry.background_kind[rows] if background_kind is None else background_kind
    rows = rows.repeat_interleave(each)
    start = family.join(lines.flatten(0, 1), entry.parameters[rows, count * family.line_size :])
    return Proposal(lines.shape[2], rows, start, kinds.repeat_interleave(each))


def _may_grow(candidates: Candidates, count: int, best: Tensor) -> Tensor:
    if candidates.count is not None:
        return best >= count
    # A near miss, or a fit that only a rule rejects, may lead on to a better one.
    lag = thresholds.NEAR_MISS * candidates.penalty * open_family(candidates).line_price
    promising = candidates.entries[count].score < candidates.best_score() + lag
    return (best == count) | (best == count + 1) | ((best == count - 1) & promising)


def _grow(candidates: Candidates, count: int, rows: Tensor) -> Iterator[Proposal]:
    """A new line where the residual is high, or two in place of one."""
    family, chunk = open_family(candidates), candidates.chunk
    parameters, noise = candidates.entries[count].parameters[rows], chunk.noise.select(rows)
    lines = family.lines(count, parameters)
    residual = chunk.y[rows] - family.model(count)(chunk.x, parameters)
    narrowest = thresholds.BUMP_LENGTHS * noise.correlation_length()
    bumps = proposals.find_bumps(chunk.x, residual, noise.weight, narrowest, thresholds.BUMPS)
    grown = proposals.add(lines, family.new_lines(bumps))
    if count:
        halves = proposals.split(lines, chunk.x, whiten(residual, noise.taps))
        grown = torch.cat([grown, family.after_split(halves)], 1)
    first = None if count else torch.full_like(rows, family.backgrounds.first)
    yield with_lines(candidates, count, rows, grown, first)


def _may_change_background(candidates: Candidates, count: int, best: Tensor) -> Tensor | None:
    return (best - count).abs() <= 1 if len(candidates.family.backgrounds.names) > 1 else None


def _change_background(candidates: Candidates, count: int, rows: Tensor) -> Iterator[Proposal]:
    backgrounds, entry = candidates.family.backgrounds, candidates.entries[count]
    neighbours = backgrounds.neighbours().to(rows.device)
    if count == 0:
        neighbours[:, backgrounds.needs_peaks] = False
    index, background_kind = neighbours[entry.background_kind[rows]].nonzero().unbind(-1)
    yield Proposal(count, rows[index], entry.parameters[rows[index]], background_kind)


def _may_prune(candidates: Candidates, count: int, best: Tensor) -> Tensor | None:
    if count < 2 or not candidates.applies_rules:
        return None
    entry = candidates.entries[count]
    return (entry.rejected > 0) & (entry.score < candidates.best_score())


def _prune(candidates: Candidates, count: int, rows: Tensor) -> Iterator[Proposal]:
    """Without the lines that a rule objects to, in fits that would otherwise have won."""
    family, entry = open_family(candidates), candidates.entries[count]
    found = candidates.solve(count, rows, entry.parameters[rows], entry.background_kind[rows], Limits(0))[0]
    lines = family.lines(count, found.parameters)
    kept = objections(family, candidates.chunk, rows, lines, found.cost) == 0
    for left in sorted(set(kept.sum(-1).tolist()) - {0, count}):
        some = kept.sum(-1) == left
        yield with_lines(candidates, count, rows[some], lines[some][kept[some]].unflatten(0, (-1, 1, left)))


def _may_shrink(candidates: Candidates, count: int, best: Tensor) -> Tensor | None:
    return (best == count) | (best == count - 1) if count >= 2 else None


def _shrink(candidates: Candidates, count: int, rows: Tensor) -> Iterator[Proposal]:
    """Without a weak line, or with a close pair merged."""
    lines = open_family(candidates).lines(count, candidates.entries[count].parameters[rows])
    yield with_lines(candidates, count, rows, torch.cat([proposals.drop(lines), proposals.merge(lines)], 1))


def _states(candidates: Candidates) -> StateFamily | None:
    return candidates.family if isinstance(candidates.family, StateFamily) else None


def _may_change_kind(candidates: Candidates, count: int, best: Tensor) -> Tensor | None:
    family = _states(candidates)
    if family is None or count == 0 or not (family.may_be_metal or family.split):
        return None
    # One line of the right kind may do the work of three.
    return (best - 2 <= count) & (count <= best)


def _change_kind(candidates: Candidates, count: int, rows: Tensor) -> Iterator[Proposal]:
    """The first strong line as a metal's, or no longer; a doublet as a lone line, or the reverse."""
    family, changed = _states(candidates), []
    assert family is not None
    lines, column = family.lines(count, candidates.entries[count].parameters[rows]), family.column
    metal, lone, _ = family.kinds(lines)
    if family.may_be_metal:
        height = lines[..., AMPLITUDE] * ~lone
        strong = height >= thresholds.METAL_HEIGHT * height.amax(-1, keepdim=True)
        first = lines[..., POSITION].masked_fill(~strong, 2.0).argmin(-1, keepdim=True)
        chosen = (torch.arange(count, device=rows.device) == first) & ~metal
        changed.append(lines.clone()[:, None])
        for key, value in (
            ("metal", 1.0),
            ("asymmetry", thresholds.METAL_ASYMMETRY[0]),
            ("tail", thresholds.METAL_TAIL[0]),
        ):
            changed[-1][:, 0, :, column[key]] = value * chosen
    if family.split:
        changed.append(lines[:, None].repeat(1, count, 1, 1))
        changed[-1][..., column["lone"]].diagonal(dim1=1, dim2=2).copy_(~lone)
    yield with_lines(candidates, count, rows, torch.cat(changed, 1))


# Those that grow are made from the fewest lines upward, and then the others from the most lines downward.
MOVES: dict[str, Move] = {
    "grow": Move(_may_grow, _grow, grows=True),
    "background": Move(_may_change_background, _change_background, exhaustive=True),
    "kind": Move(_may_change_kind, _change_kind),
    "prune": Move(_may_prune, _prune),
    "shrink": Move(_may_shrink, _shrink),
}
