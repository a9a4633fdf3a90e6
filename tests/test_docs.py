"""The examples in the README and the manual run as printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cspl

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def run(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, "MPLBACKEND": "Agg"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path):
    strict = "import warnings, cspl; warnings.simplefilter('error', cspl.DataWarning)"
    (tmp_path / "page.py").write_text("\n".join([strict, *blocks(page, "python")]), "utf-8")
    run([sys.executable, "page.py"], tmp_path)


@pytest.mark.skipif(os.name == "nt", reason="the examples are for a POSIX shell")
def test_command_line_examples(tmp_path):
    script = "\n".join(blocks(ROOT / "docs" / "command-line.md", "bash"))
    assert "cspl fit" in script
    run(["bash", "-ec", script], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_index_lists_every_page():
    index = (ROOT / "docs" / "index.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"({page.name})" not in index] == ["index.md"]


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    fit = cspl.fit("current_status(age, menarche, total) ~ 1", cspl.datasets.load("menarche"))
    names = [*cspl.__all__, *(name for name in dir(fit) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", reference)] == []
