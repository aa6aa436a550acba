import dataclasses
import subprocess
import sys

import numpy as np
import pytest

import torchspec as ts
from experiments import fuzz_readers, sample_files
from torchspec.io import READ_OPTIONS, limits, open_regions, register_reader, registry
from torchspec.io.options import Options
from torchspec.io.recognition import FORMATS


def test_the_options_load_without_numpy_or_torch():
    code = "import sys, torchspec.io.options; sys.exit('numpy' in sys.modules or 'torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    assert [option.name for option in READ_OPTIONS] == [field.name for field in dataclasses.fields(Options)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"delimeter": ";"}, "Did you mean 'delimiter'"),
        ({"axis": "raman"}, "Unknown axis"),
        ({"photon_energy": -5}, "positive"),
        ({"photon_energy": "Al"}, "must be a number"),
        ({"format": "vms"}, "Did you mean 'vamas'"),
        ({"delimiter": "ab"}, "one character"),
    ],
)
def test_bad_options(written, options, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.read(written(sample_files.text()), **options)


def test_what_is_not_a_file_of_spectra(tmp_path, written, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 100)
    causes = {
        tmp_path: "a folder",
        tmp_path / "absent": "no such file",
        written(b"CDF\x01", "old.nc"): "netCDF-3",
        written(sample_files.text()): "size in bytes",
        7: "path of one file",
    }
    for path, cause in causes.items():
        with pytest.raises(ts.InputError, match=cause):
            ts.read(path)


@pytest.mark.parametrize("name", [name for name in FORMATS if name not in ("text", "mdac")])
def test_the_wrong_format_is_refused(written, name):
    with pytest.raises(ts.InputError, match=r"scan\.dat"):
        ts.read(written(sample_files.text()), format=name)


def test_a_users_reader(written, monkeypatch):
    def reader(path):
        counts = [float(word) for word in path.read_text().split()[1:]]
        return ts.Spectra(np.arange(len(counts)), counts, axis="kinetic", coords={"time": [4]})

    monkeypatch.setattr(registry, "_user_readers", {})
    register_reader("lab", reader, detect=lambda head: head.startswith(b"LAB"))
    (spectra,) = ts.read(written("LAB 5 6 7"), photon_energy=10)
    assert (spectra.x.tolist(), spectra.y.tolist(), spectra.coords["time"]) == ([10, 9, 8], [[5, 6, 7]], 4)
    assert (spectra.name, spectra.metadata["format"]) == ("scan", "lab")
    assert ts.read(written(sample_files.text()))[0].metadata["format"] == "text"
    with pytest.raises(ts.InputError, match=r"scan\.dat: .*'lab'.*five"):
        ts.read(written("LAB five"))


def test_a_part_of_a_region_has_its_own_labels_and_memory(written):
    (region,) = open_regions(written(sample_files.text()))
    region.read(1, 2).y.zero_()
    part = region.read(1, 99)
    np.testing.assert_array_equal(part.y, sample_files.Y[1:])
    assert part.metadata["labels"] == ["second"]


@pytest.mark.parametrize("name", sample_files.ALL)
def test_damaged_files_are_read_rightly_or_refused(tmp_path, name):
    outcomes = dict(fuzz_readers.trials(name, range(96 if name in sample_files.OURS else 32), tmp_path))
    assert {seed: result for seed, result in outcomes.items() if result not in ("read", "refused")} == {}
    assert "refused" in outcomes.values()


def test_the_fuzzer_runs_and_can_tell_a_misread(tmp_path, written):
    assert fuzz_readers.main(["--quick", "--output", str(tmp_path)]) == 0
    assert (
        fuzz_readers.outcome(written(sample_files.text().replace(b"2018", b"2019")), exact=True) == "misread"
    )
