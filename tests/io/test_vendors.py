import io
import struct
import sys

import numpy as np
import openpyxl
import pytest

import torchspec as ts
from experiments import sample_files
from experiments.sample_files import PHOTON, X, Y


def assert_as_written(spectra):
    np.testing.assert_allclose(spectra.x, X, rtol=1e-7)
    np.testing.assert_array_equal(spectra.y, Y)


@pytest.mark.parametrize("name", sorted(sample_files.ALL.keys() - {"npy"}))
def test_each_format_is_known_by_its_content(written, name):
    (spectra,) = ts.read(written(sample_files.ALL[name](), "misnamed.csv"))
    np.testing.assert_allclose(spectra.x, X, rtol=1e-7)
    np.testing.assert_array_equal(spectra.y, Y[:1] if name in ("emsa", "opus") else Y)
    optical = dict.fromkeys(("wdf", "jcamp", "spc", "opus"), "shift") | {"princeton": "wavelength"}
    assert spectra.axis == optical.get(name, "binding")
    uncounted = ("text", "text_in_rows", "gzipped", "excel", "eis", "casa", "jcamp", "emsa", "opus")
    if name not in (*uncounted, "princeton", "specs_xml"):
        assert [0, 30] in [values.tolist() for values in spectra.coords.values()]


@pytest.mark.parametrize("mode", ["NORM", "MAP", "SDP", "MAPDP"])
@pytest.mark.parametrize("scan", ["REGULAR", "IRREGULAR"])
@pytest.mark.parametrize("technique", ["XPS", "AES diff", "ISS"])
def test_vamas_modes(written, mode, scan, technique):
    (spectra,) = ts.read(written(sample_files.vamas(mode, scan, technique)))
    np.testing.assert_allclose(spectra.x, X if technique == "XPS" else PHOTON - X)
    np.testing.assert_array_equal(spectra.y, Y)
    assert (spectra.name, spectra.axis) == ("C 1s", "binding" if technique == "XPS" else "kinetic")


def test_vamas_items_that_only_the_first_block_has(written):
    assert_as_written(*ts.read(written(sample_files.vamas(omitted=(8, 9, 14, 31, 32)))))


def test_vamas_blocks_on_different_grids_stay_apart(written):
    first, second = ts.read(written(sample_files.vamas().replace(b"1194.6", b"1194.5", 1)))
    assert (first.x[0], second.x[0], first.name, second.name) == (292.1, 292, "C 1s", "C 1s")


@pytest.mark.parametrize(("calibrate", "shift"), [(None, 0.0), (True, 0.5)])
def test_casa_components_become_a_model_on_the_axis_as_read(written, calibrate, shift):
    (spectra,) = ts.read(written(sample_files.casa_vamas()), calibrate=calibrate)
    np.testing.assert_allclose(spectra.x, X + shift)
    assert spectra.metadata["calibration"]["shift"] == 0.5
    main = {
        "name": "C_C",
        "shape": "gl_product",
        "mixing": {"fixed": 0.3},
        "area": {"start": 10000, "min": 0, "max": 2e6},  # rates times 0.5 s times 4 scans
        "fwhm": {"start": 1.6, "min": 1, "max": 2},
        "position": {"start": 285 + shift, "min": 284 + shift, "max": 285.5 + shift},
    }
    partner = {
        "name": "C_C_2",
        "shape": "pseudo_voigt",
        "mixing": {"fixed": 0.2},
        "area": "0.5 * C_C.area",
        "fwhm": {"fixed": 1.5},
        "position": "C_C.position + 1.2",
    }
    window = [281 + shift, 290 + shift]
    assert spectra.metadata["model"] == {"window": window, "background": "shirley", "peak": [main, partner]}


def test_a_casa_shape_that_we_lack_gives_a_note_and_no_model(written):
    (spectra,) = ts.read(written(sample_files.casa_vamas().replace(b"SGL(20)", b"DS(0.1,40)")))
    assert "model" not in spectra.metadata
    assert any("DS(0.1,40)" in note for note in spectra.metadata["notes"])


@pytest.mark.parametrize("axis", ["Kinetic Energy Axis: yes", "values in kinetic energy"])
def test_specslab2(written, axis):
    assert_as_written(*ts.read(written(sample_files.specs("SpecsLab2", axis))))


def test_specs_processing_results_are_not_spectra(written):
    result = b"# Operation: Shirley\n# Values/Curve: 2\n# Curve: Background\n1200.0  1\n1200.3  2\n"
    assert_as_written(*ts.read(written(sample_files.specs() + result)))


def test_scienta_with_three_dimensions_is_a_map(written):
    header, table = sample_files.scienta().split(b"[Data 1]")
    third = b"Dimension 3 name=Z\nDimension 3 size=2\nDimension 3 scale=5 6\n[Info 1]"
    (spectra,) = ts.read(
        written(header.replace(b"[Info 1]", third) + b"[Data 1:1]" + table + b"[Data 1:2]" + table)
    )
    np.testing.assert_array_equal(spectra.y, [*Y, *Y])
    assert (spectra.metadata["shape"], spectra.metadata["dims"]) == ([2, 2], ["Z", "Angle"])
    assert (spectra.coords["Z"].tolist(), spectra.coords["Angle"].tolist()) == ([5, 5, 6, 6], [0, 30, 0, 30])


def test_phi_in_double_precision(written):
    assert_as_written(*ts.read(written(sample_files.phi("f8"))))


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("1 1.0E+01 20 20,20 -30", [10, 20, 20, 20, -30]),
        ("1+10+20+20+20-30", [10, 20, 20, 20, -30]),
        ("1A0B0Uc0", [10, 20, 20, 20, -30]),
        ("1A0J0%T\n4B0n0\n5c0", [10, 20, 20, 20, -30]),
        ("1AJS2", list(range(1, 14))),
        ("1 5 ? 7", [5, np.nan, 7]),
    ],
)
def test_jcamp_encodings(written, table, expected):
    header = f"##TITLE=t\n##FIRSTX=1\n##LASTX=9\n##NPOINTS={len(expected)}\n##YFACTOR=0.5\n"
    (spectra,) = ts.read(written(f"{header}##XYDATA=(X++(Y..Y))\n{table}\n##END=\n"))
    np.testing.assert_array_equal(2 * spectra.y[0], expected)


def test_an_avantage_depth_profile(written):
    workbook, file = openpyxl.Workbook(), io.BytesIO()
    sheet = workbook.active
    sheet.title = "C1s Scan"
    sheet.append(["Binding Energy (E)", "Etch Time", 0, 30, None, "Backgnd."])
    sheet.append(["eV", None, "Counts / s", "Counts / s", None, "Counts / s"])
    for x, first, second in zip(X, *Y, strict=True):
        sheet.append([x, None, first, second, None, 2000])
    workbook.create_sheet("Peak Table").append(["C 1s", 285.0, 1.2])
    workbook.save(file)
    (spectra,) = ts.read(written(file.getvalue()))
    assert_as_written(spectra)
    assert (spectra.name, spectra.coords["Etch Time"].tolist()) == ("C1s Scan", [0, 30])


def patched(content, offset, value):
    return content[:offset] + struct.pack("<I", value) + content[offset + 4 :]


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("vamas", lambda c: c.replace(b"\n82\n", b"\n1000000000\n"), r"line \d+: the number of values"),
        ("vamas", lambda c: c.replace(b"NORM", b"MAPSV"), "not spectra"),
        ("vamas", lambda c: c[:-21], "cut off"),
        ("specs", lambda c: c[: c.rindex(b"\n1206")] + b"\n", "cut off: 'C 1s' has 40 of its 41"),
        ("scienta", lambda c: c.replace(b"size=41", b"size=1000000000"), "Dimension 1 size"),
        ("scienta", lambda c: c.replace(b"=0001", b"=0002"), "1 of 2 regions"),
        ("eis", lambda c: c[: c.rindex(b"280.00")], "40 of 41"),
        ("casa", lambda c: c[:-3], "cut off"),
        ("jcamp", lambda c: c.replace(b"=41", b"=1000000000"), "number of points"),
        (
            "jcamp",
            lambda c: c.replace(b"\n289.6B", b"\n289.6C").replace(b"\n289.6A", b"\n289.6C"),
            "check value",
        ),
        ("phi", lambda c: patched(c, c.index(b"EOFH") + 42, 10**9), "1,000,000,000 points"),
        ("ibw", lambda c: patched(c, 76, 10**9), "1,000,000,000 points"),
        ("ibw", lambda c: patched(c, 152, 7), "checksum"),
        ("wdf", lambda c: patched(c, 60, 10**9), "number of points"),
        ("wdf", lambda c: patched(c, 520, 0), "offset 512"),
        ("npy", lambda c: c.replace(b"(2, 41), }       ", b"(1000000000,), } "), "cut off"),
        ("excel", lambda c: c[:-100], "cut off or damaged"),
        ("nexus", lambda c: c[:-100], "cut off or damaged"),
    ],
)
def test_false_headers_and_cut_files_are_refused(written, name, damage, cause):
    with pytest.raises(ts.InputError, match=rf"scan\.dat: .*{cause}"):
        ts.read(written(damage(sample_files.ALL[name]())))


def test_a_missing_package_says_how_to_install_it(written, monkeypatch):
    monkeypatch.setitem(sys.modules, "renishawWiRE", None)
    with pytest.raises(ts.InputError, match="pip install renishawWiRE"):
        ts.read(written(sample_files.wdf()))
