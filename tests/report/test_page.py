import json
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import torch

import torchspec as ts
from experiments.banks import PAPER_MODEL, X, known_bank, known_start
from tests.cli.helpers import KNOWN, rows_of
from torchspec.batch.digest import digest
from torchspec.batch.states import error_of
from torchspec.io import store
from torchspec.plot.numbers import with_error
from torchspec.report import page


class Page(HTMLParser):
    """The page as it is before its script runs."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.data = [], "", []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.cdata_elem != "script":
            self.text += data + "\n"
        elif self.tags[-1][1]:
            self.data.append(json.loads(data))

    def assert_self_contained(self):
        assert [attributes for tag, attributes in self.tags if tag == "script"].count({}) == 2
        for _, attributes in self.tags:
            assert not any(key.startswith("on") for key in attributes)
            assert all(attributes.get(key, "#").startswith(("#", "data:")) for key in ("href", "src"))


@pytest.fixture(scope="module")
def result():
    y = known_bank(40).y
    y[5] = np.nan
    y[17] += 150 * np.sin(X)
    return ts.fit(
        ts.Spectra(X, y, "C 1s", coords={"Angle": np.arange(40.0)}), start=known_start(), **PAPER_MODEL
    )


def test_a_batch_shows_a_typical_fit_and_then_the_worst(result, tmp_path):
    ts.report.write(result, tmp_path / "r.html")
    found = Page(tmp_path / "r.html")
    found.assert_self_contained()
    typical, *worst = map(int, re.findall(r"Spectrum (\d+) ·", found.text))
    assert result.status[typical] == 0 and worst[:2] == [5, 17] and len(found.data[0]["fits"]) == 40
    error = error_of(result.to_record().rows, "area")[17, 1]
    assert with_error(float(result.area[17, 1]), error) in found.text
    assert ts.Status.NO_DATA.advice in found.text
    with pytest.raises(ts.InputError, match="already exists"):
        ts.report.write(result, tmp_path / "r.html")


def test_a_large_map_is_thinned_to_true_pixels(result, tmp_path):
    rows = torch.arange(300 * 280) % 40
    large = replace(result, fields=result.fields | {"y": result.y.float()}).select(rows)
    large = replace(large, batch_shape=(300, 280), coords={"u": torch.arange(280.0).repeat(300)})
    record = large.to_record()
    found = digest(record, store.pieces(record, 9001))
    assert found.pixels.batch_shape == (256, 256) and len(found.sample.rows) == 2000
    corners = found.pixels.rows["area"].reshape(256, 256, 3)[::255, ::255]
    np.testing.assert_array_equal(corners, large.area[::299, ::279])
    assert sum(found.statuses.values()) == 84_000 and found.statuses[ts.Status.NO_DATA] == 2100
    ts.report.write([large, result], tmp_path / "map.html")
    kept = [len(data["fits"]) for data in Page(tmp_path / "map.html").data]
    assert (tmp_path / "map.html").stat().st_size < 15e6 and kept[0] > 400 and kept[1] == 40


def test_with_too_many_regions_the_doubtful_stay(result, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "_BUDGET", 50_000)
    ts.report.write([replace(result.select([row]), name=f"r{row}") for row in range(20)], tmp_path / "r.html")
    drawn = [attributes["id"] for tag, attributes in Page(tmp_path / "r.html").tags if tag == "section"]
    assert drawn[:2] == ["region5", "region17"] and len(drawn) < 10


def test_names_stay_text_everywhere(command, monkeypatch):
    hostile = "=cmd|'/../x'!A1 <script>alert(1)</script>\"><img src=x onerror=y> $\\frac$"
    spectra = ts.Spectra(X, known_bank(3).y, hostile, coords={hostile: [1, 2, 3], "file": [4, 5, 6]})
    spectra.metadata = {
        "labels": ["@SUM(1)", "-1+1\x1b[2J", "ok"],
        "notes": [hostile + "\x1b[2J"],
        "x_unit": "<i>",
    }
    monkeypatch.setattr("torchspec.io.registry._user_readers", {})
    ts.io.register_reader("mine", lambda path: spectra, suffixes=".mine")
    name = "+<u>\udcff.mine"
    Path(name).write_text("x")
    run = command("fit", name, "-o", "out", *KNOWN, "--write-models", "--log-dir", "logs")
    assert run.status == 0 and "\x1b" not in run.out + run.err
    found = Page("out/report.html")
    found.assert_self_contained()
    assert hostile in found.text and "u" not in dict(found.tags)
    row = rows_of("out/spectra.csv")[1]
    assert (row["region"], row["'" + hostile], row["coord_file"]) == ("'" + hostile, "2.0", "5.0")
    assert row["file"].startswith("'+") and row["label"].startswith("'-1")
    assert ts.load("out").name == hostile and hostile in ts.load("out").coords
    assert [bool(re.fullmatch(r"[\w-]+\.toml", path.name)) for path in Path("out/models").iterdir()] == [
        True
    ] * 3


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [
        (284.81234, 0.01349, "284.812 ± 0.013"),
        (67012.3, 9210, "67000 ± 9200"),
        (3.2571e-7, 1.2e-9, "(3.257 ± 0.012)e-7"),
        (-0.0001, 0.25, "0.00 ± 0.25"),
        (1.5, np.nan, "1.5"),
        (np.nan, 1, "–"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, std, text):
    assert with_error(value, std) == text


def test_results_of_the_released_format_are_shown(tmp_path):
    for path in (Path(__file__).parents[1] / "io" / "stored").glob("*_v1.h5"):
        ts.report.write(ts.load(path), tmp_path / "r.html", overwrite=True)
        assert Page(tmp_path / "r.html").data[0]["fits"]
