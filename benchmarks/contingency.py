"""Time and peak memory of the tests of association, for a 5 x 5 table from many clusters.

python -m benchmarks.contingency [--clusters 20000] [--methods loglinear ...]
"""

import argparse

import numpy as np

from benchmarks.calibration.contingency import MODELS, POOLED, draw, margins_vary
from benchmarks.harness import hardware, markdown_table, measure_function


def prepare(method, estimator, clusters):
    """Warm up, and return the test to time. The data have one row per person."""
    import sparseglmm as sg

    rng = np.random.default_rng(1)
    cells = draw(rng, margins_vary(rng, clusters, size=5))
    people = cells.loc[cells.index.repeat(cells.pop("n"))].sample(frac=1, random_state=1)
    options = {"estimator": estimator} if method in MODELS else {}

    def task(data=people):
        result = sg.contingency_test(
            data, "row", "column", cluster="cluster", method=method, progress=False, **options
        )
        return {"rows": len(data), "statistic": result.statistic, "pvalue": result.pvalue}

    task(people[people["cluster"] < 100])
    return task


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--clusters", type=int, default=20_000)
    methods = (*POOLED[1:], *MODELS)
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--estimator", choices=("laplace", "pql"), default="laplace")
    options = parser.parse_args()
    table = []
    for method in options.methods:
        arguments = {"method": method, "estimator": options.estimator, "clusters": options.clusters}
        found = measure_function("benchmarks.contingency:prepare", arguments, limit=600)
        if found.status != "ok":
            raise SystemExit(f"{method}: {found.status}\n{found.error}")
        rows, statistic, pvalue = found.values.values()
        costs = f"{found.seconds:.2f}", f"{found.peak_bytes / 1e6:,.0f}"
        table.append([method, f"{rows:,}", *costs, f"{statistic:.2f}", f"{pvalue:.3f}"])
    header = [f"{options.clusters:,} clusters", "rows", "seconds", "peak MB", "statistic", "p"]
    print(hardware(), markdown_table(header, table), sep="\n\n")


if __name__ == "__main__":
    main()
