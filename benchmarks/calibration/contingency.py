"""How often each test of association rejects a true null, in clustered 3 x 3 tables."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import softmax

import sparseglmm as sg
from benchmarks.calibration import tables
from benchmarks.calibration.study import QUIET, Study

POOLED = ("pearson", "altham", "brier", "rao_scott")
MODELS = ("loglinear", "multinomial", "ordinal", "row_effects", "linear_by_linear")
MARGIN = np.array([0.4, 0.35, 0.25])


def _shifted(rng, n_clusters, n_categories, sd=0.7):
    """Each cluster's own distribution of one variable."""
    margin = np.resize(MARGIN, n_categories)
    return softmax(np.log(margin) + sd * rng.standard_normal((n_clusters, n_categories)), axis=1)


def margins_vary(rng, n_clusters, size=3):
    """Independent in every cluster, with independent random row and column effects."""
    rows, columns = _shifted(rng, n_clusters, size), _shifted(rng, n_clusters, size)
    return rows[:, :, None] * columns[:, None, :]


def row_by_cluster(rng, n_clusters):
    """Whole clusters are in one row, as in a cluster-randomised trial."""
    return np.eye(3)[np.arange(n_clusters) % 3, :, None] * _shifted(rng, n_clusters, 3)[:, None, :]


def association_varies(rng, n_clusters):
    """Dirichlet cell probabilities (correlation 0.1), independent only in the population."""
    return rng.dirichlet(9 * np.outer(MARGIN, MARGIN).ravel(), n_clusters).reshape(-1, 3, 3)


def draw(rng, probabilities, smallest=5, largest=25):
    """The occupied cells of clusters of unequal size."""
    sizes = rng.integers(smallest, largest + 1, len(probabilities))
    counts = rng.multinomial(sizes, probabilities.reshape(len(sizes), -1))
    counts = counts.reshape(probabilities.shape)
    cluster, row, column = np.nonzero(counts)
    return pd.DataFrame({"cluster": cluster, "row": row, "column": column, "n": counts[counts > 0]})


def sample(scenario, rng):
    return draw(rng, scenario(rng, 30))


def _test(data, **options):
    return sg.contingency_test(
        data, "row", "column", counts="n", cluster="cluster", **QUIET, **options
    )


def pooled(data):
    results = {method: _test(data, method=method) for method in POOLED[1:]}
    record = {method: result.pvalue for method, result in results.items()}
    default = results["rao_scott"]
    return record | {"pearson": default.naive.pvalue, "notes": default.notes}


def model(options, data):
    result = _test(data, **options)
    return {"p": result.pvalue, "notes": result.notes}


def report(cells):
    flag = 'test="robust"|method="rao_scott"'
    # The notes are those of the default.
    flags = {method: flag if method == "rao_scott" else None for method in POOLED}
    rows = [(f"`{method}`", "pooled", tables.level(method, flags[method])) for method in POOLED]
    for name in MODELS:
        rows.append((f"`{name}`", name, tables.level(flag=flag)))
        rows.append((f'`{name}`, `test="robust"`', f"{name} robust", tables.level()))
    return [tables.by_design(cells, "level", rows)]


DESIGNS = {
    scenario.__name__.replace("_", " "): partial(sample, scenario)
    for scenario in (margins_vary, row_by_cluster, association_varies)
}
ANALYSES = {"pooled": pooled}
for _name in MODELS:
    ANALYSES[_name] = partial(model, {"method": _name})
    ANALYSES[f"{_name} robust"] = partial(model, {"method": _name, "test": "robust"})
STUDY = Study(DESIGNS, ANALYSES, report)
