"""The manual's code runs, and its links and names lead somewhere."""

import inspect
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from operator import attrgetter
from pathlib import Path

import pytest
from matplotlib import pyplot

import torchspec as ts
from experiments import manual
from torchspec.cli import main
from torchspec.cli.parser import make_parser
from torchspec.io import registry

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
TEXT = {name: path.read_text("utf-8") for name, path in PAGES.items()}
TUTORIALS = [name for name, path in PAGES.items() if path.parent.name == "tutorials"]
NUMBER = re.compile(r"\d+\.?\d*")
SUBPACKAGES = (
    "nn",
    "ml",
    "signal",
    "chemistry",
    "fitting.series",
    "bayes",
    "gp",
    "optim",
    "io",
    "live",
    "report",
)


def has_code(name):
    return "```python" in TEXT[name] or "```console" in TEXT[name]


def blocks(name):
    found = re.findall(r"^ *```(\w*)\n(.*?)^ *```", TEXT[name], re.MULTILINE | re.DOTALL)
    return [(language, textwrap.dedent(code)) for language, code in found]


@pytest.mark.parametrize("name", [name for name in PAGES if has_code(name) and name not in TUTORIALS])
def test_the_code_runs_in_order(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_user_readers", {})
    namespace = {"__name__": name}
    for language, code in blocks(name):
        if language == "python":
            exec(compile(code, PAGES[name].name, "exec"), namespace)
        elif language == "console":
            for line in re.findall(r"^\$ torchspec (.*)", code, re.MULTILINE):
                assert main(shlex.split(line)) == 0, line
    pyplot.close("all")


def test_the_tutorials_print_what_they_show_and_every_picture_is_drawn(tmp_path):
    shutil.copytree(ROOT / "docs/tutorials", tmp_path / "tutorials")
    (tmp_path / "pictures").mkdir()
    manual.main(["--docs", str(tmp_path)])

    for name in TUTORIALS:
        renewed = (tmp_path / "tutorials" / PAGES[name].name).read_text("utf-8")
        assert NUMBER.sub("0", renewed).split() == NUMBER.sub("0", TEXT[name]).split(), (
            "run experiments.manual"
        )
        printed, shown = (list(map(float, NUMBER.findall(text))) for text in (renewed, TEXT[name]))
        assert printed == pytest.approx(shown, rel=0.1, abs=0.02)  # the last digits depend on the processor
    drawn = {path.name for path in tmp_path.glob("pictures/*")}
    assert drawn == {path.name for path in ROOT.glob("docs/pictures/*")}
    assert drawn == set(re.findall(r"pictures/([\w.]+)\)", "".join(TEXT.values())))


def test_the_site_builds_without_torch_and_describes_every_public_name(tmp_path):
    build = "import sys; sys.modules['torch'] = None; from mkdocs.__main__ import cli; cli()"
    command = [sys.executable, "-c", build, "build", "--strict", "--site-dir", str(tmp_path)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    reference = "".join(path.read_text("utf-8") for path in tmp_path.glob("reference/*.html"))
    names = [name for name in ts.__all__ if name[0] != "_"]
    names += [f"{part}.{name}" for part in SUBPACKAGES for name in attrgetter(part)(ts).__all__]
    patterns = [rf"torchspec\.{name.replace('.', '[.](.+[.])?')}" for name in names]  # or by its own module
    anchors = re.findall(r'id="(torchspec[\w.]*)"', reference)
    assert [one for one in patterns if not any(re.fullmatch(one, anchor) for anchor in anchors)] == []
    assert "<blockquote>" not in reference  # as which an example would show, if it were not taken for code


def test_every_command_shown_parses():
    shown = "".join(code for name in PAGES for language, code in blocks(name) if language == "")
    lines = [
        line for line in re.findall(r"^torchspec (.*?)(?:  .*)?$", shown, re.MULTILINE) if "..." not in line
    ]
    assert len(lines) > 10
    for line in lines:
        make_parser().parse_args(shlex.split(re.sub(r" [WE]\b", " 1", line)))


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    prose = re.sub(r"```.*?```", "", TEXT[name], flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
        target = PAGES[name].parent / file if file else PAGES[name]
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
    for module in re.findall(r"python -m (experiments[\w.]*\w)", TEXT[name]):
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists()


def test_the_reference_is_complete():
    keywords = list(inspect.signature(ts.fit).parameters)[2:]
    names = [*keywords, *(f"ts.{name}" for name in ts.__all__ if name[0] != "_")]
    names += [name for part in SUBPACKAGES if part != "signal" for name in attrgetter(part)(ts).__all__]
    assert [name for name in names if f"`{name}`" not in TEXT["api"]] == []
    assert all(f"| {status.value} | `{status.name.lower()}` |" in TEXT["fitting"] for status in ts.Status)
    assert [name for name in ts.signal.__all__ if f"`{name}" not in TEXT["signal"]] == []
    linked = TEXT["README"] + TEXT["api"]
    assert [name for name in PAGES if name != "README" and f"/{name}.md)" not in linked] == []
