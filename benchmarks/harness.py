"""Time a task in a process of its own, under a time limit, and record its peak memory.

A worker prints lines of JSON that start with `PREFIX`: `{}` once its untimed set-up is done, then
`{"seconds": ..., "peak_bytes": ..., "values": {...}}` after each timed run. `measure_function`
supplies the worker for a Python task; peers.R is one in R.
"""

import gc
import json
import os
import platform
import queue
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

PREFIX = "@measured "
SETUP_LIMIT = 900.0  # seconds for imports, loading, compiling and the warm-up
ROOT = Path(__file__).resolve().parents[1]


@dataclass
class Measurement:
    """The outcome of one task: `status` is "ok", "timeout" or "failed"."""

    status: str = "ok"
    times: list[float] = field(default_factory=list)
    peak_bytes: float | None = None
    values: dict = field(default_factory=dict)
    error: str = ""

    @property
    def seconds(self):
        """The fastest run, which is the one least disturbed by the rest of the machine."""
        return min(self.times, default=None)


def measure_function(target, arguments, *, limit, repeat=1):
    """Measure a Python task, given as "module:function".

    The worker calls `function(**arguments)` untimed, to load data and warm up. That returns the
    callable to time, which takes nothing and returns a dict. Both dicts must convert to JSON.
    """
    command = [sys.executable, "-m", "benchmarks.harness", target, json.dumps(arguments)]
    return measure_command([*command, str(repeat)], limit=limit, repeat=repeat)


def measure_command(command, *, limit, repeat=1):
    """Run a worker for up to `repeat` timed runs, which share `limit` seconds."""
    process = subprocess.Popen(
        command,
        cwd=ROOT,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,
    )
    reports, output = queue.Queue(), deque(maxlen=20)
    reader = threading.Thread(target=_read, args=(process.stdout, reports, output), daemon=True)
    reader.start()
    result = Measurement()
    try:
        _collect(reports, result, limit, repeat)
    finally:
        # The worker leads its own process group, so this also ends any children it has.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    if result.status == "failed" and not result.error:
        result.error = "\n".join(output) or f"exit code {process.returncode}"
    return result


def _read(stream, reports, output):
    with stream:
        for line in stream:
            _, found, report = line.partition(PREFIX)
            if found:
                reports.put(json.loads(report))
            elif line.strip():
                output.append(line.rstrip())
    reports.put(None)


def _collect(reports, result, limit, repeat):
    try:
        report = reports.get(timeout=SETUP_LIMIT)
    except queue.Empty:
        report, result.error = None, f"set-up took more than {SETUP_LIMIT:g} s"
    deadline = time.monotonic() + limit
    while report is not None and len(result.times) < repeat:
        try:
            report = reports.get(timeout=max(deadline - time.monotonic(), 0))
        except queue.Empty:
            result.status = "ok" if result.times else "timeout"
            return
        if report is not None:
            if not result.times:  # later runs would count what the allocator kept from this one
                result.peak_bytes, result.values = report["peak_bytes"], report["values"]
            result.times.append(report["seconds"])
            if report["seconds"] > deadline - time.monotonic():
                return
    if report is None:
        result.status = "failed"


def _proc_field(file, name):
    with suppress(OSError):
        for line in Path("/proc", file).read_text().splitlines():
            if line.startswith(name):
                return line.partition(":")[2].strip()
    return None


def peak_bytes():
    """The peak resident memory of this process."""
    # On Linux, getrusage would also count the memory that the parent held at the fork.
    if peak := _proc_field("self/status", "VmHWM"):
        return 1024 * int(peak.split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS


def hardware():
    """One line on the machine, with any setting that changes BLAS or thread counts."""
    processor = _proc_field("cpuinfo", "model name") or platform.processor()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    settings = [
        f"{name}={value}"
        for name, value in sorted(os.environ.items())
        if name.startswith(("OPENBLAS_", "OMP_", "MKL_", "NUMBA_"))
    ]
    system = f"{platform.system()} {platform.machine()}"
    return ", ".join([processor, f"{cores} cores", f"{memory:.0f} GiB", system, *settings])


def markdown_table(header, rows):
    """Lay out rows of text as a Markdown table whose columns also line up in a terminal."""
    rows = [[cell.replace("|", r"\|") for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*rows)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def _work(target, arguments, repeat):
    module, function = target.split(":")
    task = getattr(import_module(module), function)(**json.loads(arguments))
    print(PREFIX + "{}", flush=True)
    for _ in range(int(repeat)):
        gc.collect()
        start = time.perf_counter()
        values = task()
        seconds = time.perf_counter() - start
        report = {"seconds": seconds, "peak_bytes": peak_bytes(), "values": values}
        print(PREFIX + json.dumps(report), flush=True)


if __name__ == "__main__":
    _work(*sys.argv[1:])
