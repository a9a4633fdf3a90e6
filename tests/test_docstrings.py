"""Everything public has a docstring with an example, and the example runs as printed."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import cspl
import cspl.sklearn


def is_ours(name, method):
    return not name.startswith("_") and method.__module__.startswith("cspl")


def documented():
    """Each public function, class and method, by name."""
    found = {name: getattr(cspl, name) for name in cspl.__all__ if name != "datasets"}
    found |= {"datasets.load": cspl.datasets.load, "sklearn": cspl.sklearn.TransformationModel}
    responses = {"CurrentStatus", "Interval", "StartStop", "Visits"}  # users only pass these on
    for name in set(cspl.__all__) - responses:
        if inspect.isclass(found.get(name)):
            methods = inspect.getmembers(found[name], inspect.isfunction)
            found |= {f"{name}.{key}": own for key, own in methods if is_ours(key, own)}
    return found


DOCUMENTED = documented()


@pytest.mark.parametrize("name", sorted(DOCUMENTED))
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    member = DOCUMENTED[name]
    assert member.__doc__
    test = doctest.DocTestParser().get_doctest(member.__doc__, {"cspl": cspl}, name, None, 0)
    assert test.examples or inspect.isclass(member)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    assert doctest.DocTestRunner(optionflags=flags).run(test).failed == 0


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    listed = set(re.findall(r"auto\w+:: (?:cspl\.)?(\w+)", page))
    assert set(cspl.__all__) - listed == set()
