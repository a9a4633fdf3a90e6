"""The build's step from Cython to C: `translate.py FOLDER DIRECTIVES KERNEL=MODULE...`.

One process translates every kernel, since Cython takes longer to start than to translate one.
"""

import gc
import re
import sys
from pathlib import Path

from Cython.Compiler import CmdLine, Main

SOURCES = Path(__file__).resolve().parent
_GLUE = """#if defined(__GNUC__) && !defined(__clang__)
#define GLUE __attribute__((optimize("O1")))
#define GLUE_FROM_HERE _Pragma("GCC optimize(\\"O1\\")")
#else
#define GLUE
#define GLUE_FROM_HERE
#endif
"""
_WRAPPER_OR_CONSTRUCTOR = re.compile(r"^static [\w *]+__pyx_(pw_\w+|pf_\w+__cinit__)\(", re.M)
_AFTER_OUR_FUNCTIONS = "/* #### Code section: module_exttypes ### */"


def with_light_glue(code: str) -> str:
    """Spare GCC's optimiser the code that only talks to Python, which is most of a kernel's C."""
    code = _WRAPPER_OR_CONSTRUCTOR.sub(r"GLUE \g<0>", code)
    return _GLUE + code.replace(_AFTER_OUR_FUNCTIONS, "GLUE_FROM_HERE")


def translate(kernel: str, module: str, directives: str, target: Path) -> None:
    """Write a kernel's C, unless it is unchanged and so needs no compiling."""
    draft = target.with_suffix(".draft.c")
    arguments = ["-3", f"-I{SOURCES.parents[1]}", "--shared=cspl._ext._shared", f"-X{directives}"]
    arguments += [f"--module-name=cspl._ext.{module}", f"-o{draft}", str(SOURCES / f"{kernel}.pyx")]
    options, sources = CmdLine.parse_command_line(arguments)
    if Main.compile(sources, options).num_errors:
        sys.exit(1)
    code = with_light_glue(draft.read_text("utf-8"))
    if not (target.exists() and target.read_text("utf-8") == code):
        target.write_text(code, "utf-8")


if __name__ == "__main__":
    gc.disable()  # the syntax trees are all alive until the end
    folder, directives, *names = sys.argv[1:]
    modules = dict(name.split("=") for name in names)
    for kernel, module in modules.items():
        translate(kernel, module, directives, Path(folder, f"{kernel}.c"))
    paths = [Path(folder, f"{next(iter(modules))}.c"), *SOURCES.glob("*.p[xy][dix]")]
    first, *inputs = (path.as_posix().replace(" ", "\\ ") for path in paths)
    Path(folder, "kernels.d").write_text(f"{first}: {' '.join(inputs)}\n", "utf-8")
