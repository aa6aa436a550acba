"""Compiled loops: their threads, their layouts and their cache."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from torchspec.host.loops import loop, place_of

SCRIPT = """
import numpy as np, constants
from torchspec.host.loops import helper, loop

@helper
def scaled(value):
    return constants.FACTOR * value

@loop()
def apply(first, stop, values, found):
    for row in range(first, stop):
        found[row] = scaled(values[row])

for kind in (np.float32, np.float64):
    print(float(apply(1, np.ones(1, kind), out=(np.empty(1, kind),))[0]))
print(sum(apply.compiled.stats.cache_hits.values()))
"""


@loop(3)
def places(first, stop, x, values, found):
    for row in range(first, stop):
        found[row] += place_of(x, values[row])


@pytest.mark.parametrize("rows", [0, 1, 8, 101])
def test_threads_fill_each_row_once_from_any_layout(rows, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    x, values = torch.arange(10.0), torch.linspace(-1, 11, 2 * rows).round(decimals=1)[::2]
    (found,) = places(rows, x, values, out=(np.zeros(rows, np.int64),))
    assert (
        found.tolist() == np.searchsorted(x.numpy(), values.numpy()).tolist()
        and len(places.compiled.signatures) == 1
    )


def test_the_cache_notices_another_files_constant_and_code_under_the_wrong_name(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)

    def run(factor):
        (tmp_path / "constants.py").write_text(f"FACTOR = {factor}")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", tmp_path / "script.py"]
        return subprocess.check_output(command, env=environment, text=True).split()

    assert run(2.0) == ["2.0", "2.0", "0"]
    single, double = sorted(tmp_path.rglob("*.nbc"))
    assert run(2.0) == ["2.0", "2.0", "2"]
    single.write_bytes(double.read_bytes())
    assert run(2.0)[:2] == ["2.0", "2.0"]
    assert run(3.0) == ["3.0", "3.0", "0"]
