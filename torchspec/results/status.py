"""What can be wrong with one spectrum's fit, and what to try."""

from collections.abc import Mapping
from enum import IntEnum

import torch
from torch import Tensor


class Status(IntEnum):
    """Zero is good. Where several faults apply, the one with the lowest number is the `status`."""

    GOOD = 0
    NO_DATA = 1
    FLAT = 2
    FAILED = 3
    OUTLIERS = 4
    SPIKES_MASKED = 5
    NOT_CONVERGED = 6
    PEAK_LIMIT = 7
    RESIDUAL_STRUCTURE = 8
    AT_BOUND = 9
    UNDETERMINED = 10
    CUT_BY_WINDOW = 11
    CLOSE_CALL = 12

    @property
    def advice(self) -> str:
        return _ADVICE[self]


class Flags(tuple[str, ...]):
    """The names of the statuses that apply to one spectrum, the worst first. `in` also takes a `Status`."""

    def __contains__(self, status: object) -> bool:
        return super().__contains__(status.name.lower() if isinstance(status, IntEnum) else status)


def status_fields(faults: Mapping[Status, Tensor]) -> dict[str, Tensor]:
    """`status` and `flag_bits`, from a mask (B,) for each fault."""
    order = sorted(faults)
    found = torch.stack([faults[fault] for fault in order], -1)
    numbers = torch.tensor(order, device=found.device)
    worst = numbers[found.to(torch.uint8).argmax(-1)] * found.any(-1)
    return {"status": worst, "flag_bits": (found * (1 << numbers)).sum(-1)}


_ADVICE = {
    Status.GOOD: "The fit converged and the residual looks like noise.",
    Status.NO_DATA: "Too few finite points are left for the model. Check the spectrum, or widen the window.",
    Status.FLAT: "Every point is the same, as from a dead pixel or an empty frame. Check the spectrum.",
    Status.FAILED: "The model gave no finite value. Check the starts, the bounds and any module of yours.",
    Status.OUTLIERS: (
        "Some points lie far outside the noise and may have pulled the fit. Set them to NaN, or use "
        'noise="auto", which masks isolated spikes.'
    ),
    Status.SPIKES_MASKED: (
        "Isolated spikes were left out of the fit. If they are real lines, name a noise model to keep them."
    ),
    Status.NOT_CONVERGED: (
        "The optimiser reached its iteration limit. Raise max_iterations, or fix or link what the data "
        "cannot settle."
    ),
    Status.PEAK_LIMIT: "The search stopped at its largest count. Raise max_peaks, or narrow the window.",
    Status.RESIDUAL_STRUCTURE: (
        "The residual is not just the stated noise, so the error bars are too small. Look at the plot; try "
        "another shape or background, more peaks or a lower min_area. If the noise does swing so slowly, "
        'say noise="correlated".'
    ),
    Status.AT_BOUND: (
        "A height, position or width ended at a bound and has no error bar; see at_bound. Widen the bound, "
        "or remove the peak."
    ),
    Status.UNDETERMINED: (
        "The data cannot tell some peaks' parameters apart. Use fewer peaks, or fix or link their widths."
    ),
    Status.CUT_BY_WINDOW: (
        "A peak reaches past the window at half its height, so its area is an extrapolation and it may "
        "be background. Widen the window, or narrow it to leave the peak out."
    ),
    Status.CLOSE_CALL: (
        "Another number of peaks fits almost as well; see criterion_by_count. ts.sample gives each "
        "count's probability."
    ),
}
