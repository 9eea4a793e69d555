"""Time whole analyses, with many factors, weights or replicates, each beside its fastest peers.

With --method, every mixed model is also fitted by those methods, and its variances are shown.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

from benchmarks.peers import OURS, PEERS, WITHOUT_CHOLMOD
from benchmarks.run import compare, model_of, peer_version, report


class Job(NamedTuple):
    workload: str
    rows: int
    peers: tuple[str, ...] = ()
    #: The simpler workload that the peers fit, where they cannot fit this one.
    stand_in: str | None = None


JOBS = [
    Job("national_glm", 100_000, ("glum", "survey")),
    Job("national_glm", 1_000_000, ("glum",)),
    Job("national_replicates", 1_000_000, ("glum",), "national_glm"),
    Job("national", 100_000, ("gpboost-cholesky",)),
    Job("national", 1_000_000),
    Job("national_levels", 100_000, ("gpboost-cholesky",), "national"),
    Job("growth", 100_000, ("glmm", "lme4")),
    Job("growth", 1_000_000),
    Job("sites", 100_000, ("gpboost",)),
    Job("sites", 1_000_000),
    Job("sparse_crossed", 100_000, ("gpboost-cholesky",)),
    Job("sparse_crossed", 1_000_000),
    Job("crossed", 100_000, (WITHOUT_CHOLMOD,)),
    Job("survey", 1_000_000),
    Job("survey", 10_000_000),
]


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.analyses", description=__doc__)
    known = list(dict.fromkeys(job.workload for job in JOBS))
    add = parser.add_argument
    add("workloads", nargs="*", help=f"all by default, or any of: {', '.join(known)}")
    add("--sizes", type=int, nargs="+", help="only the jobs with these numbers of rows")
    add("--scale", type=float, default=1, help="multiplies the rows of every job, for a trial (1)")
    add("--peers", nargs="*", choices=PEERS, help="all installed by default; no names for none")
    add("--method", nargs="+", default=[], help="further methods of sg.fit, such as ep auto agq")
    add("--limit", type=float, default=120, help="seconds for one package's timed fits (120)")
    add("--repeat", type=int, default=2, help="our timed fits (2); a peer is timed once")
    add("--json", type=Path, help="also write every time, estimate and standard error here")
    options = parser.parse_args()
    if unknown := [name for name in options.workloads if name not in known]:
        parser.error(f"unknown workload {unknown[0]}; choose from {', '.join(known)}")
    if min(options.repeat, options.limit, options.scale) <= 0:
        parser.error("--repeat, --limit and --scale must be positive")
    options.jobs = [
        job
        for job in JOBS
        if job.workload in (options.workloads or known)
        and job.rows in (options.sizes or [job.rows])
    ]
    if not options.jobs:
        parser.error("no job has one of these workloads and one of these sizes")
    allowed = PEERS if options.peers is None else options.peers
    wanted = [name for name in allowed if any(name in job.peers for job in options.jobs)]
    options.peers = [name for name in wanted if peer_version(name)]
    if missing := [name for name in wanted if name not in options.peers]:
        print(f"Not installed: {', '.join(missing)}", file=sys.stderr)
    return options


def methods_for(workload, methods):
    """Those of the methods that apply, and differ from the workload's default."""
    model = model_of(workload)
    if model.design is not None or model.family == "gaussian":
        return []
    is_crossed = workload.endswith("crossed")
    return [m for m in methods if m != "laplace" and not (is_crossed and m in ("agq", "ghq"))]


def comparisons(options):
    measured = {}

    def record(workload, rows, package, method=None):
        key = workload, rows, package, method
        if key not in measured:  # a peer's fit serves every job that it stands in for
            repeats = {package: 1 if package in PEERS else options.repeat}
            model = model_of(workload, method)
            (measured[key],) = compare(workload, rows, model, repeats, options.limit)
        return measured[key]

    for job in options.jobs:
        rows = round(job.rows * options.scale)
        methods = [None, *methods_for(job.workload, options.method)]
        records = [record(job.workload, rows, OURS, method) for method in methods]
        peers = [name for name in job.peers if name in options.peers or name not in PEERS]
        yield records + [record(job.stand_in or job.workload, rows, name) for name in peers]


if __name__ == "__main__":
    options = parse_arguments()
    sys.exit(report("analyses", comparisons(options), options))
