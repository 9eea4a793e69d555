"""How often each test of overdispersion rejects a true binomial or Poisson model at 5%.

python -m benchmarks.simulate_score_tests [--replicates 1500] [--mixed]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import sparseglmm as sg
from benchmarks.harness import markdown_table

TESTS = {
    "dean": {"method": "dean"},
    "dean, constant": {"method": "dean", "against": "constant"},
    "dean, normal": {"method": "dean", "against": "normal"},
    "uncorrected (tarone)": {"method": "dean", "df_correction": False},
    "pearson": {"method": "pearson"},
    "deviance": {"method": "deviance"},
    "lr": {"method": "lr"},
}


def settings(rng):
    """(name, family, X, mean, trials) of each null model."""
    seeds = sg.datasets.load("orobanche")
    cells = pd.get_dummies(seeds["seed"] + seeds["extract"]).to_numpy(float)
    rates = cells @ (cells.T @ seeds["germinated"] / (cells.T @ seeds["seeds"]))
    yield "orobanche design, 21 rows", "binomial", cells, rates, seeds["seeds"].to_numpy()
    for n_rows, low, high, level in ((200, 2, 10, -1.0), (50, 20, 200, -2.5)):
        X = np.column_stack([np.ones(n_rows), rng.standard_normal((n_rows, 2))])
        mean, trials = 1 / (1 + np.exp(-X @ [level, 0.6, 0.3])), rng.integers(low, high + 1, n_rows)
        yield f"{low} to {high} trials, {n_rows} rows", "binomial", X, mean, trials
    for n_rows, typical in ((20, 10), (200, 1), (1000, 5)):
        X = np.column_stack([np.ones(n_rows), rng.standard_normal((n_rows, 2))])
        mean = typical * np.exp(X @ [0, 0.5, 0.2])
        yield f"counts near {typical}, {n_rows:,} rows", "poisson", X, mean, None


def rejection_rates(family, X, mean, trials, replicates, rng):
    """The share of replicates in which each test rejects."""
    rejected = np.zeros(len(TESTS))
    for _ in range(replicates):
        y = rng.poisson(mean) if trials is None else rng.binomial(trials, mean)
        fit = sg.fit_arrays(y, X, family=family, trials=trials, threads=1)
        rejected += [
            sg.overdispersion_test(fit, **options).pvalue < 0.05 for options in TESTS.values()
        ]
    return rejected / replicates


def mixed_pvalues(replicates, rng):
    """The simulation test of a true Poisson model with 30 random intercepts and 240 rows."""
    data = {"g": np.arange(240) % 30, "x": rng.standard_normal(240)}
    for _ in range(replicates):
        y = rng.poisson(np.exp(1 + 0.5 * data["x"] + rng.normal(0, 0.5, 30)[data["g"]]))
        fit = sg.fit("y ~ x + (1 | g)", {**data, "y": y}, "poisson", progress=False)
        yield sg.overdispersion_test(fit, draws=19, seed=rng, progress=False).pvalue


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1500)
    parser.add_argument("--mixed", action="store_true", help="run the simulation test instead")
    arguments = parser.parse_args()
    replicates, rng, rows = arguments.replicates, np.random.default_rng(1), []
    warnings.simplefilter("ignore", sg.errors.SeparationWarning)
    if arguments.mixed:
        pvalues = np.fromiter(mixed_pvalues(replicates, rng), float)
        print(f"Rejects {np.mean(pvalues <= 0.05):.1%}; mean p-value {pvalues.mean():.3f}")
    else:
        for name, *model in list(settings(rng)):
            rates = rejection_rates(*model, replicates, rng)
            rows.append([name, *(f"{rate:.1%}" for rate in rates)])
        print(markdown_table(["null model", *TESTS], rows))
    print(f"\nMonte Carlo standard error at 5%: {np.sqrt(0.05 * 0.95 / replicates):.1%}")


if __name__ == "__main__":
    main()
