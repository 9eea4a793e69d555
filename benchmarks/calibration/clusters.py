"""Clustered samples: few, many, small and unequal clusters.

The linear predictor is -0.5 + x + u. The covariate x is standard normal. Every other cluster is
`treated`, which has no effect.
"""

from functools import cache, cached_property, partial

import numpy as np
import pandas as pd
from scipy import optimize, special

import sparseglmm as sg
from benchmarks.calibration.study import QUIET

#: The sizes of the clusters, and the variance of u.
SHAPES = {
    "few": (np.full(10, 30), 0.5),
    "many": (np.full(60, 15), 0.5),
    "small": (np.full(300, 3), 2.0),
    "unequal": (np.repeat([100, 5], [6, 54]), 0.5),
}
INTERCEPT, SLOPE = -0.5, 1.0
FIXED = "y ~ treated + x"
MIXED = f"{FIXED} + (1 | g)"
#: What the library says where there are few clusters.
FEW = "few levels"


@cache
def _marginal_slope(variance):
    """The slope of a logistic fit to the whole population."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    X = np.column_stack([np.ones(40), nodes])
    eta = INTERCEPT + SLOPE * nodes[:, None] + np.sqrt(variance) * nodes
    mean = special.expit(eta) @ weights / weights.sum()
    return optimize.fsolve(lambda b: X.T @ (weights * (mean - special.expit(X @ b))), [0, 1])[1]


class Sample:
    """Data with a binary response y, a normal one and one without u, and fits that are shared."""

    def __init__(self, sizes, variance, rng):
        g = np.repeat(np.arange(len(sizes)), sizes)
        x, u = rng.normal(size=len(g)), rng.normal(0, np.sqrt(variance), len(sizes))[g]
        fixed, noise = INTERCEPT + SLOPE * x, rng.logistic(size=len(g))
        columns = {"g": g, "x": x, "treated": g % 2, "arm": pd.Categorical(g % 4)}
        responses = {"y": fixed + u > noise, "independent": fixed > noise}
        responses["normal"] = fixed + u + rng.normal(0, 2, len(g))
        self.data = pd.DataFrame(columns | responses)
        self.variance, self.marginal_slope = variance, _marginal_slope(variance)
        self.seed = int(rng.integers(2**31))

    def fit(self, formula, family="binomial", **options):
        return sg.fit(formula, self.data, family, **QUIET, **options)

    @cached_property
    def plain(self):
        return self.fit(FIXED)

    @cached_property
    def mixed(self):
        return self.fit(MIXED)

    @cached_property
    def linear(self):
        return self.fit("normal ~ arm + x + (1 | g)", "gaussian")


DESIGNS = {name: partial(Sample, *shape) for name, shape in SHAPES.items()}
