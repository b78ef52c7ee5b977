"""The rules of docs/architecture.md that a program can check."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "src" / "graphfuse"
MODULES = sorted(
    file for file in SOURCE.rglob("*.py") if file.stem[:2] != "__" or file.parent != SOURCE
)


def layers():
    """Number the rows of the page's table, from the top."""
    table = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.M)
    return {name: k for k, cell in enumerate(cells) for name in re.findall(r"`(\w+)[./]", cell)}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module == "graphfuse":
            yield from (name.name for name in node.names if name.name != "__version__")
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("graphfuse."):
            yield node.module.split(".")[1]
        elif isinstance(node, ast.Import) and any(name.name == "graphfuse" for name in node.names):
            yield "estimators"  # the public names reach up to there


def test_imports_point_down():
    ranks = layers()
    wrong = []
    for file in MODULES:
        own = file.relative_to(SOURCE).parts[0].removesuffix(".py")
        others = set(imported(ast.parse(file.read_text("utf-8")))) - {own}
        wrong += [(file.name, other) for other in others if ranks[other] <= ranks[own]]
    assert not wrong


@pytest.mark.parametrize("folder", ["estimators", "cli", "plot"])
def test_the_ways_in_call_no_engine(folder):
    for file in (SOURCE / folder).glob("*.py"):
        assert "engine" not in set(imported(ast.parse(file.read_text("utf-8")))), file.name
