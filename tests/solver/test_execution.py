"""Threads, instruction sets, fork, Ctrl-C, progress and imports."""

import contextlib
import os
import signal
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.dense_rows import rows_and_terms
from support.dense_samples import (
    by_arrays,
    dipping_sample,
    interval_sample,
    status_sample,
)
from support.sameness import saved_model

from cspl import _ext

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals or a pty")
PRELUDE = """
import os, sys
import numpy as np
import cspl

def fit(n, **options):
    rng = np.random.default_rng(0)
    time, z, w, chance = rng.uniform(size=(4, n))
    response = cspl.current_status(time, chance < time * (0.5 + 0.2 * z + 0.3 * w * w))
    return cspl.fit_arrays(response, z, w, **options)
"""


def command(script):
    """-P keeps the source folder, which may have no compiled kernels, off the path."""
    return [sys.executable, "-P", "-c", PRELUDE + textwrap.dedent(script)]


def run(script):
    finished = subprocess.run(command(script), capture_output=True, text=True, timeout=120)
    assert finished.returncode == 0, finished.stderr
    return finished


def numbers(fit):
    return np.r_[saved_model(fit)["coefficients"], fit.bse, fit.edf, fit.llf]


@pytest.mark.parametrize("sample", [status_sample, interval_sample])
def test_results_are_identical_for_any_n_jobs(sample):
    data = sample(200_000)
    assert 2 * rows_and_terms(data)[1].block_rows < 200_000
    alone = numbers(by_arrays(data, n_jobs=1))
    for n_jobs in (2, 3, -1):
        assert_array_equal(numbers(by_arrays(data, n_jobs=n_jobs)), alone)


@pytest.mark.parametrize("name", _ext.instruction_sets()[1:])
@pytest.mark.parametrize("link", ["ph", 0.5, "probit"])
@pytest.mark.parametrize("sample", [status_sample, dipping_sample, interval_sample])
def test_instruction_sets_agree_with_the_baseline(name, link, sample):
    data, before, found = sample(1000), _ext.instruction_set, []
    try:
        for instruction_set in ("baseline", name):
            _ext.use(instruction_set)
            found.append(numbers(by_arrays(data, link=link)))
    finally:
        _ext.use(before)
    assert_allclose(*found, rtol=1e-10, atol=1e-10)


@posix_only
def test_a_forked_child_can_fit_after_a_threaded_fit():
    run("""
        import signal
        expected = fit(140_000, n_jobs=2).llf
        child = os.fork()
        if child == 0:
            signal.alarm(100)  # ends a deadlocked child
            os._exit(0 if fit(140_000, n_jobs=2).llf == expected else 1)
        assert os.waitpid(child, 0)[1] == 0
    """)


@posix_only
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_fit(n_jobs):
    script = f"""
        import signal
        from cspl._progress import Progress
        signal.signal(signal.SIGINT, signal.default_int_handler)
        Progress.advance = lambda self, steps=1: print("pass", flush=True)
        while True:
            fit(400_000, n_jobs={n_jobs}, link="probit", tol=1e-12)
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command(script), text=True, **pipes) as child:
        try:
            assert child.stdout.readline() == "pass\n"
            child.send_signal(signal.SIGINT)
            errors = child.communicate(timeout=120)[1]
        finally:
            child.kill()
    assert child.returncode == -signal.SIGINT
    assert errors.rstrip().endswith("KeyboardInterrupt")


def long_work(progress):
    """A script in which any fit counts as long."""
    return f"import cspl._progress as p; p._DELAY_SECONDS = 0; fit(500, progress={progress})"


def test_progress_is_silent_off_a_terminal():
    finished = run(long_work(None))
    assert finished.stdout == finished.stderr == ""


def test_progress_can_be_forced(capsys):
    by_arrays(status_sample(), progress=True)
    assert "Fitting" in capsys.readouterr().err


@posix_only
@pytest.mark.parametrize("progress", [None, False])
def test_progress_shows_on_a_terminal_unless_refused(progress):
    import termios

    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    shown = b""
    with subprocess.Popen(command(long_work(progress)), stderr=terminal) as child:
        os.close(terminal)
        with contextlib.suppress(OSError):  # how Linux reports that the other end has closed
            while more := os.read(screen, 4096):
                shown += more
    os.close(screen)
    assert child.returncode == 0
    assert b"Fitting" in shown if progress is None else shown == b""


def test_array_fits_import_neither_pandas_nor_formulaic():
    run("""
        assert fit(500).converged
        left = np.arange(1.0, 50)
        assert cspl.fit_arrays(cspl.interval(left, left + 3)).converged
        assert not {"pandas", "formulaic"} & set(sys.modules)
    """)
