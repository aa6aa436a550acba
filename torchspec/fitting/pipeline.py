"""One chunk from start values to the result's fields."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchspec.backends.solver import Solver, choose_backend
from torchspec.fitting.families.known import FixedFamily
from torchspec.fitting.families.known_starts import candidate_starts, with_tails_held
from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.finish import finish
from torchspec.fitting.plan import Plan
from torchspec.fitting.search import loop, thresholds
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.search.misfit import prune_for_misfit
from torchspec.fitting.search.network import CheckedCandidates, fit_from_network
from torchspec.fitting.search.noise_rounds import settle_noise
from torchspec.fitting.search.published import offer_published_starts
from torchspec.likelihood.chunk import Chunk
from torchspec.model.backgrounds import BackgroundChoices
from torchspec.model.description import POSITION
from torchspec.nn.pseudo_voigt import PseudoVoigt
from torchspec.results.fields import Fields, blank_fields, gather
from torchspec.results.status import Status, status_fields

ESTIMATED_NOISES = ("auto", "counts", "correlated")


def _find_lines(plan: Plan, chunk: Chunk, count: int) -> Tensor:
    """Where a plain search puts `count` peaks, ascending on the caller's axis."""
    family = OpenFamily(
        BackgroundChoices.automatic(plan.data.optical, len(plan.x)),
        PseudoVoigt(),
        plan.data.frame,
        plan.lines.pruning,
    )
    backend = choose_backend(
        "tensor" if plan.settings.backend == "tensor" else "auto", family.model(1), plan.device
    )
    candidates = Candidates(family, chunk, Solver(plan.x, backend), "bic", count)
    finder = loop.Search(candidates, count)
    finder.begin()
    finder.run()
    positions = family.lines(count, candidates.entry(count).parameters)[..., POSITION]
    return positions.sort(descending=plan.data.frame.scale < 0).values


def _fit_known(plan: Plan, family: FixedFamily, chunk: Chunk) -> Candidates:
    count, limits = family.count, plan.limits
    candidates = Candidates(family, chunk, plan.solver, plan.settings.criterion, count)
    starts, handicap = candidate_starts(family, chunk, lambda lines: _find_lines(plan, chunk, lines))
    starts = with_tails_held(family, chunk, starts, plan.solver.ranking, limits)
    entry, each = candidates.entry(count), starts.shape[1]
    entry.parameters[:], entry.background_kind[:] = starts[:, 0], family.backgrounds.first
    several_backgrounds = len(family.backgrounds.names) > 1
    if each > 1 or several_backgrounds or plan.noise in ESTIMATED_NOISES:
        rows = candidates.rows.repeat_interleave(each)
        candidates.offer(
            count,
            rows,
            starts.flatten(0, 1),
            entry.background_kind[rows],
            limits,
            handicap.repeat(len(chunk)),
        )

    explore = loop.Search(candidates, moves=["background"], limits=limits).run
    # The noise comes first, or its slow swings would be taken for a background's terms.
    if plan.noise in ESTIMATED_NOISES:
        settle_noise(candidates, plan.noise, limits, explore)
    explore()
    return candidates


def _fit_by_search(plan: Plan, chunk: Chunk) -> tuple[Candidates, Tensor]:
    """The candidates, and each spectrum's largest allowed count."""
    settings = plan.settings
    candidates = Candidates(plan.lines, chunk, plan.solver.ranking, settings.criterion, plan.count)
    finder = loop.Search(candidates, plan.max_peaks)
    explore = finder.run if settings.search != "published" or plan.count is not None else lambda: None
    finder.begin()
    if settings.search == "published":
        offer_published_starts(candidates, plan.lines, finder.most)
    if plan.noise in ESTIMATED_NOISES:
        if settings.search != "published":
            finder.scout()
        settle_noise(candidates, plan.noise, thresholds.RANKING, explore)
    explore()
    if settings.search == "exhaustive":
        offer_published_starts(candidates, plan.lines, finder.most)
        explore()
    finder.polish(explore)
    if plan.lines.doublet and plan.count is None and plan.noise == "auto":
        prune_for_misfit(candidates, plan.lines.line_size)
    candidates.solver = plan.solver
    return candidates, finder.most


def find_candidates(plan: Plan, chunk: Chunk) -> tuple[Candidates, Tensor | None]:
    """Fits a chunk of usable spectra up to the last solve. The chunk's noise is settled on the way."""
    if plan.network is not None:
        return fit_from_network(plan, chunk, _fit_by_search)
    return (_fit_known(plan, plan.fixed, chunk), None) if plan.fixed else _fit_by_search(plan, chunk)


def _compare_counts(candidates: Candidates, rows: Tensor, count: int, own: Tensor) -> tuple[Tensor, Tensor]:
    """The criterion by count, and the chosen count's lead over the best other that pruning allows."""
    score, rejected = (values[rows] for values in candidates.scores())
    kept = (rejected == 0) & score.isfinite()
    score[:, count], kept[:, count] = own, False
    lead = score.masked_fill(~kept, math.inf).amin(-1) - own
    # A pruned fit is listed only as evidence against its count.
    shown = score.isfinite() & (kept | (score >= own[:, None]))
    return score.masked_fill(~shown, math.nan), lead


def report_best(
    plan: Plan, candidates: Candidates, most: Tensor | None, tracked: Tensor | None
) -> list[tuple[Tensor, Fields]]:
    """The fields of each group of rows that share a count."""
    parts = []
    for count, rows in candidates.winners(candidates.rows):
        candidates.entry(count)
        fields, faults = finish(candidates, count, rows, plan.limits, plan.layout, tracked)
        faults[Status.SPIKES_MASKED] = candidates.chunk.spiked[rows]
        surcharge = candidates.penalty[rows] * candidates.family.backgrounds.extra_parameters(
            candidates.entries[count].background_kind[rows]
        )
        fields["criterion_by_count"], lead = _compare_counts(
            candidates, rows, count, fields[plan.settings.criterion] + surcharge
        )
        if plan.count is None and most is not None:
            faults[Status.PEAK_LIMIT], faults[Status.CLOSE_CALL] = (
                most[rows] == count,
                lead < thresholds.CLOSE_CALL,
            )
        if isinstance(candidates, CheckedCandidates):
            fields["fell_back"] = candidates.fell_back[rows]
        fields["rejection_by_count"] = candidates.scores()[1][rows]
        parts.append((rows, fields | status_fields(faults)))
    return parts


def hopeless(plan: Plan, chunk: Chunk) -> Tensor:
    """The status of the spectra that cannot be fitted at all, and zero for the others."""
    status = torch.where(chunk.flat, Status.FLAT, Status.GOOD)
    return status.masked_fill(chunk.n <= plan.n_needed, Status.NO_DATA)


def assemble(plan: Plan, status: Tensor, parts: Sequence[tuple[Tensor, Fields]]) -> Fields:
    """The chunk's fields from `parts`, whose rows count the usable spectra only."""
    usable, lost = (status == 0).nonzero()[:, 0], status.nonzero()[:, 0]
    placed = [(lost, blank_fields(plan.layout, status[lost]))] if len(lost) else []
    for rows, fields in parts:
        failed = fields["status"] == Status.FAILED
        if bool(failed.any()):
            placed.append((usable[rows[failed]], blank_fields(plan.layout, fields["status"][failed])))
            rows, fields = rows[~failed], {name: values[~failed] for name, values in fields.items()}
        placed.append((usable[rows], fields))
    if plan.network is not None:
        for _, fields in placed:
            fields.setdefault("fell_back", torch.zeros_like(fields["status"], dtype=torch.bool))
    return gather(placed)


def fit_chunk(plan: Plan, rows: slice) -> Fields:
    tracked = plan.raw(rows).double() if torch.is_grad_enabled() and plan.data.y.requires_grad else None
    parts = []
    with torch.no_grad():
        chunk = plan.chunk(rows)
        status = hopeless(plan, chunk)
        usable = (status == 0).nonzero()[:, 0]
    if len(usable) < len(chunk):
        chunk, tracked = chunk.select(usable), None if tracked is None else tracked[usable]
    if len(usable):
        with torch.no_grad():
            parts = report_best(plan, *find_candidates(plan, chunk), tracked)
    return assemble(plan, status, parts)
