"""Editors and type checkers see the public names, and the docstrings' examples run."""

import doctest
import importlib
import inspect
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import torchspec as ts
from torchspec.fitting.settings import FitKeywords, Settings

ROOT = Path(__file__).resolve().parents[1]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in ROOT.glob("torchspec/**/*.py")
    if ">>> " in path.read_text("utf-8")
)


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed


@pytest.mark.parametrize("name", [name for name in ts.__all__ if inspect.isfunction(getattr(ts, name))])
def test_a_public_function_gives_its_arguments_its_result_and_an_example(name):
    text = inspect.getdoc(getattr(ts, name))
    assert all(part in text for part in ("Args:", "Returns:", ">>> "))
    assert [word for word in inspect.signature(getattr(ts, name)).parameters if word not in text] == []


def test_the_keywords_of_fit_are_listed_alike_everywhere():
    signature = dict(list(inspect.signature(ts.fit).parameters.items())[2:])
    assert {name: parameter.default for name, parameter in signature.items()} == vars(Settings())
    assert signature.keys() == FitKeywords.__annotations__.keys()
    assert typing.Any not in [parameter.annotation for parameter in signature.values()]


def test_a_type_checker_finds_misspelt_names_and_keywords(tmp_path):
    program = (
        "import torchspec as ts\n"
        "print(ts.fit([1.0], [1.0], peaks=3, level='C 1s').fractions(), ts.ml.FitLayer, ts.Fitter([1.0]))\n"
        "ts.fitt\n"
        "ts.fit([1.0], [1.0], peeks=3)\n"
        "ts.Fitter([1.0], criterion='bik')\n"
        "ts.ml.FitLayr\n"
    )
    (tmp_path / "program.py").write_text(program)
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert [line.split(":")[1] for line in output.splitlines() if ": error:" in line] == ["3", "4", "5", "6"]


def test_importing_stays_lazy():
    check = "import sys, torchspec; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], cwd=ROOT).returncode == 0
