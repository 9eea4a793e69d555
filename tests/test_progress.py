import sys

import pytest

import simulated
import sparseglmm as sg
from sparseglmm import _progress

DATA = simulated.clustered()


@pytest.mark.parametrize(
    ("is_terminal", "delay", "progress", "shown"),
    [
        (True, 1e9, None, False),
        (True, 0, None, True),
        (True, 0, False, False),
        (True, 1e9, True, True),
        (False, 0, None, False),
        (False, 1e9, True, True),
    ],
)
def test_the_bar_waits_for_slow_fits_on_a_terminal(
    capsys, monkeypatch, is_terminal, delay, progress, shown
):
    monkeypatch.setattr(_progress, "DELAY_SECONDS", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    sg.fit("binary ~ x + (1 | g)", DATA, "binomial", progress=progress)
    written = capsys.readouterr().err
    assert "step" in written if shown else "step" not in written


@pytest.mark.parametrize(("progress", "count"), [(None, 0), (False, 0), (True, 1)])
def test_compiling_is_mentioned_once_and_only_on_request_when_redirected(
    capsys, monkeypatch, progress, count
):
    monkeypatch.setattr(_progress, "_has_explained", False)
    with _progress.progress_bar(progress, "fit"):
        _progress.compiling_starts()
        _progress.compiling_starts()
    assert capsys.readouterr().err.count("compiling") == count


def test_a_program_without_an_error_stream(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0)
    assert sg.fit("binary ~ x + (1 | g)", DATA, "binomial").converged
