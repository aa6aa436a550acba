"""The one loop of the search: propose, solve, score and keep, batched over spectra and candidates.

Every move is made once from each fit near a spectrum's best, until no move finds a better one. What
happens to a spectrum depends on that spectrum alone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.families.states import StateFamily
from torchspec.fitting.search import thresholds
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.search.moves import (
    MOVES,
    NOT_FOR_FREE_PEAKS,
    NOT_FOR_STATES,
    NOT_FOR_STATES_ON_SPLINE,
    open_family,
)
from torchspec.optim.problem import Limits


def until_idle(steps: Sequence[Callable[[], object]], most_rounds: int | None = None) -> None:
    """Takes the steps in turn, until each has returned something false since any returned something true."""
    idle = 0
    for turn in range(len(steps) * (most_rounds or thresholds.MOST_ROUNDS)):
        idle = 0 if steps[turn % len(steps)]() else idle + 1
        if idle == len(steps):
            return


def move_bit(name: str) -> int:
    """The bit of `Fits.tried` for a move, or for "polish"."""
    return 1 << ["polish", *MOVES].index(name)


class _Standing(NamedTuple):
    """Where each spectrum's search stands. Most moves are due for none, and the host can see that alone."""

    on_device: Tensor  # `best`
    best: np.ndarray
    distinct: set[int]  # among `best`
    most: np.ndarray
    tried: dict[int, np.ndarray]  # by count: `Fits.tried`, with every bit set where there is no fit


class Search:
    """Makes the named `moves` on the candidates. By default it makes all that suit their family."""

    def __init__(
        self,
        candidates: Candidates,
        max_peaks: int = 0,
        moves: Sequence[str] | None = None,
        limits: Limits = thresholds.RANKING,
    ) -> None:
        self.candidates, self.limits, family = candidates, limits, candidates.family
        left_out = NOT_FOR_STATES if isinstance(family, StateFamily) else NOT_FOR_FREE_PEAKS
        if family.backgrounds.stiffness is not None and isinstance(family, StateFamily):
            left_out = NOT_FOR_STATES_ON_SPLINE
        self.moves = [name for name in MOVES if name not in left_out] if moves is None else list(moves)
        self._standing: _Standing | None = None
        # Lines that reach the usual limit are flagged, and no rearranging of them is worth its time.
        self._gives_up = (
            isinstance(family, StateFamily)
            and candidates.count is None
            and max_peaks >= thresholds.MOST_LINES
        )
        self.most = torch.zeros_like(candidates.rows)  # each spectrum's largest count
        if isinstance(family, OpenFamily):
            # Never more parameters than half the points.
            room = (candidates.chunk.n / 2 - family.n_coefficients) // family.line_price
            given = candidates.count
            self.most = room.clamp(1, max(max_peaks, 1)).long() if given is None else given + (room > given)
            candidates.most = self.most

    def _look(self) -> _Standing:
        if self._standing is None:
            entries, on_device = self.candidates.entries, self.candidates.best()
            table = torch.stack([on_device, self.most, *(entry.tried for entry in entries.values())])
            table[2:].masked_fill_(torch.stack([entry.score for entry in entries.values()]).isinf(), -1)
            best, most, *tried = table.cpu().numpy()
            by_count = dict(zip(entries, tried, strict=True))
            self._standing = _Standing(on_device, best, set(best.tolist()), most, by_count)
        return self._standing

    def _mark(self, count: int, name: str, due: np.ndarray) -> Tensor:
        """The rows of the mask `due`, which count from now on as having made that move."""
        tried, self._standing = self.candidates.entries[count].tried, None
        rows = torch.from_numpy(np.flatnonzero(due)).to(tried.device)
        tried[rows] |= move_bit(name)
        return rows

    def _due(self, name: str, count: int) -> np.ndarray | None:
        """For which spectra a move has yet to be made and is worth it, if for any."""
        candidates, move, now = self.candidates, MOVES[name], self._look()
        # A given count is reached by growing through all below it.
        offsets = None if move.grows and candidates.count else move.offsets
        if offsets is not None and all(count - one not in offsets for one in now.distinct):
            return None
        due = now.tried[count] & move_bit(name) == 0
        if offsets is not None:
            due &= (now.best > count - offsets.stop) & (now.best <= count - offsets.start)
        if move.grows:
            due &= count < now.most
        elif self._gives_up and move.offsets is not None:
            due &= now.best < now.most
        if due.any():
            wanted = move.wanted(candidates, count, now.on_device)
            due &= wanted if isinstance(wanted, bool) else wanted.cpu().numpy()
        return due if due.any() else None

    def make(self, name: str, count: int) -> int:
        """Makes one move from the fits with `count` lines. Returns for how many spectra it was due."""
        due = self._due(name, count)
        if due is None:
            return 0
        candidates, move, rows = self.candidates, MOVES[name], self._mark(count, name, due)
        entry = candidates.entries[count]
        before = entry.background_kind[rows] if move.exhaustive else None
        for proposal in move.propose(candidates, count, rows):
            candidates.offer(*proposal, self.limits)
        if before is not None:
            entry.tried[rows] |= (entry.background_kind[rows] == before) * move_bit(name)
        return len(rows)

    def begin(self) -> None:
        """Fits the background alone."""
        candidates, family = self.candidates, open_family(self.candidates)
        kind = torch.full_like(candidates.rows, family.backgrounds.first_alone)
        candidates.offer(0, candidates.rows, family.first_start(candidates.chunk), kind, self.limits)

    def climb(self) -> int:
        """Adds lines for as long as that helps. Returns how many moves were made."""
        names, entries = [name for name in self.moves if MOVES[name].grows], self.candidates.entries
        self._standing = None
        counts = range(self._look().most.max() if names else 0)
        return sum(self.make(name, count) for count in counts if count in entries for name in names)

    def revise(self) -> int:
        """Makes the moves that add no line."""
        self._standing, names = None, [name for name in self.moves if not MOVES[name].grows]
        return sum(
            self.make(name, count) for count in sorted(self.candidates.entries)[::-1] for name in names
        )

    def scout(self) -> None:
        """Climbs without the rules until the next `run`, so that the residual holds nothing but noise."""
        self.candidates.applies_rules = False
        self.climb()

    def run(self) -> None:
        candidates = self.candidates
        if candidates.count is None and not candidates.applies_rules:
            candidates.applies_rules = True
            for count, entry in candidates.entries.items():
                candidates.refit(count, candidates.rows, Limits(0))
                if count - 1 in candidates.entries:  # one that the rules allow may have been passed over
                    candidates.entries[count - 1].tried[entry.rejected > 0] = 0
        until_idle([self.climb, self.revise])

    def polish(self, explore: Callable[[], None]) -> None:
        """Takes the best fits to their optimum, where a rule may reject them and the search go on."""
        candidates = self.candidates

        def polish_once() -> bool:
            self._standing = None
            now, bit = self._look(), move_bit("polish")
            due = {
                count: (now.best == count) & (tried & bit == 0) for count, tried in sorted(now.tried.items())
            }
            if not any(mask.any() for mask in due.values()):
                return False
            for count, mask in due.items():
                if mask.any():
                    candidates.refit(count, self._mark(count, "polish", mask), Limits())
            explore()
            return True

        until_idle([polish_once])
