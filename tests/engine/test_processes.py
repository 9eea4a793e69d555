"""Fits from threads, after a fork or an interrupt, and from a read-only install."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import simulated
import sparseglmm as sg
from sparseglmm.engine import problem

DATA = simulated.clustered()


def loglik(formula):
    return sg.fit(formula, DATA, "binomial").llf


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fits_from_threads_and_after_a_fork(monkeypatch):
    monkeypatch.setattr(problem, "PART_ROWS", 60)
    formulas = ["binary ~ x + (1 | g)", "binary ~ x + (1 | g) + (1 | item)", "binary ~ (x | g)"] * 2
    expected = list(map(loglik, formulas))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(loglik, formulas)) == expected
    if hasattr(os, "fork"):
        with multiprocessing.get_context("fork").Pool(2) as processes:
            assert processes.map_async(loglik, formulas).get(120) == expected


def test_a_read_only_install(tmp_path):
    """Files in place of the cache folders make them unwritable for root too."""
    package = shutil.copytree(
        Path(sg.__file__).parent, tmp_path / "sparseglmm", ignore=lambda *_: ["__pycache__"]
    )
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    environment = {**os.environ, "HOME": blocked, "XDG_CACHE_HOME": blocked, "PYTHONPATH": ""}
    environment.pop("NUMBA_CACHE_DIR", None)
    fit = "sg.fit('y ~ 1', {'y': [1, 3]}, 'poisson', progress=True)"
    code = f"import sparseglmm as sg; print(sg.__file__, {fit}.params.iloc[0])"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    path, intercept = done.stdout.rsplit(maxsplit=1)
    assert str(tmp_path) in path and float(intercept) == pytest.approx(np.log(2))
    assert "compiling" in done.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_an_interrupt_stops_the_threads_and_leaves_the_package_usable(monkeypatch):
    monkeypatch.setattr(problem, "PART_ROWS", 12)
    formula = "binary ~ x + (1 | g)"
    expected, calls, factor = loglik(formula), [], problem.Part.factor

    def slow(*arguments, **options):
        calls.append(None)
        if len(calls) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.05)
        return factor(*arguments, **options)

    # A shell starts its background jobs with interrupts ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(problem.Part, "factor", slow)
        loglik(formula)
    signal.signal(signal.SIGINT, handler)
    assert len(calls) < 20  # fewer than one pass over the parts
    assert loglik(formula) == expected
