import importlib.metadata
import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cspl


def test_the_source_folder_says_how_to_get_the_kernels(tmp_path):
    source = Path(__file__).resolve().parents[1] / "cspl"
    shutil.copytree(source, tmp_path / "cspl", ignore=shutil.ignore_patterns("*.so", "*.pyd"))
    # -S and -E leave out any installed copy, and its import hooks.
    command = [sys.executable, "-S", "-E", "-c", "import cspl"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "no compiled kernels" in done.stderr
    assert "pip install ." in done.stderr


def test_importing_loads_no_library_that_is_slow_to_load():
    script = "import sys, cspl; print(*{'scipy', 'pandas', 'matplotlib'} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", script]).strip()


def test_the_version_is_the_installed_one():
    assert cspl.__version__ == importlib.metadata.version("cspl")


def test_the_package_is_marked_as_typed():
    assert (Path(cspl.__file__).parent / "py.typed").exists()


def public_functions():
    responses = {"CurrentStatus", "Interval", "StartStop", "Validation", "Visits"}  # passed on
    for name in set(cspl.__all__) - responses:
        if inspect.isclass(member := getattr(cspl, name)):
            for key, method in inspect.getmembers(member, inspect.isfunction):
                if not key.startswith("_"):
                    yield method
        elif callable(member):
            yield member


def test_every_option_shows_in_its_signature():
    functions = list(public_functions())
    assert {cspl.fit, cspl.Result.plot, cspl.npmle} <= set(functions)
    for function in functions:
        kinds = [own.kind for own in inspect.signature(function).parameters.values()]
        assert inspect.Parameter.VAR_KEYWORD not in kinds, function


@pytest.mark.parametrize("name", ["fit_arrays", "fit_many", "bootstrap", "profile_link"])
def test_the_fitting_functions_share_their_options_and_defaults(name):
    own = inspect.signature(getattr(cspl, name)).parameters
    for option in list(inspect.signature(cspl.fit).parameters.values())[2:]:
        if (name, option.name) != ("profile_link", "link"):
            assert own[option.name] == option
            assert re.search(rf"\b{option.name}\b", getattr(cspl, name).__doc__)


def test_what_a_public_function_returns_can_be_imported():
    returned = {function.__annotations__.get("return") for function in public_functions()}
    classes = {name for text in returned for name in re.findall(r"(?<![\w.])[A-Z]\w+", str(text))}
    assert {"Result", "ManyFits", "Summary"} <= classes
    assert classes - set(cspl.__all__) <= {"Any", "Axes", "None"}
