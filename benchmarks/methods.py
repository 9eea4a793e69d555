"""How the time of each method grows with the rows.

python -m benchmarks.methods [--rows 100000] [--methods pql cox]
"""

import argparse

import numpy as np

from benchmarks import workloads
from benchmarks.harness import hardware, markdown_table, measure_function

METHODS = ("laplace", "auto", "ep", "agq", "ghq", "pql", "mql", "gar", "hglm", "npml", "gee", "cox")


def fit(method, fixed, data, **options):
    """A logistic model with intercepts for g; for "cox", a frailty model."""
    import sparseglmm as sg

    options["progress"] = False
    if method == "gee":
        return sg.gee(f"y ~ {fixed}", data, "g", "binomial", correlation="exchangeable", **options)
    if method == "cox":
        return sg.fit(f"Surv(time, event) ~ {fixed} + (1 | g)", data, "cox", **options)
    return sg.fit(f"y ~ {fixed} + (1 | g)", data, "binomial", method=method, **options)


def _clusters(rows):
    """The `clusters` workload, with survival times that have the same kind of predictor."""
    data, rng = workloads.make("clusters", rows)[0], np.random.default_rng(1)
    eta = data[workloads.X.split(" + ")] @ workloads.BETA + rng.normal(size=rows)[data["g"]]
    death, end = rng.exponential(np.exp(-eta)), rng.exponential(2, rows)
    return data.assign(time=np.minimum(death, end), event=death < end)


def prepare(method, rows):
    """Warm up, and return the fit to time."""
    # A count of nodes that is chosen from the data could differ between the sizes.
    options = {"agq": {"nodes": 7}, "ghq": {"nodes": 15}, "npml": {"nodes": 3}}.get(method, {})
    fit(method, workloads.X, _clusters(4000), **options)
    data = _clusters(rows)
    return lambda: {"converged": fit(method, workloads.X, data, **options).converged}


def scaling(options):
    """Every method but mcmc, and the Cox model, at two sizes with one cluster per 5 rows."""
    sizes, table = (options.rows, 10 * options.rows), []
    for method in options.methods or METHODS:
        small, large = found = [
            measure_function(
                "benchmarks.methods:prepare",
                {"method": method, "rows": n},
                limit=300,
                repeat=repeat,
            )
            for n, repeat in zip(sizes, (3, 2))
        ]
        if faults := [outcome for outcome in found if outcome.status != "ok"]:
            raise SystemExit(f"{method}: {faults[0].status}\n{faults[0].error}")
        line = [method, f"{small.seconds:.2f}", f"{large.seconds:.2f}"]
        line += [f"{large.seconds / small.seconds:.1f}"]
        line += [f"{outcome.peak_bytes / 1e6:,.0f}" for outcome in found]
        table.append(
            [*line, "yes" if all(outcome.values["converged"] for outcome in found) else "NO"]
        )
    header = ["method", *(f"{n:,} rows (s)" for n in sizes), "ratio"]
    header += [*(f"{n:,} rows (peak MB)" for n in sizes), "converged"]
    print(markdown_table(header, table))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--methods", nargs="+", choices=METHODS)
    parser.add_argument("--rows", type=int, default=100_000)
    options = parser.parse_args()
    print(hardware(), end="\n\n")
    scaling(options)


if __name__ == "__main__":
    main()
