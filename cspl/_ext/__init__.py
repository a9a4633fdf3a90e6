"""The compiled kernels, with the widest instruction set that the processor has."""

from __future__ import annotations

import importlib
import importlib.util
import os
from typing import TYPE_CHECKING

try:
    from cspl._ext import cpu
except ImportError as error:
    raise ImportError(
        f"cspl was imported from {os.path.dirname(os.path.dirname(__file__))}, which has no "
        "compiled kernels. If that is the source folder, run 'pip install .' and start Python in "
        "another folder (or with 'python -P'). To work on cspl itself, run "
        "'pip install meson-python Cython ninja' and 'pip install --no-build-isolation -e .'."
    ) from error

if TYPE_CHECKING:
    from cspl._ext import irls as irls
    from cspl._ext import quadratic as quadratic

instruction_set = "baseline"


def _module_name(kernel: str, name: str) -> str:
    return f"{__name__}.{kernel}" + ("" if name == "baseline" else f"_{name}")


def instruction_sets() -> list[str]:
    """The instruction sets that were compiled and that can run here, slowest first."""
    return [s for s in cpu.instruction_sets() if importlib.util.find_spec(_module_name("irls", s))]


def use(name: str) -> None:
    """Point `irls` and `quadratic` at their builds for one instruction set."""
    usable = instruction_sets()
    if name not in usable:
        raise ValueError(f"CSPL_INSTRUCTION_SET must be one of {usable} here; got {name!r}.")
    kernels = {k: importlib.import_module(_module_name(k, name)) for k in ("irls", "quadratic")}
    globals().update(kernels, instruction_set=name)


use(os.environ.get("CSPL_INSTRUCTION_SET") or instruction_sets()[-1])
# Once glibc has freed this much at once, it keeps the passes' scratch memory and streamed batches
# for reuse. Their page faults would take a tenth of a fit. This memory is never touched.
bytes(16 << 20)
