"""Imports run one way, in the order that docs/architecture.md gives."""

import ast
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
