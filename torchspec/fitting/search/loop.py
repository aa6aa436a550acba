"""The one loop of the search: propose, solve, score and keep, batched over spectra and candidates.

Every move is made once from each fit near a spectrum's best, until no move finds a better one. What
happens to a spectrum depends on that spectrum alone.
"""

from collections.abc import Callable, Sequence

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
        self._best: tuple[Tensor, list[int]] | None = None  # each spectrum's count, and the distinct ones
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

    def _due(self, count: int, name: str, wanted: Tensor | bool) -> Tensor:
        """The `wanted` rows from which a move has yet to be made. They are marked as having made it."""
        entry, bit = self.candidates.entries[count], move_bit(name)
        rows = (wanted & entry.score.isfinite() & (entry.tried & bit == 0)).nonzero()[:, 0]
        if len(rows):
            entry.tried[rows] |= bit
        return rows

    def make(self, name: str, count: int) -> int:
        """Makes one move from the fits with `count` lines. Returns for how many spectra it was due."""
        candidates, move = self.candidates, MOVES[name]
        if self._best is None:
            best = candidates.best()
            self._best = best, best.unique().tolist()
        # A given count is reached by growing through all below it.
        offsets, (best, distinct) = None if move.grows and candidates.count else move.offsets, self._best
        if offsets is not None and all(count - one not in offsets for one in distinct):
            return 0
        if bool((candidates.entries[count].tried & move_bit(name)).all()):
            return 0
        wanted = move.wanted(candidates, count, best)
        if wanted is False:
            return 0
        if offsets is not None:
            wanted = wanted & (best > count - offsets.stop) & (best <= count - offsets.start)
        if self._gives_up and not move.grows and move.offsets is not None:
            wanted = wanted & (best < self.most)
        rows = self._due(count, name, wanted & (count < self.most) if move.grows else wanted)
        if len(rows):
            entry, self._best = candidates.entries[count], None
            before = entry.background_kind[rows]
            for proposal in move.propose(candidates, count, rows):
                candidates.offer(*proposal, self.limits)
            if move.exhaustive:
                entry.tried[rows[entry.background_kind[rows] == before]] |= move_bit(name)
        return len(rows)

    def begin(self) -> None:
        """Fits the background alone."""
        candidates, family = self.candidates, open_family(self.candidates)
        kind = torch.full_like(candidates.rows, family.backgrounds.first_alone)
        candidates.offer(0, candidates.rows, family.first_start(candidates.chunk), kind, self.limits)

    def climb(self) -> int:
        """Adds lines for as long as that helps. Returns how many moves were made."""
        names, entries = [name for name in self.moves if MOVES[name].grows], self.candidates.entries
        self._best, counts = None, range(int(self.most.max()) if names else 0)
        return sum(self.make(name, count) for count in counts if count in entries for name in names)

    def revise(self) -> int:
        """Makes the moves that add no line."""
        self._best, names = None, [name for name in self.moves if not MOVES[name].grows]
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
            best = candidates.best()
            due = {
                count: self._due(count, "polish", best == count)
                for count in best.unique().tolist()
                if count in candidates.entries
            }
            if not any(len(rows) for rows in due.values()):
                return False
            for count, rows in due.items():
                candidates.refit(count, rows, Limits())
            explore()
            return True

        until_idle([polish_once])
