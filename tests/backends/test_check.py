"""`torchspec check`."""

import torch

from torchspec.backends.cpu.backend import CpuBackend
from torchspec.cli import check, main


def test_check_passes_and_names_the_versions(capsys, monkeypatch):
    monkeypatch.setitem(check._REPEATS, "cpu", 1)
    assert main(["check"]) == 0
    printed = capsys.readouterr().out
    assert (
        torch.__version__ in printed and "cpu, tensor: passed" in printed and "cpu, fused: passed" in printed
    )


def test_check_catches_a_wrong_kernel(capsys, monkeypatch):
    solve = CpuBackend.solve

    def wrong(*arguments):
        found = solve(*arguments)
        found.cost *= 1.01
        return found

    monkeypatch.setitem(check._REPEATS, "cpu", 1)
    monkeypatch.setattr(CpuBackend, "solve", wrong)
    assert main(["check"]) == 1
    printed = capsys.readouterr()
    assert (
        "cpu, fused: FAILED" in printed.out and "cost is off" in printed.out and "bug report" in printed.err
    )
