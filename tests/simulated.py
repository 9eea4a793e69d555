"""Small simulated data sets, and a way into the engine for them."""

import numpy as np
import pandas as pd
from scipy import special

from sparseglmm.fitting.build import read_model
from sparseglmm.fitting.request import Request, given, resolve_family


def clustered(n_rows=240, n_groups=20, seed=0):
    """`g` is nested in `top` and crossed with `item`; there is a response for every family."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n_rows), "z": rng.normal(size=n_rows)})
    data["g"] = g = rng.integers(n_groups, size=n_rows)
    data["top"] = g // 4
    data["item"] = item = rng.integers(7, size=n_rows)
    data["f"] = rng.choice(list("abc"), n_rows)
    u = rng.normal(size=(4, n_groups + 7))
    eta = 0.5 * data["x"] + 0.8 * u[0, g] + 0.7 * u[1, g] * data["x"] + 0.7 * u[2, item]
    eta += 0.8 * u[3, g // 4]
    data["real"] = eta + rng.normal(size=n_rows)
    data["binary"] = rng.binomial(1, special.expit(eta))
    data["trials"] = rng.integers(1, 9, n_rows)
    data["successes"] = rng.binomial(data["trials"], 0.4 + 0.1 * np.tanh(eta))
    data["count"] = rng.poisson(np.exp(2 + 0.2 * eta))
    data["positive"] = rng.gamma(12, np.exp(1 + 0.1 * eta) / 12)
    data["grade"] = np.digitize(eta + rng.logistic(size=n_rows), [-1.2, 0, 1.2])
    utilities = np.column_stack([0 * eta, eta, 0.9 * u[1, g]]) + rng.gumbel(size=(n_rows, 3))
    data["choice"] = np.array(["bus", "car", "walk"])[utilities.argmax(axis=1)]
    data["copies"] = rng.integers(0, 4, n_rows)
    return data


def matched(n_sets=40, seed=0):
    """Sets of 3 to 6 rows with 1 to size - 1 cases, in 8 centres."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(3, 7, n_sets)
    sets = np.repeat(np.arange(n_sets), sizes)
    data = pd.DataFrame({"set": sets, "centre": sets % 8, "item": rng.integers(5, size=len(sets))})
    data["x"], data["z"] = rng.normal(size=(2, len(sets)))
    slope = 0.6 + 1.2 * rng.normal(size=8)[data["centre"]]
    latent = (
        slope * data["x"] + 1.2 * rng.normal(size=5)[data["item"]] + rng.logistic(size=len(sets))
    )
    cases = rng.integers(1, sizes)[sets]
    data["case"] = (latent.groupby(sets).rank(ascending=False) <= cases).astype(int)
    return data.sample(frac=1, random_state=seed)


def build(formula, data, family, link=None, side=None, **row_args):
    """The engine's model of a formula."""
    request = Request(
        resolve_family(family, link), row_args=given(**row_args), side_formulas=side or {}
    )
    return read_model(formula, data, request)[0]
