import os
import shutil
import sys
from pathlib import Path

import h5py
import pytest

import torchspec as ts
from experiments.banks import known_bank
from tests.cli.helpers import KNOWN, OUTPUTS, visible, write_known, write_text
from torchspec.cli import main


def scan(path):
    bank = known_bank(1)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return Path(write_text(path, bank.x, bank.y))


@pytest.mark.parametrize(
    ("raw", "link", "given", "output"),
    [
        ("spectra.csv", None, "spectra.csv", "."),
        ("data/peaks.csv", None, "data", "data"),
        ("data/composition.csv", None, "data/*.csv", "data/../data"),
        ("out/spectra.csv", ("symlink", "scan.csv"), "scan.csv", "out"),
        ("scan.csv", ("symlink", "out/peaks.csv"), "scan.csv", "out"),
        ("scan.csv", ("link", "out/.torchspec.lock"), "scan.csv", "out"),
        ("out/results.parts/scan.csv", None, "out/**/*.csv", "out"),
        ("out/spectra.csv", None, "other.csv", "out"),
    ],
)
def test_no_output_replaces_an_input(command, raw, link, given, output):
    before = scan(raw).read_bytes()
    scan("other.csv")
    if link:
        Path(link[1]).parent.mkdir(exist_ok=True)
        getattr(os, link[0])(Path(raw).absolute(), link[1])
    for flags in ([], ["--overwrite"]):
        run = command("fit", given, "-o", output, *KNOWN, *flags)
        assert run.status == 2 and "never replaced" in run.err and "--overwrite" not in run.err
    assert Path(raw).read_bytes() == before


def test_a_file_that_an_input_links_to_is_kept(command):
    write_known("results.h5", 2)
    with h5py.File("master.nxs", "w") as file:
        file["entry"] = h5py.ExternalLink("results.h5", "entry")
    assert "never replaced" in command("fit", "master.nxs", "-o", ".", "--overwrite").err
    assert len(ts.read("results.h5")[0]) == 2


def test_python_does_not_write_over_the_input(tmp_path):
    raw = scan(tmp_path / "scan.csv")
    before, result = raw.read_bytes(), ts.fit(ts.read(raw)[0], peaks=1)
    for write in (result.save, lambda path, overwrite: ts.report.write(result, path, overwrite)):
        with pytest.raises(ts.InputError, match="never replaced"):
            write(raw, overwrite=True)
    assert raw.read_bytes() == before


def test_a_closed_pipe_neither_stops_a_run_nor_hides_its_status(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(write_known("a.nxs", 30), "b.nxs")
    Path("empty.csv").touch()
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as out, open(os.dup(writer), "w", buffering=1) as err:
        monkeypatch.setattr(sys, "stdout", out)
        monkeypatch.setattr(sys, "stderr", err)
        status = main(["fit", "a.nxs", "b.nxs", "empty.csv", "-o", "out", *KNOWN, "--chunk-size", "10"])
        monkeypatch.undo()
    assert status == 1 and visible(tmp_path / "out") == OUTPUTS
