"""How often each test of association rejects a true null at 5%, in clustered 3 x 3 tables.

python -m benchmarks.simulate_contingency [--replicates 1000] [--model-replicates 100]
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.special import softmax

import sparseglmm as sg
from benchmarks.harness import markdown_table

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


SCENARIOS = (margins_vary, row_by_cluster, association_varies)


def draw(rng, probabilities, smallest=5, largest=25):
    """The occupied cells of clusters of unequal size."""
    sizes = rng.integers(smallest, largest + 1, len(probabilities))
    counts = rng.multinomial(sizes, probabilities.reshape(len(sizes), -1))
    counts = counts.reshape(probabilities.shape)
    cluster, row, column = np.nonzero(counts)
    return pd.DataFrame({"cluster": cluster, "row": row, "column": column, "n": counts[counts > 0]})


def pvalues(data, with_models, estimators):
    """Each test's p-value, by (method, estimator, test)."""

    def run(**options):
        return sg.contingency_test(data, "row", "column", counts="n", progress=False, **options)

    for method in POOLED[1:]:
        result = run(cluster="cluster", method=method)
        yield (method, "", ""), result.pvalue
    yield ("pearson", "", ""), result.naive.pvalue
    for method in MODELS if with_models else ():
        for estimator in estimators:
            model = {"cluster": "cluster", "method": method, "estimator": estimator}
            result = run(**model, test="robust")
            table = result.tidy()["p_value"].filter(like="with cluster effects")
            yield (method, estimator, "lr"), table.iloc[0]
            yield (method, estimator, "wald"), table.iloc[-1]
            yield (method, estimator, "robust"), result.pvalue


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--model-replicates", type=int, default=100)
    parser.add_argument("--clusters", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--estimators", nargs="+", default=["laplace", "pql"])
    options = parser.parse_args()
    rejected = defaultdict(list)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for number, scenario in enumerate(SCENARIOS):
            rng = np.random.default_rng([options.seed, number])
            for replicate in range(max(options.replicates, options.model_replicates)):
                data = draw(rng, scenario(rng, options.clusters))
                with_models = replicate < options.model_replicates
                for key, pvalue in pvalues(data, with_models, options.estimators):
                    rejected[scenario, key].append(pvalue < 0.05)

    def rates(*keys):
        return [
            " / ".join(f"{100 * np.mean(rejected[scenario, key]):.1f}" for key in keys)
            for scenario in SCENARIOS
        ]

    rows = [[method, *rates((method, "", ""))] for method in POOLED]
    for method in MODELS if options.model_replicates else ():
        for estimator in options.estimators:
            keys = [(method, estimator, test) for test in ("lr", "wald", "robust")]
            rows.append([f"{method}, {estimator} (lr / wald / robust)", *rates(*keys)])
    header = ["% rejected", *(scenario.__name__.replace("_", " ") for scenario in SCENARIOS)]
    print(markdown_table(header, rows), end="\n\n")
    for count in filter(None, (options.replicates, options.model_replicates)):
        print(f"Monte Carlo error at 5%, {count:,} tables: {100 * (0.0475 / count) ** 0.5:.1f}")
    print(
        f"Warnings: {len(caught)}", *sorted({str(warning.message) for warning in caught}), sep="\n"
    )


if __name__ == "__main__":
    main()
