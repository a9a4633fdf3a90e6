"""The commands that start cspl and each installed peer on a stored cohort."""

import json
import shutil
import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from timing.cohorts import basis_size
from timing.race import Contender

R_PEERS = {"bam": "mgcv", "gam": "mgcv", "scam": "scam", "coxph": "survival", "survreg": "survival"}
PYTHON_PEERS = {"pyGAM": "pygam", "lifelines": "lifelines"}
PEERS = [*R_PEERS, *PYTHON_PEERS]


@cache
def _ask_r(expression: str) -> str | None:
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", f"cat(format({expression}))"]
    return subprocess.run(command, capture_output=True, text=True).stdout or None


def r_version(package: str) -> str | None:
    """The version of an R package, or None without it."""
    return _ask_r(f"packageVersion('{package}')")


def r_blas() -> str | None:
    """The BLAS that R uses, on which mgcv's speed depends."""
    return _ask_r("extSoftVersion()[['BLAS']]")


def is_installed(name: str) -> bool:
    return bool(r_version(R_PEERS[name]) if name in R_PEERS else find_spec(PYTHON_PEERS[name]))


def peer(name: str, folder: Path) -> Contender:
    if name in R_PEERS:
        script = "peers/survival.R" if R_PEERS[name] == "survival" else "peers/mgcv.R"
        return Contender(name, ["Rscript", script, name, *_cohort_arguments(folder)])
    return Contender(name, _python(f"peers.{PYTHON_PEERS[name]}_fit:task", folder, {}))


def ours(name: str, task: str, folder: Path, **options: Any) -> Contender:
    """A function of `timing.tasks`."""
    command = _python(f"timing.tasks:{task}", folder, options)
    return Contender(name, command, one_thread=options.get("n_jobs", 1) == 1)


def _python(target: str, folder: Path, options: dict[str, Any]) -> list[str]:
    worker = [sys.executable, "-m", "timing.worker", target]
    return [*worker, *_cohort_arguments(folder), json.dumps(options)]


def _cohort_arguments(folder: Path) -> list[str]:
    rows = (folder / "z1").stat().st_size // 8
    return [str(folder), str(basis_size(rows))]
