"""Compare the estimation methods: their bias on the same data, and how their time grows.

python -m benchmarks.methods bias [--replicates 30]
python -m benchmarks.methods scaling [--rows 100000] [--methods pql cox]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.harness import hardware, markdown_table, measure_function

METHODS = (
    "laplace",
    "auto",
    "ep",
    "agq",
    "ghq",
    "pql",
    "mql",
    "gar",
    "hglm",
    "npml",
    "mcmc",
    "gee",
)
#: Clusters, rows in each, and the variance of their intercepts.
DESIGNS = ((500, 4, 2.0), (50, 40, 0.5))
SLOPE = 1.0


def fit(method, fixed, data, **options):
    """A logistic model with intercepts for g; for "cox", a frailty model."""
    import sparseglmm as sg

    options["progress"] = False
    if method == "gee":
        return sg.gee(f"y ~ {fixed}", data, "g", "binomial", correlation="exchangeable", **options)
    if method == "cox":
        return sg.fit(f"Surv(time, event) ~ {fixed} + (1 | g)", data, "cox", **options)
    return sg.fit(f"y ~ {fixed} + (1 | g)", data, "binomial", method=method, **options)


def _record(method, data, seed):
    options = {"seed": seed, "chains": 2, "draws": 500} if method == "mcmc" else {}
    start = time.process_time()
    model = fit(method, "x", data, threads=1, **options)
    seconds = time.process_time() - start
    variance = np.nan if method == "gee" else model.cov_re["g"].iloc[0, 0]
    lower, upper = model.conf_int().loc["x"]
    return model.params["x"], variance, lower < SLOPE < upper, seconds, not model.converged


def _percent(estimates, truth):
    """The relative bias, with its Monte Carlo standard error."""
    if np.isnan(estimates).all():
        return "-"
    errors = 100 * (estimates / truth - 1)
    return f"{errors.mean():+.1f} ({errors.std(ddof=1) / np.sqrt(len(errors)):.1f})"


def bias(options):
    """Binary responses with the logit -0.5 + x + u, where x is standard normal."""
    warnings.simplefilter("ignore")  # fits that fail to converge are counted instead
    header = ["method", "slope bias %", "variance bias %", "coverage %", "CPU ms", "not converged"]
    for n_clusters, size, variance in DESIGNS:
        rng, group = np.random.default_rng(size), np.arange(n_clusters * size) // size
        samples = []
        for _ in range(options.replicates):
            x, effects = rng.normal(size=len(group)), rng.normal(0, variance**0.5, n_clusters)
            y = rng.logistic(size=len(group)) < -0.5 + SLOPE * x + effects[group]
            samples.append(pd.DataFrame({"y": y, "x": x, "g": group}))
        table = []
        for method in options.methods or METHODS:
            records = [_record(method, data, seed) for seed, data in enumerate(samples)]
            slopes, variances, covered, seconds, failed = np.transpose(records)
            line = [method, _percent(slopes, SLOPE), _percent(variances, variance)]
            line += [f"{100 * covered.mean():.0f}", f"{1000 * np.median(seconds):.0f}"]
            table.append([*line, f"{failed.sum():.0f}"])
        print(f"{n_clusters} clusters of {size} rows, variance {variance:g}")
        print("", markdown_table(header, table), "", sep="\n", flush=True)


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
    for method in options.methods or [*(name for name in METHODS if name != "mcmc"), "cox"]:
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
    parser.add_argument("study", choices=("bias", "scaling"))
    parser.add_argument("--methods", nargs="+", choices=(*METHODS, "cox"))
    parser.add_argument("--replicates", type=int, default=30)
    parser.add_argument("--rows", type=int, default=100_000)
    options = parser.parse_args()
    print(hardware(), end="\n\n")
    {"bias": bias, "scaling": scaling}[options.study](options)


if __name__ == "__main__":
    main()
