"""Running again after files were added fits only the new ones."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torchspec as ts
from experiments.banks import X, known_bank, pseudo_voigt
from tests.batch.fits_seen import interrupt_after
from tests.cli.helpers import (
    KNOWN,
    assert_same_results,
    column,
    rows_of,
    write_known,
    write_nexus,
    write_text,
)


def scans(*numbers):
    Path("in").mkdir(exist_ok=True)
    for number in numbers:
        write_text(f"in/scan{number}.csv", X, known_bank(1, seed=number).y)


def test_only_new_files_are_fitted_and_the_result_is_that_of_one_run(command, calls):
    scans(1, 3)
    write_known("in/long.nxs", 25)
    Path("in/scan5.csv").write_text("not yet\n")
    words = ("fit", "in", *KNOWN, "--chunk-size", 10, "-o")
    assert command(*words, "out").status == 1
    scans(2, 5)
    calls.clear()
    run = command(*words, "out")
    assert run.status == 0 and "Kept 27 earlier results, and fitted 2 more" in run.out and sum(calls) == 2
    assert command(*words, "whole").status == 0
    assert_same_results("out", "whole")
    Path("in/scan3.csv").unlink()
    assert "the input differs in scan3.csv" in command(*words, "out").err


def test_an_unfinished_run_takes_new_files_too(command, calls):
    scans(1)
    write_known("in/long.nxs", 40)
    words = ("fit", "in", *KNOWN, "--chunk-size", 10, "-o")
    interrupt_after(calls, 3)
    assert command(*words, "out").status == 130
    scans(2)
    assert command(*words, "out").status == 0 and sum(calls) == 42
    assert command(*words, "whole").status == 0
    assert_same_results("out", "whole")


def test_added_spectra_of_a_series_get_its_components(command, calls):
    scans(*range(0, 16, 2))
    words = ("fit", "in", "--series", *KNOWN, "-o", "out")
    assert command(*words).status == 0
    before = ts.load("out").position.clone()
    scans(3)
    run = command(*words)
    assert run.status == 0 and "earlier components" in run.out and calls == [8, 1]
    after = ts.load("out")
    assert after.metadata["labels"][2] == "scan3"
    torch.testing.assert_close(after.position[[0, 1, *range(3, 9)]], before, atol=0, rtol=0)
    np.testing.assert_allclose(after.position[2], known_bank(1, seed=3).position[0], atol=0.1)


def test_kept_results_are_not_charge_corrected_twice(command):
    rng, words = np.random.default_rng(0), ("fit", "*.nxs", "--peaks", 1, "--charge-reference", "C 1s=284.8")
    for name, charge in (("a.nxs", 1.0), ("b.nxs", -0.5)):
        y = pseudo_voigt(X, 1000, 284.8 + charge, 1.2, 0) + rng.normal(50, 2, (1, 251))
        write_nexus(name, X, {"C 1s": y})
        assert command(*words, "-o", "out").status == 0
    assert column(rows_of("out/spectra.csv"), "charge_shift") == pytest.approx([-1, 0.5], abs=0.01)
    assert [float(result.x[0]) for result in ts.load("out")] == pytest.approx(
        [X[0] - 1, X[0] + 0.5], abs=0.01
    )


def test_a_finished_run_of_another_release_still_gets_curves(command, monkeypatch):
    scans(1)
    with monkeypatch.context() as release:
        release.setattr("torchspec.batch.identity.__version__", "0.0.1")
        assert command("fit", "in", *KNOWN, "-o", "out").status == 0
    run = command("fit", "in", *KNOWN, "-o", "out", "--curves", "csv")
    assert run.status == 0 and "TorchSpec 0.0.1" in run.out and Path("out/curves/scan1.csv").exists()
    scans(2)
    assert command("fit", "in", *KNOWN, "-o", "out").status == 2
