"""Imports run one way, in the order that docs/architecture.md gives."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
LISTED = re.findall(
    r"^\| `(\w+)(?:/|\.py)` \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE
)
ORDER = ["version", "errors", "launcher", *LISTED[: LISTED.index("cli") + 1], "loading", "__main__"]
PARTS = sorted(
    {path.relative_to(ROOT).parts[1].removesuffix(".py") for path in ROOT.glob("torchspec/**/*.py")}
)


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "torchspec" and len(name) > 1)


@pytest.mark.parametrize("part", [part for part in PARTS if part != "__init__"])
def test_a_part_imports_only_those_above_it(part):
    allowed = ORDER[: ORDER.index(part) + 1]
    files = [*ROOT.glob(f"torchspec/{part}/**/*.py"), *ROOT.glob(f"torchspec/{part}.py")]
    assert [
        (path.name, other) for path in files for other in imported_parts(path) if other not in allowed
    ] == []


def imported_modules(path, modules):
    """At any depth of the file, except for the type checker alone."""
    waiting = [ast.parse(path.read_text("utf-8"))]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.ImportFrom):
            named = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in named)
        elif not (isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING"):
            waiting += ast.iter_child_nodes(node)


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("torchspec/**/*.py")
    }
    graph = {name: set(imported_modules(path, modules)) & set(modules) for name, path in modules.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)
