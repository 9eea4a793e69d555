"""The limits that the guards respect, and refusals under a real cap."""

import gc
import math
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import sparseglmm as sg
from sparseglmm import _memory
from sparseglmm._threads import computing
from sparseglmm.errors import TooLargeError


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"memory.max": "4000\n"}, 4000),
        ("0::/", {"memory.max": "max\n"}, math.inf),
        ("0::/job/step", {"job/memory.max": "3000", "job/step/memory.max": "max"}, 3000),
        ("4:memory:/job\n1:cpu:/\n0::/", {"memory/job/memory.limit_in_bytes": "2000"}, 2000),
        ("4:cpu,memory:/unseen/id", {"memory/memory.limit_in_bytes": "1000"}, 1000),
        (None, {}, math.inf),
    ],
)
def test_container_limits(tmp_path, monkeypatch, membership, files, expected):
    for name, text in (files | ({"cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    assert _memory._container_limit() == expected


def test_guards_need_nothing_that_windows_lacks(monkeypatch):
    _memory.total_memory()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setitem(sys.modules, "resource", None)
        assert 0 < _memory.free_memory() < _memory.total_memory() < math.inf


def test_what_the_process_holds_counts(monkeypatch):
    held = _memory.psutil.Process().memory_info().rss
    monkeypatch.setattr(_memory, "_resident_limit", lambda: 2.0 * held)
    _memory.require_memory(0.5 * held, "This", "")
    with pytest.raises(TooLargeError, match="This needs about .* left of .* Try less."):
        _memory.require_memory(1.5 * held, "This", "Try less.")


def test_an_unforeseen_shortage_is_our_error_and_still_a_memory_error():
    with pytest.raises(TooLargeError, match="ran out of memory") as caught, computing():
        np.empty(2**60, np.uint8)
    assert isinstance(caught.value, MemoryError)


UNDER_A_CAP = """
import resource
import numpy as np
import psutil
import sparseglmm as sg
from sparseglmm._memory import total_memory

sg.fit
limit = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
assert total_memory() <= limit
rows = np.arange(10_000)
data = {"y": rows % 3 % 2, "f": [f"f{i % 500}" for i in rows], "g": rows % 101}
for term in ("(f | g)", "(f || g)"):
    try:
        sg.fit(f"y ~ 1 + {term}", data, "binomial")
    except sg.errors.TooLargeError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_a_slope_on_a_large_factor_is_refused_under_a_cap():
    root = Path(sg.__file__).parents[1]
    command = [sys.executable, "-c", UNDER_A_CAP]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    correlated, independent = done.stdout.splitlines()
    assert "125,250 variance parameters" in correlated and "(1 | g:f)" in correlated
    assert "500 variance parameters" in independent


@pytest.mark.parametrize("method", ["laplace", "ep", "agq", "pql"])
def test_a_fit_leaves_no_arrays_for_the_garbage_collector(method):
    rng = np.random.default_rng(0)
    g = np.arange(20_000) // 4
    data = {"y": rng.normal(size=5000)[g] > rng.logistic(size=len(g)), "g": g}
    sg.fit("y ~ 1 + (1 | g)", data, "binomial", method=method)  # compiles
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        sg.fit("y ~ 1 + (1 | g)", data, "binomial", method=method)
        left = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert left < 8 * len(g)
