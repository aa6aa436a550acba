"""Fitting from a network's start values, with the search for the spectra on which it cannot be trusted.

A fit is trusted when its residual has no room for another peak and none of its peaks can be spared. The
other spectra get the very fit that they would have had without the network. A spectrum falls back if:

- its fit does not converge, has a peak that pruning would remove, or has no peak;
- its residual shows a clear misfit, or correlated noise, which can hide a missed peak;
- a fit with one peak more or fewer comes close in the criterion. These are tried where the residual hints at
  a missed peak, and where a peak is weak; `criterion_by_count` lists only the counts that were tried;
- the network's count is not the one in `peaks`, or exceeds `max_peaks`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchspec.errors import InputError
from torchspec.fitting.errors import covariance
from torchspec.fitting.families.lines import OpenFamily
from torchspec.fitting.plan import Plan
from torchspec.fitting.search import loop, proposals, thresholds
from torchspec.fitting.search.candidates import Candidates
from torchspec.fitting.search.noise_rounds import settle_noise
from torchspec.fitting.search.states import Found
from torchspec.likelihood.chunk import Chunk
from torchspec.likelihood.gaussian import CORRELATED
from torchspec.model.description import AMPLITUDE, POSITION, WIDTH
from torchspec.optim.problem import Limits


def _predict(plan: Plan, chunk: Chunk) -> tuple[Tensor, Tensor]:
    """Each spectrum's count, and lines (B, K, M) on the working scales, the surest first."""
    frame, shape = plan.data.frame, plan.lines.shape
    y = chunk.raw if chunk.valid is None else chunk.raw.where(chunk.valid, math.nan)
    found = plan.network.predict_starts(
        frame.to_caller(plan.x).to(plan.device), y.to(plan.device), axis=plan.data.axis
    )
    try:
        count = found["n_peaks"].to(y.device).long().reshape(len(y))
        height, position, fwhm = (found[name].to(chunk.scale) for name in ("height", "position", "fwhm"))
        columns = [height / chunk.scale[:, None], frame.to_working(position), fwhm / abs(frame.scale)]
        for extra in shape.extras:
            columns.append(found.get(extra.name, torch.full_like(height, extra.start)).to(height))
        lines = torch.stack(columns, -1).to(chunk.y).reshape(len(y), height.shape[1], len(columns))
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise InputError(
            "predict_starts must return a dict of tensors: n_peaks (B,), and height, position and fwhm "
            f"(B, K). Reading it gave {error!r}."
        ) from None
    return (
        (count, lines)
        if plan.lines.doublet is None
        else _main_lines(count, lines, plan.lines.doublet.split / abs(frame.scale))
    )


def _main_lines(count: Tensor, lines: Tensor, split: float) -> tuple[Tensor, Tensor]:
    """Without the peaks that stand where another's partner would."""
    position, fwhm = lines[..., POSITION], lines[..., WIDTH]
    present = torch.arange(lines.shape[1]) < count[:, None]
    miss = (position[:, :, None] - position[:, None] - split).abs()
    partner = ((miss < fwhm[..., None].clamp(max=abs(split)) / 2) & present[:, None]).any(-1)
    order = partner.long().argsort(dim=-1, stable=True)
    return (present & ~partner).sum(-1), lines.gather(1, order[..., None].expand_as(lines))


def _try_backgrounds(candidates: Candidates) -> None:
    loop.Search(candidates, moves=["background"]).run()


def _largest_misfit(white: Tensor) -> Tensor:
    """About what one more peak could take from Σ white², for `white` (B, N) of variance one.

    It is the power in the sums of a few neighbouring blocks of points, at the worst place and size.
    """
    points = white.shape[1]
    sums, size = pad(white, (1, 0)).cumsum(-1), 2
    largest = white.new_full((len(white),), 0.0 if points >= size * (thresholds.SWINGS + 1) else math.inf)
    while size * (thresholds.SWINGS + 1) <= points:
        # Averaged over where the blocks begin, or a swing could fall between two.
        power = pad((sums[:, size:] - sums[:, :-size]).square_(), (1, 0)).cumsum(-1) / size**2
        run = size * thresholds.SWINGS
        by_chance = 2 * math.log(points / run)  # small blocks have more places to look
        largest = torch.maximum(largest, (power[:, run:] - power[:, :-run]).amax(-1) - by_chance)
        size *= 2
    return largest


def _without_weakest(lines: Tensor, strength: Tensor) -> Tensor:
    """Starts (B, 2, K - 1, M): the weakest line dropped, and merged with its nearest neighbour."""
    weakest = strength.argmin(-1, keepdim=True)
    position, fwhm = lines[..., POSITION], lines[..., WIDTH]
    distance = (position - position.gather(1, weakest)).abs() / (fwhm + fwhm.gather(1, weakest))
    order = distance.scatter(1, weakest, -1.0).argsort(dim=-1, stable=True)
    lines = lines.gather(1, order[..., None].expand_as(lines))
    return torch.stack([lines[:, 1:], torch.cat([proposals.merge(lines[:, :2])[:, 0], lines[:, 2:]], 1)], 1)


def _examine(candidates: Candidates, family: OpenFamily, count: int, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Polishes the fits. Gives their misfit (B,), infinite if they failed, and each peak's squared t."""
    chunk, entry = candidates.chunk, candidates.entries[count]
    found = candidates.refit(count, rows, Limits(), details=True)
    assert found is not None
    noise = chunk.noise.select(rows)
    variance = found.cost / (chunk.n[rows] - noise.silent - found.parameters.shape[1]).clamp(min=1)
    variance = torch.where(noise.variance.isnan(), variance, noise.variance)[:, None]
    residual = (chunk.y[rows] - found.curve) * (1 if noise.weight is None else noise.weight)
    misfit = _largest_misfit(residual * variance.rsqrt().to(residual)).double()
    # A missed peak can pass for correlated noise, and only the search tells the two apart.
    failed = (
        ~(found.converged & (entry.rejected[rows] == 0)) | (noise.kind & CORRELATED != 0) | misfit.isnan()
    )
    # Every term of the background is left free here, as one of them might stand in for the peak.
    inverse = covariance.invert(found.normal, torch.ones_like(found.parameters, dtype=torch.bool))[0]
    height, spread = (
        family.lines(count, v)[..., AMPLITUDE] for v in (found.parameters, inverse.diagonal(0, 1, 2))
    )
    strength = (height.square() / (spread.abs() * variance)).nan_to_num(0.0)
    return misfit.masked_fill(failed, math.inf), strength


def _offer_fewer(
    candidates: Candidates, family: OpenFamily, count: int, rows: Tensor, strength: Tensor
) -> None:
    entry = candidates.entries[count]
    parameters = entry.parameters[rows]
    proposed = _without_weakest(family.lines(count, parameters), strength).flatten(2)
    coefficients = parameters[:, None, count * family.line_size :].expand(-1, 2, -1)
    start, twice = torch.cat([proposed, coefficients], -1).flatten(0, 1), rows.repeat_interleave(2)
    candidates.offer(count - 1, twice, start, entry.background_kind[twice], thresholds.RANKING)


def _check(candidates: Candidates, family: OpenFamily, count: Tensor, groups: dict[int, Tensor]) -> Tensor:
    """Which spectra's fits, with `count` lines each, can be trusted."""
    price = candidates.penalty * family.line_price
    misfit, strengths = torch.zeros_like(price), {}
    for k, rows in groups.items():
        misfit[rows], strengths[k] = _examine(candidates, family, k, rows)
    if candidates.count is not None:
        return misfit < price
    trusted = misfit < thresholds.GROSS_MISFIT * price
    finder = loop.Search(candidates)
    finder.most = (count + 1) * (trusted & (misfit > thresholds.SOME_MISFIT * price))
    finder.climb()
    for k, rows in groups.items():
        weak = trusted[rows] & (strengths[k].amin(-1) < thresholds.WEAK * price[rows])
        if k == 1:
            trusted[rows[weak]] = False
        elif bool(weak.any()):
            _offer_fewer(candidates, family, k, rows[weak], strengths[k][weak])

    def lags() -> Tensor:
        """How far each other count is behind, in prices."""
        score = candidates.scores()[0]
        return ((score - score.gather(1, count[:, None])) / price[:, None]).scatter(
            1, count[:, None], math.inf
        )

    # Another background may let fewer peaks catch up, unless they are far behind.
    behind = lags()
    for k, entry in candidates.entries.items():
        entry.tried[(count <= k) | (behind[:, k] > thresholds.WEAK)] |= loop.MOVE_BITS["background"]
    _try_backgrounds(candidates)
    return trusted & (lags().amin(-1) > thresholds.MARGIN)


def _polish_and_check(plan: Plan, chunk: Chunk, count: Tensor, lines: Tensor) -> tuple[Candidates, Tensor]:
    """The fits from those starts, and which can be trusted."""
    family = plan.lines
    candidates = Candidates(family, chunk, plan.solver.ranking, plan.settings.criterion, plan.count)
    groups = {k: (count == k).nonzero()[:, 0] for k in count.unique().tolist()}
    coefficients = family.first_coefficients(chunk)
    for k, rows in groups.items():
        start = torch.cat([lines[rows, :k].flatten(1), coefficients[rows]], -1)
        candidates.offer(k, rows, start, torch.full_like(rows, family.backgrounds.first), thresholds.RANKING)
    if plan.noise not in ("uniform", "given"):
        settle_noise(candidates, plan.noise, thresholds.RANKING, lambda: None)
    _try_backgrounds(candidates)
    # A fit that gave no finite value cannot be examined, nor trusted.
    groups = {k: rows[candidates.entries[k].score[rows].isfinite()] for k, rows in groups.items()}
    trusted = _check(candidates, family, count, {k: rows for k, rows in groups.items() if len(rows)})
    return candidates, trusted & candidates.best_score().isfinite()


def fit_from_network(plan: Plan, chunk: Chunk) -> tuple[list[Found], Tensor]:
    """The fits that can be trusted, and the rows that are left to the search."""
    candidates = Candidates(plan.lines, chunk, plan.solver, plan.settings.criterion, plan.count)
    most, left = loop.Search(candidates, plan.max_peaks).most, torch.ones_like(chunk.flat)
    count, lines = _predict(plan, chunk)
    beyond = torch.arange(lines.shape[1]) >= count[:, None]
    usable = (
        (count > 0) & (count <= most.clamp(max=lines.shape[1])) & (lines.isfinite().all(-1) | beyond).all(-1)
    )
    rows = (usable if plan.count is None else usable & (count == plan.count)).nonzero()[:, 0]
    # A network predicts free peaks, and knows nothing of a level's partners.
    if len(rows) == 0 or (plan.levels is not None and plan.levels.first and plan.levels.first.split):
        return [], candidates.rows
    tried, trusted = _polish_and_check(plan, chunk.select(rows), count[rows], lines[rows])
    tried.solver, left[rows[trusted]] = plan.solver, False
    found = Found(tried, tried.rows[trusted], rows[trusted], most[rows], searched=False)
    return [found], left.nonzero()[:, 0]
