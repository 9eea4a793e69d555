"""Informative two-stage sampling: a mixed logistic fit with and without weights.

A population has 250 clusters of 40, and logit P(y = 1) = -0.5 + z + x + u, where z belongs to the
cluster and u has variance 1. A cluster is sampled with probability 0.6 if u > 0, and otherwise 0.2.
Within it a row is sampled with probability 0.8 if y = 1, and otherwise 0.4.
"""

from functools import partial

import numpy as np
import pandas as pd

import sparseglmm as sg
from benchmarks.calibration import tables
from benchmarks.calibration.study import QUIET, Study, covers, notes
from benchmarks.harness import markdown_table

TRUTH = {"Intercept": -0.5, "z": 1.0, "x": 1.0}
WEIGHTS = {"weights": "w_row", "group_weights": {"cluster": "w_cluster"}}
MIXED = "y ~ z + x + (1 | cluster)"
SURVEYS = {
    "unweighted": None,
    'scale="size" (default)': sg.Survey(**WEIGHTS),
    'scale="none"': sg.Survey(**WEIGHTS, scale="none"),
}


def sample(rng, n_clusters=250, size=40):
    cluster = np.repeat(np.arange(n_clusters), size)
    u, z = rng.normal(size=n_clusters), rng.integers(2, size=n_clusters) - 0.5
    x = rng.normal(size=len(cluster))
    y = -0.5 + (z + u)[cluster] + x > rng.logistic(size=len(x))
    first, second = np.where(u > 0, 0.6, 0.2), np.where(y, 0.8, 0.4)
    chosen = (rng.random(n_clusters) < first)[cluster] & (rng.random(len(x)) < second)
    columns = {"y": y, "x": x, "z": z[cluster], "cluster": cluster}
    return pd.DataFrame({**columns, "w_cluster": 1 / first[cluster], "w_row": 1 / second})[chosen]


def analyse(survey, data):
    fit = sg.fit(MIXED, data, "binomial", survey=survey, method="agq", nodes=7, **QUIET)
    limits = fit.conf_int()
    return {name: covers(limits.loc[name], truth) for name, truth in TRUTH.items()} | {
        "error": fit.params["Intercept"] - TRUTH["Intercept"],
        "variance": fit.cov_re["cluster"].iloc[0, 0] - 1,
        "notes": notes(fit),
    }


COLUMNS = {
    "intercept bias": lambda cell: f"{cell['error'].mean():+.3f}",
    "variance bias": tables.bias("variance"),
    **{f"covers {name}": tables.coverage(name, "depends on the response") for name in TRUTH},
}


def report(cells):
    rows = [
        [name, *(entry(cell) for entry in COLUMNS.values())] for (_, name), cell in cells.items()
    ]
    return [markdown_table(["fit", *COLUMNS], rows)]


ANALYSES = {name: partial(analyse, survey) for name, survey in SURVEYS.items()}
STUDY = Study({"two stages": sample}, ANALYSES, report)
