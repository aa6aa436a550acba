"""Which spectra of a series the search for its components looks at."""

import torch
from torch import Tensor

from torchspec.fitting.plan import Plan
from torchspec.fitting.search import thresholds
from torchspec.fitting.series import scans
from torchspec.spectra import in_working_order

# A series of more values than this need not be in memory: so many of its spectra stand for it.
WHOLE_VALUES, _EXCERPT = 10_000_000, 1000


def spaced(rows: Tensor, count: int) -> Tensor:
    """About evenly spaced `rows`, with a jitter that keeps them out of step with a cycle or a map's lines."""
    if len(rows) <= count:
        return rows
    numbers = torch.arange(count, dtype=torch.float64)
    places = ((numbers + (numbers * 0.6180339887) % 1) * len(rows) / count).long()
    places[-1] = len(rows) - 1
    return rows[places.unique()]


def excerpt(size: int, points: int) -> Tensor | None:
    """The rows (E, 3) that stand for a long series, each between its neighbours. None if it is short."""
    if size * points <= WHOLE_VALUES or size < 3:
        return None
    return spaced(torch.arange(1, size - 1), _EXCERPT)[:, None] + torch.arange(-1, 2)


def without_jumps(plan: Plan, rows: Tensor) -> Tensor:
    """Those of `rows` that were not taken while the spectrum jumped. The others show each line twice."""
    y = plan.data.y.detach()
    if len(y) < 3 or len(rows) == 0:
        return rows
    beside = (rows[:, None] + torch.arange(-1, 2)).clamp(0, len(y) - 1).flatten()
    raw = in_working_order(y[beside.to(y.device)].cpu(), plan.data.order)
    curves = scans.detrended(plan.x, scans.filled(raw, raw.isfinite())).unflatten(0, (-1, 3))
    before, own, after = (curves / curves.norm(dim=-1, keepdim=True)).unbind(1)
    likeness, early, late = ((a * b).sum(-1) for a, b in ((before, after), (own, before), (own, after)))
    explained = (early.square() + late.square() - 2 * likeness * early * late) / (1 - likeness.square())
    mixed = (early > likeness * late) & (late > likeness * early) & (explained > thresholds.MIXTURE_LIKENESS)
    caught = mixed & (likeness < thresholds.JUMP_LIKENESS)
    # If most spectra look so, the lines are moving fast all the time.
    return rows[~caught] if 3 * int(caught.sum()) <= len(rows) else rows
