"""Imports run one way, down the table in docs/architecture.md."""

import ast
import re
import sys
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


def modules():
    """Each module's syntax tree, by its name."""
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
            path.read_text(encoding="utf-8")
        )
        for path in (ROOT / "cspl").rglob("*.py")
    }


def imports(node, in_function=False):
    """Each dotted name that is imported at run time, and whether that happens in a function."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from ((prefix + alias.name, in_function) for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child, in_function or isinstance(node, ast.FunctionDef))


def test_own_modules_are_imported_at_the_top_unless_they_load_a_library_that_arrays_do_not_need():
    found = {name: list(imports(tree)) for name, tree in modules().items()}
    light = {"cspl", "numpy", "scipy", *sys.stdlib_module_names}

    def is_heavy(name, seen):
        parts = name.split(".")
        owners = {".".join(parts[:k]) for k in range(2, len(parts) + 1)} & found.keys() - seen
        seen |= owners
        at_top = [other for owner in owners for other, is_late in found[owner] if not is_late]
        return parts[0] not in light or any(is_heavy(other, seen) for other in at_top)

    late = {
        (module, name)
        for module, names in found.items()
        for name, is_late in names
        if is_late and name.startswith("cspl.")
    }
    assert is_heavy("cspl._results.tables", set())
    assert not is_heavy("cspl._api.fitting", set())
    needless = {module for module, name in late if not is_heavy(name, set())}
    assert not needless


def kinds(trees):
    """The module of each class that extends a term, a response, a segment or a likelihood."""
    classes = [
        (node.name, {ast.unparse(base) for base in node.bases}, module)
        for module, tree in trees.items()
        for node in tree.body
        if isinstance(node, ast.ClassDef) and module.startswith(("cspl._terms", "cspl._likeli"))
    ]
    found = {}
    for _ in classes:
        known = {"Term", "Response", "Segment", "Likelihood", *found}
        found |= {name: module for name, bases, module in classes if bases & known}
    return found


def asked_about(tree):
    """The names and texts with which some code tests a type or compares a value."""
    for node in ast.walk(tree):
        operands = []
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            operands = node.args[1:]
        elif isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.match_case):
            operands = [node.pattern]
        for operand in operands:
            for part in ast.walk(operand):
                if isinstance(part, ast.Name | ast.Attribute | ast.Constant):
                    yield ast.unparse(part).rpartition(".")[2]


def test_no_code_asks_which_kind_of_term_or_likelihood_it_has():
    trees = modules()
    owners = kinds(trees)
    assert {"CurrentStatus", "ExactTimes", "Offset", "LateEntryLikelihood"} <= owners.keys()
    owners |= dict.fromkeys(["'current_status'", "'interval'", "'offset'"])
    for question in ("isinstance(x, a.Offset | B)", "type(x) is Intervals", "x.name == 'interval'"):
        assert owners.keys() & asked_about(ast.parse(question))
    parser_and_loaders = ("cspl._formula.parser", "cspl._model.storage", "cspl.sklearn")
    asked = {
        (module, name)
        for module, tree in trees.items()
        for name in asked_about(tree)
        if owners.get(name, module) != module and not module.startswith(parser_and_loaders)
    }
    assert asked == set()
