"""Time sparseglmm beside its installed peers, from data frame to standard errors."""

import argparse
import json
import math
import platform
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import sparseglmm
from benchmarks import peers, workloads
from benchmarks.harness import hardware, markdown_table
from benchmarks.model import Model
from benchmarks.peers import OURS, PEERS, installed_version

DEFAULT_WORKLOADS = ["clusters", "slopes", "crossed", "survey"]
WARM_UP_ROWS = 2000
HEADER = [
    "workload",
    "rows",
    "package",
    "time (s)",
    "peak (MB)",
    "log-likelihood",
    "speed / fastest peer",
    f"time / {OURS}",
    "variances",
    "notes",
]


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    add = parser.add_argument
    add("workloads", nargs="*", help=f"any of: {', '.join(workloads.SPECS)}")
    add("--rows", type=int, nargs="+", default=[100_000], help="one or more sizes (100000)")
    add("--peers", nargs="*", choices=PEERS, help="all installed by default; no names for none")
    add("--limit", type=float, default=120, help="seconds for one package's timed fits (120)")
    add("--repeat", type=int, default=3, help="timed fits, of which the fastest is shown (3)")
    add("--method", help="as in sg.fit")
    add("--nodes", type=int, help="quadrature nodes")
    add("--json", type=Path, help="also write every time, estimate and standard error here")
    options = parser.parse_args()
    if unknown := [name for name in options.workloads if name not in workloads.SPECS]:
        parser.error(f"unknown workload {unknown[0]}; choose from {', '.join(workloads.SPECS)}")
    if options.repeat < 1 or options.limit <= 0 or min(options.rows) < 100:
        parser.error("--repeat and --limit must be positive, and --rows at least 100")
    if options.nodes is not None and options.method in (None, "laplace"):
        parser.error("--nodes needs a quadrature method, such as --method agq")
    wanted = PEERS if options.peers is None else options.peers
    missing = [name for name in wanted if peer_version(name) is None]
    if missing and options.peers:
        parser.error(f"not installed: {', '.join(missing)}")
    if missing:
        print(f"Not installed: {', '.join(missing)}", file=sys.stderr)
    options.peers = [name for name in wanted if name not in missing]
    return options


def peer_version(name):
    return installed_version(PEERS[name].package, PEERS[name].in_r)


def versions(names):
    found = {OURS: sparseglmm.__version__, "Python": platform.python_version()}
    for package in ("numpy", "scipy", "numba", "scikit-sparse"):
        found[package] = installed_version(package) or "absent"
    if any(PEERS[name].in_r for name in names):
        found["R"] = installed_version("base", True)
    return found | {PEERS[name].package: peer_version(name) for name in names}


def model_of(workload, method=None, nodes=None):
    _, formula, family = workloads.SPECS[workload]
    return Model(formula, family, method, nodes, workloads.DESIGNS.get(workload))


def compare(workload, rows, model, repeats, limit):
    """Measure packages in turn, each up to `repeats[package]` times, and return their records."""
    frame, names = workloads.make(workload, rows)[0], list(repeats)
    rows, records = len(frame), []
    with tempfile.TemporaryDirectory() as folder:
        data, warm_up = Path(folder, "data"), Path(folder, "warm_up")
        peers.write_data(frame, data, names)
        del frame
        peers.write_data(workloads.make(workload, WARM_UP_ROWS, seed=2)[0], warm_up, names)
        for name, repeat in repeats.items():
            print(f"{workload}, {rows:,} rows, {name}: ", end="", file=sys.stderr, flush=True)
            result = peers.measure(name, model, data, warm_up, limit=limit, repeat=repeat)
            seconds = result.seconds if result.status == "ok" else None
            outcome = f"{seconds:.3g} s" if seconds else f"{result.status}\n{result.error}".strip()
            print(outcome, describe_variances(result.values), file=sys.stderr)
            record = {"workload": workload, "rows": rows, "package": name, **asdict(model)}
            notes = peers.differences(name, model)
            records.append(record | asdict(result) | {"seconds": seconds, "notes": notes})
    return records


def describe_variances(values):
    """The method and the variances of one of our mixed fits."""
    terms = [
        f"{group} {' '.join(f'{variance:.4g}' for variance in variances)}"
        for group, variances in values.get("variances", {}).items()
    ]
    return f"{values['method']}: {', '.join(terms)}" if terms else ""


def _times(ratio):
    return f"{ratio:.3g}x" if ratio < 100 else f"{ratio:,.0f}x"


def _ratio(top, bottom, limit):
    """The ratio of two records' times; a bound where one of them ran out of time."""
    if top is None:
        return ""
    if top["seconds"] and bottom["seconds"]:
        return _times(top["seconds"] / bottom["seconds"])
    if top["status"] == "timeout" and bottom["seconds"]:
        return "> " + _times(limit / bottom["seconds"])
    return ""


def table_rows(records, limit):
    ours = records[0]
    ran = [r for r in records if r["package"] in PEERS and r["status"] != "failed"]
    fastest = min(ran, key=lambda record: record["seconds"] or math.inf, default=None)
    for record in records:
        values, notes = record["values"], list(record["notes"])
        if not values.get("converged", True):
            notes.append("reported no convergence")
        if not all(map(math.isfinite, values.get("bse", []))):
            notes.append("some SEs missing")
        unfinished = f"> {limit:g}" if record["status"] == "timeout" else "failed"
        yield [
            record["workload"],
            f"{record['rows']:,}",
            record["package"],
            f"{record['seconds']:.4g}" if record["seconds"] else unfinished,
            f"{record['peak_bytes'] / 1e6:,.0f}" if record["peak_bytes"] else "",
            f"{values['llf']:.3f}" if math.isfinite(values.get("llf", math.nan)) else "",
            _ratio(fastest, record, limit),
            _ratio(record, ours, limit),
            describe_variances(values),
            "; ".join(notes),
        ]


def report(module, comparisons, options):
    """Print the table of some comparisons, each a list of records with ours first."""
    found = {
        "command": " ".join([f"python -m benchmarks.{module}", *sys.argv[1:]]),
        "hardware": hardware(),
        "versions": versions(options.peers),
        "limit": options.limit,
        "results": [],
    }
    table = []
    for records in comparisons:
        table += table_rows(records, options.limit)
        found["results"] += records
        if options.json:  # as we go, so that an interrupted run keeps what it has
            options.json.write_text(json.dumps(found, indent=1))
    print(markdown_table(HEADER, table))
    print(f"\nCommand: `{found['command']}`\n\nHardware: {found['hardware']}\n")
    print("Versions:", ", ".join(f"{name} {number}" for name, number in found["versions"].items()))
    return int(any(r["package"] == OURS and r["status"] != "ok" for r in found["results"]))


def comparisons(options):
    for workload in options.workloads or DEFAULT_WORKLOADS:
        model = model_of(workload, options.method, options.nodes)
        names = [OURS, *(name for name in options.peers if peers.can_fit(name, model))]
        for rows in options.rows:
            repeats = dict.fromkeys(names, options.repeat)
            yield compare(workload, rows, model, repeats, options.limit)


def main():
    options = parse_arguments()
    return report("run", comparisons(options), options)


if __name__ == "__main__":
    sys.exit(main())
