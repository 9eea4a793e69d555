"""The `survey` workload from Parquet on a local Dask cluster, beside the fit in memory.

    python -m benchmarks.distributed --rows 10000000 --in-memory
    python -m benchmarks.distributed --rows 30000000 --memory-per-worker 4

Both fits start from the same files and include reading them. Every household is scattered over
the files. Start-up and compilation are not timed.
"""

import argparse
import logging
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd

import sparseglmm as sg
from benchmarks import harness, workloads

FORMULA = f"y ~ {workloads.X} + (1 | psu) + (1 | hh)"
ROWS_PER_FILE = 500_000


def write_files(folder, n_rows):
    """The distribution of `workloads.survey`, a file at a time."""
    folder.mkdir()
    rng, n_households = np.random.default_rng(0), n_rows // 4
    effects = 0.8 * rng.standard_normal(n_households)
    effects += 0.5 * rng.standard_normal(n_households // 25 + 1)[np.arange(n_households) // 25]
    n_files = max(-(-n_rows // ROWS_PER_FILE), 2)
    for number, size in enumerate(np.diff(np.linspace(0, n_rows, n_files + 1).astype(int))):
        frame, eta = workloads._base(size, rng)
        frame["hh"] = households = rng.integers(n_households, size=size)
        frame["psu"] = households // 25
        frame["y"] = workloads._bernoulli(eta - 0.5 + effects[households], rng)
        frame.to_parquet(folder / f"part.{number:04}.parquet", index=False)


def estimates(fit):
    """The coefficients and variances, and then their standard errors."""
    variances = fit.variance_components
    return [*fit.params, *variances["estimate"], *fit.bse, *variances["std_error"]]


def in_memory_task(folder, warm_up):
    """For `harness.measure_function`."""
    sg.fit(FORMULA, pd.read_parquet(warm_up), "binomial", progress=False)

    def run():
        fit = sg.fit(FORMULA, pd.read_parquet(folder), "binomial", progress=False)
        return {"estimates": estimates(fit)}

    return run


@contextmanager
def watching_memory(peaks):
    """Sample the resident memory of this process, and the total of its children, the workers."""
    import psutil

    process, done = psutil.Process(), threading.Event()

    def watch():
        while not done.wait(0.25):
            with suppress(psutil.Error):
                workers = sum(child.memory_info().rss for child in process.children(recursive=True))
                peaks["workers"] = max(peaks["workers"], workers)
                peaks["client"] = max(peaks["client"], process.memory_info().rss)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def loopback_bytes():
    """All bytes sent over loopback so far, by any process; NaN where the system does not say."""
    import psutil

    counters = psutil.net_io_counters(pernic=True)
    found = counters.get("lo") or counters.get("lo0")
    return found.bytes_sent if found else np.nan


@contextmanager
def recording_evaluations(records):
    """Note the start, the seconds and the bytes of each evaluation of the likelihood."""
    from sparseglmm.engine.marginal import MarginalObjective

    plain = MarginalObjective.evaluate

    def evaluate(objective, *arguments):
        start, before = time.perf_counter(), loopback_bytes()
        found = plain(objective, *arguments)
        records.append((start, time.perf_counter() - start, loopback_bytes() - before))
        return found

    MarginalObjective.evaluate = evaluate
    try:
        yield
    finally:
        MarginalObjective.evaluate = plain


def spilled_bytes_read(dask_worker):
    """What a worker has read back from disk; 0 if this version of Dask does not say."""
    return getattr(dask_worker.data, "cumulative_metrics", {}).get(("disk-read", "bytes"), 0)


def on_cluster(folder, warm_up, scratch, options):
    """Fit on new worker processes; returns the estimates, the seconds and rows for the table."""
    import dask.dataframe as dd

    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=options.workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        memory_limit=int(options.memory_per_worker * 1e9),
        local_directory=str(scratch),
        silence_logs=logging.ERROR,
    )
    peaks, records = {"workers": 0, "client": 0}, []
    with cluster, Client(cluster) as client:
        sg.fit(FORMULA, dd.read_parquet(warm_up), "binomial", progress=False)
        workers = set(client.nthreads())
        with watching_memory(peaks), recording_evaluations(records):
            start = time.perf_counter()
            fit = sg.fit(FORMULA, dd.read_parquet(folder), "binomial", progress=False)
            seconds = time.perf_counter() - start
        n_restarted = len(workers - set(client.nthreads()))
        read_back = sum(client.run(spilled_bytes_read).values())
    starts, durations, moved = np.array(records).T
    limit = options.workers * options.memory_per_worker
    rows = [
        ("Dask: time", f"{seconds:.1f} s, of which {starts[0] - start:.1f} s before the search"),
        ("Dask: workers", f"{options.workers}, limited to {limit:g} GB in all"),
        ("Dask: peak memory of the workers", f"{peaks['workers'] / 1e9:.2f} GB"),
        ("Dask: peak memory of client and scheduler", f"{peaks['client'] / 1e9:.2f} GB"),
        ("Dask: read back after spilling to disk", f"{read_back / 1e9:.2f} GB"),
        ("Dask: iterations, evaluations", f"{fit._estimate.n_iterations}, {len(records)}"),
        ("Dask: time per evaluation (median)", f"{np.median(durations):.2f} s"),
        (
            "Dask: bytes moved per evaluation (median, most)",
            f"{np.median(moved) / 1e3:,.0f} kB, {moved.max() / 1e3:,.0f} kB",
        ),
        ("Dask: converged, workers restarted", f"{fit.converged}, {n_restarted}"),
    ]
    return estimates(fit), seconds, rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory-per-worker", type=float, default=4.0, help="in GB")
    parser.add_argument("--in-memory", action="store_true", help="also fit in one process")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        folder, warm_up = scratch / "data", scratch / "warm-up"
        write_files(folder, options.rows)
        write_files(warm_up, 100_000)
        # This goes first: a cluster leaves allocator and thread settings in the environment, which
        # nearly double the time of a fit in memory.
        if options.in_memory:
            paths = {"folder": str(folder), "warm_up": str(warm_up)}
            task = "benchmarks.distributed:in_memory_task"
            other = harness.measure_function(task, paths, limit=3600)
        ours, seconds, rows = on_cluster(folder, warm_up, scratch, options)
        if options.in_memory:
            if other.status == "ok":
                difference = np.abs(np.subtract(ours, other.values["estimates"])).max()
                rows += [
                    ("In memory: time", f"{other.seconds:.1f} s"),
                    ("In memory: peak memory", f"{other.peak_bytes / 1e9:.2f} GB"),
                    ("Dask time over in-memory time", f"{seconds / other.seconds:.2f}"),
                    ("Largest difference in an estimate or SE", f"{difference:.1e}"),
                ]
            else:
                rows.append(("In memory", f"{other.status}: {other.error}"))
    print(harness.hardware(), end="\n\n")
    print(harness.markdown_table([f"`survey`, {options.rows:,} rows", "measured"], rows))


if __name__ == "__main__":
    main()
