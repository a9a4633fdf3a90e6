"""The `cspl` command."""

from __future__ import annotations

import gc
import importlib
from collections.abc import Sequence
from typing import Any

from cspl._cli import console
from cspl._cli.console import Status, UsageError
from cspl._cli.parser import make_parser


def _command(name: str, is_own_process: bool) -> Any:
    """Imported late, so that --help does not wait for pandas."""
    if not is_own_process:
        return importlib.import_module(f"cspl._cli.{name}")
    # What imports make lives to the end, so the collector need not search it now or at exit.
    gc.disable()
    try:
        return importlib.import_module(f"cspl._cli.{name}")
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name; by default, those of this process.

    Returns
    -------
    int
    """
    wants_traceback = False
    try:
        arguments = make_parser().parse_args(argv)
        wants_traceback = arguments.traceback
        with console.one_line_warnings():
            return int(_command(arguments.command, argv is None).run(arguments))
    except SystemExit as finished:  # how argparse ends --help and --version
        return int(finished.code or 0)
    except UsageError as error:
        return console.fail(str(error), Status.USAGE)
    except KeyboardInterrupt:
        return console.fail("Interrupted.", Status.INTERRUPTED)
    except BrokenPipeError:
        return console.fail("The output was closed before all was written.", Status.BROKEN_PIPE)
    except Exception as error:
        if wants_traceback:
            raise
        return console.fail(console.explain(error), Status.ERROR)
