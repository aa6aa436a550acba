"""The report as a user meets it: with a mouse, in a browser that has no network."""

import base64
from dataclasses import replace

import numpy as np
import pytest
import torch
from selenium.webdriver.support.ui import Select

import torchspec as ts
from experiments.banks import PAPER_MODEL, X, known_bank, known_start
from tests.report.browser import Browser, programs
from torchspec.batch.composition import Composition
from torchspec.batch.job import Outcome
from torchspec.report import page

pytestmark = pytest.mark.skipif(not all(programs()), reason="needs Chromium and its driver")
HOSTILE = "</script><b>bold</b><a href='#x'>%{x}</a><img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("downloads"))
    yield browser
    browser.driver.quit()


@pytest.fixture
def show(chromium, tmp_path):
    def show(results):
        ts.report.write(results, tmp_path / "report.html")
        chromium.open(tmp_path / "report.html")
        return chromium

    yield show
    assert chromium.complaints() == []


@pytest.fixture(scope="module")
def series():
    y = known_bank(48).y
    y[5], y[20] = np.nan, 1000 * y[20]
    spectra = ts.Spectra(X, y, "C 1s", coords={"time": 1.7e9 + np.arange(48.0)})
    return ts.fit(spectra, start=known_start(), **PAPER_MODEL)


def test_a_series_is_clicked_compared_and_filtered(show, series):
    browser = show(series)
    fractions, _, ratio = (browser.plot(".overview .plot", number) for number in range(3))
    shares = 100 * series.fractions().value.numpy()
    browser.mouse(fractions, (1.7e9 + 31, shares[31, 0]), press=True)
    browser.until(lambda: browser.text(".viewer h4").startswith("Spectrum 31 "))
    drawn = browser.run(
        "return arguments[0].data.find(t => t.name == 'fit').y", browser.plot(".viewer .plot")
    )
    np.testing.assert_allclose(drawn, series.curve()[31][series.x.argsort()], rtol=1e-3)

    Select(browser.all("[aria-label=Numerator]")[2]).select_by_visible_text("peak 2")
    plotted = "return arguments[0].data.at(-1).y.map(v => v || null)"
    values = np.array(browser.run(plotted, ratio), float)
    np.testing.assert_allclose(values, series.area_ratio(2, 0).value, rtol=1e-5)

    browser.all(".statuses input[value='0']")[0].click()
    shown = [card.get_attribute("data-status") for card in browser.all("section > article:not([hidden])")]
    assert shown and "0" not in shown
    browser.plot(".overview .plot", 2)
    browser.until(lambda: browser.run(plotted, ratio)[int((series.status == 0).nonzero()[0])] is None)


def test_a_pixel_opens_its_fit_or_the_nearest_that_was_kept(show, series, monkeypatch):
    monkeypatch.setattr(page, "_BUDGET", 1)
    monkeypatch.setattr(page.Report, "_make_room", lambda self, most: None)
    browser = show(replace(series, batch_shape=(6, 8), coords={}))
    kept = browser.run("return explorers[0].fits.map(fit => fit.row)")
    area = browser.plot(".overview .plot", 3)
    assert browser.run("return arguments[0].data[0].zmax", area) < 3 * series.area.nanmedian(0).values.max()
    for row in (kept[3], min(set(range(48)) - set(kept))):
        before = browser.text(".viewer")
        browser.mouse(area, (row % 8, row // 8), press=True)
        browser.until(lambda before=before: browser.text(".viewer") != before)
        found = int(browser.all(".viewer article")[0].get_attribute("data-row"))
        distances = {other: np.hypot(other % 8 - row % 8, other // 8 - row // 8) for other in kept}
        assert distances[found] == min(distances.values())
        assert ("nearest" in browser.text(".controls")) == (row not in kept)


def test_a_fit_is_hovered_zoomed_saved_and_printed_with_names_as_text(show, series):
    one = replace(series[[1, 2]], name=HOSTILE, coords={HOSTILE: torch.arange(2.0)})
    browser = show(replace(one, metadata={"y_unit": HOSTILE, "labels": [HOSTILE] * 2}))
    plot = browser.plot(".plot")
    assert browser.text("section h2") == HOSTILE and browser.text(".ytitle") == f"Intensity ({HOSTILE})"
    assert not browser.all("section a[href], section img")
    top = int(one.y[0].argmax())
    browser.mouse(plot, (X[top], one.y[0, top]))
    browser.until(lambda: f"{X[top]:.4f}"[:4] in browser.text(".hovertext"))
    browser.mouse(plot, (288, one.y[0].max()), (286, one.y[0].mean()), (283, one.y[0].mean()), press=True)
    zoomed = browser.run("return arguments[0].layout.xaxis.range", plot)
    assert zoomed == pytest.approx([288, 283], abs=0.1)
    browser.all("[data-title='Save as SVG']")[0].click()
    (saved,) = browser.until(lambda: list(browser.downloads.glob("*.svg")))
    assert "Binding energy" in saved.read_text("utf-8")
    assert base64.b64decode(browser.driver.print_page()).startswith(b"%PDF")


def test_a_point_of_a_profile_opens_its_sample(chromium, tmp_path):
    x = np.arange(0.0, 600.0)
    survey = {"x": x, "y": np.exp(-((x - 285) ** 2)), "lines": [("C 1s", 285.0, 1.0)], "unit": None}
    common = {"level": "", "atomic_percent_std": 1.0, "factor": 1.0, "source": "survey", "notes": ""}
    rows = [
        {"sample": str(step), "element": element, "atomic_percent": percent, "depth": 5.0 * step, **common}
        for step in range(3)
        for element, percent in (("C", 90.0 - 10 * step), ("O", 10.0 + 10 * step))
    ]
    report = page.Report()
    report.add_composition(Composition(HOSTILE, rows, dict.fromkeys("012", survey)))
    (tmp_path / "report.html").write_text(report.html(Outcome()), "utf-8")
    chromium.open(tmp_path / "report.html")
    chromium.mouse(chromium.plot(".profile"), (5, 80), press=True)
    chromium.until(lambda: chromium.text(".viewer h4") == "Sample 1 · depth 5")
    chromium.plot(".survey")
    assert chromium.text(".survey .annotation-text") == "C 1s" and chromium.complaints() == []
