"""How often each test of overdispersion rejects a true binomial or Poisson model."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

import sparseglmm as sg
from benchmarks.calibration import tables
from benchmarks.calibration.study import QUIET, Study

TESTS = {
    "dean (default)": {"method": "dean"},
    'dean, against="constant"': {"method": "dean", "against": "constant"},
    'dean, against="normal"': {"method": "dean", "against": "normal"},
    "dean, uncorrected (tarone)": {"method": "dean", "df_correction": False},
    "pearson": {"method": "pearson"},
    "deviance": {"method": "deviance"},
    "lr": {"method": "lr"},
}


@cache
def _orobanche():
    seeds = sg.datasets.load("orobanche")
    cells = pd.get_dummies(seeds["seed"] + seeds["extract"]).to_numpy(float)
    rates = cells @ (cells.T @ seeds["germinated"] / (cells.T @ seeds["seeds"]))
    return cells, rates, seeds["seeds"].to_numpy()


def _binomial(X, mean, trials, rng):
    return sg.fit_arrays(rng.binomial(trials, mean), X, family="binomial", trials=trials, **QUIET)


def _covariates(n_rows, rng):
    return np.column_stack([np.ones(n_rows), rng.standard_normal((n_rows, 2))])


def proportions(n_rows, fewest, most, intercept, rng):
    X, trials = _covariates(n_rows, rng), rng.integers(fewest, most + 1, n_rows)
    return _binomial(X, special.expit(X @ [intercept, 0.6, 0.3]), trials, rng)


def counts(n_rows, typical, rng):
    X = _covariates(n_rows, rng)
    y = rng.poisson(typical * np.exp(X @ [0, 0.5, 0.2]))
    return sg.fit_arrays(y, X, family="poisson", **QUIET)


def analyse(options, fit):
    test = sg.overdispersion_test(fit, **options)
    return {"p": test.pvalue, "notes": test.notes}


def report(cells):
    rows = [(name, name, tables.level(flag='method="simulation"')) for name in TESTS]
    return [tables.by_design(cells, "level", rows)]


DESIGNS = {
    "21 plates of seeds": lambda rng: _binomial(*_orobanche(), rng),
    "200 rows, 2-10 trials": partial(proportions, 200, 2, 10, -1.0),
    "50 rows, 20-200 trials": partial(proportions, 50, 20, 200, -2.5),
    "20 counts near 10": partial(counts, 20, 10),
    "200 counts near 1": partial(counts, 200, 1),
    "1,000 counts near 5": partial(counts, 1000, 5),
}
STUDY = Study(DESIGNS, {name: partial(analyse, test) for name, test in TESTS.items()}, report)


def clustered_counts(rng):
    g, x = np.arange(240) % 30, rng.standard_normal(240)
    y = rng.poisson(np.exp(1 + 0.5 * x + rng.normal(0, 0.5, 30)[g]))
    return sg.fit("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, "poisson", **QUIET), rng


def by_simulation(sample):
    fit, rng = sample
    return {"p": sg.overdispersion_test(fit, draws=19, seed=rng, **QUIET).pvalue}


MIXED_STUDY = Study(
    {"30 clusters of 8 counts": clustered_counts},
    {"simulation": by_simulation},
    lambda cells: [
        tables.by_design(cells, "level", [("simulation", "simulation", tables.level())])
    ],
)
