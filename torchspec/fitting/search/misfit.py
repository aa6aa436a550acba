"""Keeping the search from patching, with more lines, a misfit that no line can remove."""

import torch
from torch import Tensor

from torchspec.fitting.search.candidates import Candidates
from torchspec.likelihood.gaussian import ORDER, whiten


def _white_residual(candidates: Candidates, count: int, rows: Tensor) -> Tensor:
    chunk = candidates.chunk
    curve = candidates.family.model(count)(chunk.x, candidates.entries[count].parameters[rows])
    return whiten(chunk.y[rows] - curve, chunk.noise.select(rows).taps).double()


def _unpredictable_share(white: Tensor) -> Tensor:
    """How much of each residual's power the points before do not foretell."""
    windows = white.unfold(-1, ORDER + 1, 1)
    products = windows.mT @ windows
    return torch.linalg.cholesky_ex(products)[0][:, -1, -1].square() / products[:, -1, -1]


def prune_for_misfit(candidates: Candidates, line_size: int) -> None:
    """Rejects the lines that only make a smooth misfit smaller.

    A doublet's split and ratio are rigid, so data that differ from them keep a misfit, and the criterion
    takes each point of it for fresh evidence. So each count may also be judged on the part of its residual
    that is not smooth. It then pays for the filter, and twice for its lines.
    """
    for best, rows in list(candidates.winners(candidates.rows)):
        if best < 2:
            continue
        counts, scores = [count for count in sorted(candidates.entries) if 0 < count <= best], []
        for count in counts:
            share = _unpredictable_share(_white_residual(candidates, count, rows))
            change = candidates.chunk.n[rows] * share.log() + candidates.penalty[rows] * (
                ORDER + line_size * count
            )
            scores.append(
                candidates.entries[count].rank()[rows] + change.nan_to_num(0.0, 0.0, 0.0).clamp(max=0)
            )
        chosen = rows.new_tensor(counts)[torch.stack(scores, -1).argmin(-1)]
        noisy = _white_residual(candidates, best, rows).square().sum(-1) > candidates.chunk.least_cost(rows)
        for count, entry in candidates.entries.items():
            entry.rejected[rows[noisy & (chosen < best) & (count > chosen)]] = 1
