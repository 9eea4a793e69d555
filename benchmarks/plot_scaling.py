"""Plot time against size from files written by `benchmarks.run --json`.

python -m benchmarks.plot_scaling PICTURE.png RESULTS.json ...
"""

import json
import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.peers import OURS
from benchmarks.run import DEFAULT_WORKLOADS


def main(picture, *paths):
    records = [r for path in paths for r in json.loads(Path(path).read_text())["results"]]
    records = [r for r in records if r["method"] in (None, "laplace")]
    table = pd.DataFrame(records).dropna(subset="seconds")
    packages = [OURS, *sorted(set(table["package"]) - {OURS})]
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    lines = {}
    for ax, workload in zip(figure.subplots(1, 4, sharex=True, sharey=True), DEFAULT_WORKLOADS):
        for number, package in enumerate(packages):
            runs = table[(table["workload"] == workload) & (table["package"] == package)]
            if len(runs):
                times = runs.groupby("rows")["seconds"].min()
                style = {"color": f"C{number}", "linewidth": 2.5 if package == OURS else 1}
                (lines[package],) = ax.loglog(times, marker="o", markersize=4, **style)
        ax.set(title=workload, xlabel="rows")
        ax.grid(alpha=0.3)
    figure.supylabel("seconds", fontsize="medium")
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
