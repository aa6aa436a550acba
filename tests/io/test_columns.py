"""Tables that hold more than spectra."""

import numpy as np
import openpyxl
import pytest

import torchspec as ts
from experiments.sample_files import X, Y
from torchspec.io import UnreadWarning

N = len(X)
ROW = np.arange(N)
PEAK = 6000 * np.exp(-((X - 285) ** 2))
STEP = 2000 + np.cumsum(PEAK[::-1])[::-1] / 500
DRIFTING = np.round(100 + 9 * ROW - 0.02 * ROW**2, 2)


def csv(header, *columns, between=","):
    rows = [
        between.join(v if isinstance(v, str) else f"{v:.8g}" for v in row)
        for row in zip(*columns, strict=True)
    ]
    return "\n".join([header, *rows] if header else rows) + "\n"


def sparse(**cells):
    return [cells.get(f"_{row}", "") for row in range(N)]


ONE = {
    "index from 120": csv(",x,y", 120 + ROW, X, Y[0]),
    "index with no header": csv("", 120 + ROW, X, Y[0]),
    "index last": csv("", X, Y[0], 7 + ROW),
    "index with gaps": csv("Unnamed: 0,BE,I", np.cumsum(ROW % 3 + 1), X, Y[0]),
    "second axis last": csv("", X, Y[0], 1486.6 - X),
    "kinetic first and binding last": csv("KE,I,BE", 1486.6 - X, Y[0], X),
    "constant setting": csv("", X, 20 + 0 * X, Y[0]),
    "named settings": csv("BE,T (K),I,ring current", X, 300 + Y[1] / 1e4, Y[0], Y[1] / 9),
    "dark frame": csv("x,dark,sample,reference", X, Y[1] / 9, Y[0], Y[1]),
    "dark subtracted": csv("x,Dark,Raw data #1,Dark Subtracted #1", X, Y[1], Y[0] + Y[1], Y[0]),
    "raw and corrected": csv("BE,Corrected Data,Raw Data", X, Y[0] / 1.7, Y[0]),
    "counts and their rate": csv("BE,CPS,Counts", X, Y[0] / 0.3, Y[0]),
    "components by name": csv("BE,data,C-C,C-O", X, Y[0], STEP + PEAK, STEP + PEAK / 7),
    "fit with no header": csv("", X, Y[0], STEP, STEP + PEAK, Y[0] - STEP - PEAK),
    "fit on a line": csv("", X, Y[0], 2000 + 0.37 * ROW, 2000 + 0.37 * ROW + PEAK),
    "fit on its own axis": csv(
        "BE,Raw Data,,BE,Background,Calculated Fit,p1", X, Y[0], [""] * N, X, STEP, Y[1], Y[1]
    ),
    "padding rows": csv("", [*X, 0, 0, 0], [*Y[0], 0, 0, 0]),
    "remarks": csv("BE,I,notes", X, Y[0], sparse(_0="start", _9="beam lost, 2 min", _30="ok")),
    "remarks on two lines": csv("BE,I,notes", X, Y[0], sparse(_1='"beam\nlost"')),
    "empty remarks": csv("BE,I,notes", X, Y[0], sparse()),
    "side table": csv("BE,I,,Position", X, Y[0], sparse(), sparse(_0="284.8", _1="286.1", _2="288")),
    "unquoted thousands": csv("BE,I", X, [f"{value:,.0f}" for value in Y[0]]),
}
TWO = {
    "dark and lit": csv("BE,dark,illuminated", X, *Y),
    "each beside its fit": csv("BE,a,a fit,b,b fit", X, Y[0], PEAK, Y[1], PEAK),
    "header of numbers": csv("0,300,400", X, *Y),
    "interleaved": csv("BE,T,I", np.repeat(X, 2), [300, 400] * N, Y.T.ravel()),
    "interleaved with no header": csv("", np.repeat(X, 2), [300, 400] * N, Y.T.ravel()),
    "stacked with an index": csv(",name,BE,I", np.arange(2 * N), ["a"] * N + ["b"] * N, [*X, *X], Y.ravel()),
    "stacked with a second axis": csv("", [*X, *X], [*(1486.6 - X)] * 2, Y.ravel()),
    "names with spaces": csv(
        "", *np.vstack([["sample", "as grown", "b"], np.vstack([X, Y]).T]), between="\t"
    ),
}


@pytest.mark.parametrize("name", [*ONE, *TWO])
def test_only_the_spectra_are_read(written, name):
    (spectra,) = ts.read(written((ONE | TWO)[name]))
    np.testing.assert_allclose(spectra.x, X)
    np.testing.assert_array_equal(spectra.y, Y[:1] if name in ONE else Y)


def test_spectra_of_unlike_noise_and_scale_are_all_kept(written):
    rng = np.random.default_rng(1)
    columns = [
        Y[0],
        rng.poisson(PEAK / 3000),
        rng.poisson(1e4 * (STEP + PEAK)) / 8e7,
        rng.poisson(50 * (STEP + PEAK)) / 50,
    ]
    (spectra,) = ts.read(written(csv("", X, *columns)))
    np.testing.assert_allclose(spectra.y, columns, rtol=1e-7)


def test_a_shuffled_long_table_has_its_setting_as_a_coordinate(written):
    order = np.random.default_rng(0).permutation(2 * N)
    columns = np.array([np.repeat([300, 400], N), [*X, *X], Y.ravel()])[:, order]
    (spectra,) = ts.read(written(csv("T,BE,I", *columns)))
    np.testing.assert_array_equal(spectra.y[spectra.coords["T"].argsort()], Y[:, ::-1])


def test_a_long_table_of_regions(written):
    text = csv("region,BE,I", ["O 1s"] * 20 + ["C 1s"] * N, [*(X[:20] + 246), *X], [*Y[1, :20], *Y[0]])
    oxygen, carbon = ts.read(written(text))
    assert (oxygen.name, len(oxygen.x), carbon.name, carbon.y.tolist()) == (
        "O 1s",
        20,
        "C 1s",
        [Y[0].tolist()],
    )


@pytest.mark.parametrize("header", ["BE,a,BE,b", ""])
@pytest.mark.parametrize("filler", [0, -999])
def test_padded_pairs(written, header, filler):
    short = [[*values[:25], *[filler] * (N - 25)] for values in (X + 246, Y[1])]
    first, second = ts.read(written(csv(header, X, Y[0], *short)))
    assert (len(first.x), second.x[-1], second.y.tolist()) == (N, X[24] + 246, [Y[1, :25].tolist()])


def test_an_axis_that_ends_at_zero_keeps_its_last_point(written):
    (spectra,) = ts.read(written(csv("", [*ROW[::-1], 0, 0], [*Y[0], 0, 0])))
    np.testing.assert_array_equal(spectra.y, Y[:1])


def test_pairs_on_drifting_axes(written):
    first, second = ts.read(written(csv("", DRIFTING, Y[0], DRIFTING + 400, Y[1])))
    assert (first.x[0], second.x[0], len(first), len(second)) == (100, 500, 1, 1)


def test_brackets_are_a_minus(written):
    text = csv("BE,I", X, [f"({-value:g})" if value < 0 else value for value in Y[0] - 2000])
    np.testing.assert_array_equal(ts.read(written(text))[0].y, Y[:1] - 2000)


@pytest.mark.parametrize(
    ("text", "flag", "option"),
    [
        (csv("", 1486.6 - X, X, Y[0]), "--x-column", {"x_column": 2}),
        (csv("a,BE,b,BE", Y[1], X, Y[0], X + 246), "--y-columns", {"x_column": 2, "y_columns": 3}),
        (csv("41,1", X, Y[0]), "--skip-rows 1", {"skip_rows": 1}),
        (csv("", X, 1 + 0 * X, 500 + Y[0] // 20), "--y-columns", {"y_columns": 3}),
    ],
    ids=["two axes", "spectra before their axes", "a count above", "thousands or a column"],
)
def test_a_table_with_two_readings_names_the_flag(written, text, flag, option):
    with pytest.raises(ts.InputError, match=flag):
        ts.read(written(text))
    (spectra,) = ts.read(written(text), **option)
    assert (len(spectra), spectra.x.tolist()) == (1, X.tolist())


def test_a_series_whose_times_jitter_lies_in_rows(written):
    rng = np.random.default_rng(0)
    times, counts = np.cumsum(rng.uniform(4, 7, 30)).round(3), rng.poisson(900, (30, N))
    (spectra,) = ts.read(written(csv("," + ",".join(map(str, DRIFTING)), times, *counts.T)))
    np.testing.assert_array_equal(spectra.y, counts)


def test_a_damaged_sheet_is_a_failure_and_a_table_of_results_is_not(tmp_path):
    workbook = openpyxl.Workbook()
    sheets = {"C1s": zip(X, Y[0], strict=True), "O1s": zip(X, [*Y[1, :9], "oops", *Y[1, 10:]], strict=True)}
    for title, rows in (sheets | {"Peaks": [("C-C", "GL"), ("C-O", "GL")]}).items():
        sheet = workbook.create_sheet(title)
        for row in [("BE", "I"), *rows]:
            sheet.append(row)
    workbook.save(tmp_path / "book.xlsx")
    with pytest.warns(UnreadWarning, match="'O1s'.*row 11"):
        (spectra,) = ts.read(tmp_path / "book.xlsx")
    assert list(spectra.metadata["unread"]) == ["O1s"]
