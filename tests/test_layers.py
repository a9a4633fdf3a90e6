"""Imports run one way, down the table in docs/architecture.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE_THE_TABLE = {"_types": 0, "_simulate": 0, "datasets": 0}


def layers():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page.partition("\n## ")[0]
    cells = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    ranks = {name: k for k, cell in enumerate(cells) for name in re.findall(r"`(\w+)`", cell)}
    return OUTSIDE_THE_TABLE | ranks


def imported(path):
    """The parts of cspl that a module names, also inside its functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "cspl" and len(name) > 1)


def test_no_package_imports_from_one_below_it():
    rank, edges = layers(), set()
    for path in (ROOT / "cspl").rglob("*.py"):
        own = path.relative_to(ROOT / "cspl").parts[0].removesuffix(".py")
        if not own.startswith("__"):
            edges |= {(own, other) for other in imported(path) if other in rank and other != own}
    assert ("_fitting", "_solver") in edges
    assert not {(own, other) for own, other in edges if rank[other] > rank[own]}
    assert not {(own, other) for own, other in edges if (other, own) in edges}
