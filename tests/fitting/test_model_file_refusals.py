import numpy as np
import pytest

import torchspec as ts
from torchspec.model.model_file import Link, load_table, parse_peaks
from torchspec.nn import PseudoVoigt

X = np.linspace(280, 292, 61)
Y = 100 * np.exp(-((X - 285) ** 2))


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"postion": 286}, ["'postion'", "Did you mean 'position'"]),
        ({"shape": "gausian"}, ["'shape'", "Did you mean 'gaussian'"]),
        ({"shape": "gaussian", "mixing": 0.3}, ["'mixing'"]),
        ({"shape": 3}, ["'shape'"]),
        ({"shape": "template"}, ["'shape'"]),
        ({"shape": {"kind": "template", "file": "absent.csv"}}, ["'shape'", "absent.csv"]),
        ({"fwhm": {"strat": 1}}, ["'fwhm'", "Did you mean 'start'"]),
        ({"fwhm": "ether.fwhm"}, ["'fwhm'", "circular"]),
        ({"area": "2 * ether.height"}, ["'area'", "circular"]),
        ({"position": "carbn.position + 1"}, ["'position'", "Did you mean 'carbon'"]),
        ({"position": "2 * hydrocarbon.position"}, ["'position'", "'hydrocarbon'"]),
        ({"position": "carbon.postion"}, ["'position'", "Did you mean 'position'"]),
        ({"position": "carbon.fwhm"}, ["'position'", "other units"]),
        ({"position": "1 / carbon.position"}, ["'position'", "cannot read"]),
        ({"doublet": "C 1s"}, ["'doublet'", "single line"]),
        ({"position": "286.1"}, ["'position'", "without quotes"]),
        ({"position": "carbon.position + 1,5"}, ["'position'", "cannot read"]),
        ({"position": "carbon.position + 1 5"}, ["'position'", "cannot read"]),
        ({"area": "carbon.area * carbon.fwhm"}, ["'area'", "cannot read"]),
        ({"area": "__import__('os').getcwd()"}, ["'area'", "cannot read"]),
        ({"area": "carbon.area / 0"}, ["'area'", "zero"]),
        ({"area": "-0.5 * carbon.area"}, ["'area'", "negative"]),
        ({"fwhm": "carbon.fwhm - 2"}, ["'fwhm'", "outside its range"]),
        ({"position": {"start": 289, "min": 285, "max": 287}}, ["'position'", "289", "outside its bounds"]),
        ({"position": {"min": 287, "max": 285}}, ["'position'", "above max"]),
        ({"position": 1200}, ["'position'", "outside the data"]),
        ({"position": [285, 287]}, ["'position'", "number"]),
        ({"position": float("nan")}, ["'position'", "number"]),
        ({"height": -5}, ["'height'", "outside its bounds"]),
        ({"height": True}, ["'height'", "number"]),
        ({"height": {"min": float("inf")}}, ["'height'", "min"]),
        ({"height": 5, "area": 5}, ["'height'", "'area'"]),
        ({"fwhm": 0}, ["'fwhm'", "positive"]),
        ({"mixing": 30}, ["'mixing'", "between 0 and 1"]),
        ({"mixing": {"start": 0.3, "fixed": True}}, ["'mixing'", "fixed = 0.3"]),
        ({"doublet": "S2q"}, ["'doublet'", "Did you mean 'S 2p'"]),
        ({"doublet": {"split": 1}}, ["'doublet'", "ratio"]),
        ({"doublet": {"split": 1, "ratio": -1}}, ["'doublet'", "ratio"]),
        ({"group": ["a"]}, ["'group'", "text"]),
    ],
)
def test_a_bad_peak_is_named_with_its_key(second, words):
    peaks = [{"name": "carbon", "position": 285, "fwhm": 1}, {"name": "ether"} | second]
    with pytest.raises(ts.InputError) as caught:
        ts.fit(X, Y, model={"peak": peaks})
    for word in ["'ether'", *words]:
        assert word in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "at least one peak"),
        ("[peak]\nposition = 285", "double brackets"),
        ("[[peaks]]\nposition = 285", "Did you mean 'peak'"),
        ('background = "shirly"\n[[peak]]', "Did you mean 'shirley'"),
        ('[[peak]]\nbackground = "shirley"', "above the first"),
        ("format_version = 99\n[[peak]]", "Upgrade"),
        ("window = 285\n[[peak]]", "window"),
        ("[[peak]]\nposition = 285,1", "line 2.*point"),
        ("[[peak]]\nname = “a”", "line 2.*plain quotes"),
        ('[[peak]]\nname = "a"\n[[peak]]\nname = "a"', "Two peaks are named 'a'"),
        (
            '[[peak]]\nfwhm = "peak2.fwhm"\n[[peak]]\nfwhm = "peak1.fwhm"',
            "peak1.fwhm -> peak2.fwhm -> peak1.fwhm",
        ),
        ("[[peak]]\n" * 15, "63 free parameters.*61 points"),
    ],
)
def test_a_bad_file_says_why(tmp_path, text, message):
    (tmp_path / "m.toml").write_text(text, encoding="utf-8")
    with pytest.raises(ts.InputError, match=message):
        ts.fit(X, Y, model=tmp_path / "m.toml")


def test_a_missing_file(tmp_path):
    with pytest.raises(ts.InputError, match=r"absent\.toml"):
        ts.fit(X, Y, model=tmp_path / "absent.toml")


@pytest.mark.parametrize("name", ["a", "C-O", "O-C=O", "2p 3/2", "π-π*", "Fe2.5", "1", "a + b", "C.ox"])
@pytest.mark.parametrize(
    ("form", "factor", "shift"),
    [
        ("{}.area", 1, 0),
        (" 0.5*{}.area+2 ", 0.5, 2),
        ("{}.area * 1.5e-1 - 2", 0.15, -2),
        ("{}.area / 4 + -2", 0.25, -2),
        ("3 - 2 * {}.area", -2, 3),
        ("1.5 + {}.area", 1, 1.5),
        ("2/3 * {}.area", 2 / 3, 0),
        ("{}.area * 3 / 4", 0.75, 0),
        ("2 × {}.area − 1", 2, -1),
    ],
)
def test_links_are_read(name, form, factor, shift):
    peaks = [{"name": name}, {"name": "O"}, {"name": "z", "area": form.format(name)}]
    link = parse_peaks({"peak": peaks}, PseudoVoigt())[2].values["area"]
    assert link == Link(name, "area", pytest.approx(factor), shift)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "m.toml").write_bytes('[[peak]]\r\nname = "é"\r\nfwhm = 1\r\n'.encode(encoding))
    assert load_table(tmp_path / "m.toml") == {"peak": [{"name": "é", "fwhm": 1}]}
