"""The count of a GPU's launches."""

import torch

from experiments.benchmarks import launches
from tests.stand_in_device import DEVICE


def test_cuda_launches_are_counted_as_a_device_would_see_them():
    with launches.counting() as counter:
        values = torch.ones(4, device=DEVICE).view(2, 2)[0] + 1
        torch.ones(3).sum()
        assert (counter.launches.total(), counter.waits.total()) == (2, 0)
        float(values[values > 0][0])
    assert counter.waits.total() == 2


def test_cuda_launches_do_not_grow_with_the_steps():
    found = launches.main(["--quick"])
    # The tensor path takes over 2,000 and over 500.
    assert found["a known model"] < 100 and found["a sweep"] < 12
    assert found["the search, defaults"] < 15 * 100  # a dozen copies and a launch for each solve
