"""Simulate informative two-stage sampling: bias and coverage, with and without weights.

python -m benchmarks.simulate_survey [--replicates 200] [--cluster-size 40]

A population has 500 clusters and logit P(y = 1) = -0.5 + z + x + u, where z belongs to the cluster
and u has variance 1. A cluster is sampled with probability 0.6 if u > 0, else 0.2. Within it a row
is sampled with probability 0.8 if y = 1, else 0.4.
"""

import argparse

import numpy as np
import pandas as pd

import sparseglmm as sg
from benchmarks.harness import markdown_table

TRUTH = {"intercept": -0.5, "z": 1.0, "x": 1.0, "variance": 1.0}
WEIGHTS = {"weights": "w_row", "group_weights": {"cluster": "w_cluster"}}
DESIGNS = {
    "unweighted": None,
    "row weights only": sg.Survey(weights="w_row"),
    **{f'scale="{s}"': sg.Survey(**WEIGHTS, scale=s) for s in ("size", "effective", "none")},
}


def sample(rng, cluster_size, n_clusters=500):
    cluster = np.repeat(np.arange(n_clusters), cluster_size)
    u, z = rng.normal(size=n_clusters), rng.integers(2, size=n_clusters) - 0.5
    x = rng.normal(size=len(cluster))
    y = -0.5 + (z + u)[cluster] + x > rng.logistic(size=len(x))
    first, second = np.where(u > 0, 0.6, 0.2), np.where(y, 0.8, 0.4)
    chosen = (rng.random(n_clusters) < first)[cluster] & (rng.random(len(x)) < second)
    columns = {"y": y, "x": x, "z": z[cluster], "cluster": cluster}
    return pd.DataFrame({**columns, "w_cluster": 1 / first[cluster], "w_row": 1 / second})[chosen]


def analyse(data, survey):
    """The estimates, and whether each coefficient's 95% interval covers the truth."""
    formula, truth = "y ~ z + x + (1 | cluster)", list(TRUTH.values())[:3]
    fit = sg.fit(formula, data, "binomial", survey=survey, method="agq", nodes=7, progress=False)
    lower, upper = fit.conf_int().to_numpy().T
    return [*fit.params, fit.cov_re["cluster"].iloc[0, 0], *((lower < truth) & (truth < upper))]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--cluster-size", type=int, default=40, help="in the population")
    options, rng = parser.parse_args(), np.random.default_rng(1)
    samples = (sample(rng, options.cluster_size) for _ in range(options.replicates))
    found = np.array([[analyse(data, design) for design in DESIGNS.values()] for data in samples])
    rows = []
    for name, means in zip(DESIGNS, found.mean(axis=0)):
        biases = [f"{mean - true:+.3f}" for mean, true in zip(means, TRUTH.values())]
        rows.append([name, *biases, *(f"{100 * share:.1f}" for share in means[4:])])
    header = [f"bias: {name}" for name in TRUTH] + [f"cover: {name}" for name in list(TRUTH)[:3]]
    print(markdown_table(["fit", *header], rows))
    errors = found[..., :4].std(axis=0).max(axis=0) / np.sqrt(options.replicates)
    points = 100 * np.sqrt(0.95 * 0.05 / options.replicates)
    print(f"\nMonte Carlo errors: biases {errors.round(3).tolist()}; coverage {points:.1f} points")


if __name__ == "__main__":
    main()
