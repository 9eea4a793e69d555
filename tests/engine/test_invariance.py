"""A fit does not change with row order, labels, units, or counts in place of repeated rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simulated
import sparseglmm as sg

MODELS = [
    ("real ~ x + (x | g) + (1 | item)", "gaussian", "laplace"),
    ("binary ~ x + (1 | top) + (1 | g)", "binomial", "laplace"),
    ("binary ~ x + (x || g)", "binomial", "pql"),
    ("binary ~ x + (1 | g)", "binomial", "agq"),
    ("count ~ x + (x | g)", "poisson", "laplace"),
    ("count ~ x + (1 | g)", "negative_binomial", "laplace"),
    ("positive ~ x", "gamma", "laplace"),
    ("grade ~ x + (1 | g) + (1 | item)", "ordinal", "laplace"),
    ("choice ~ x + (1 || g)", "multinomial", "laplace"),
]


@pytest.mark.parametrize(("formula", "family", "method"), MODELS)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 1000), power=st.integers(-8, 8))
def test_invariance(formula, family, method, seed, power):
    data, rng, scale = simulated.clustered(seed=seed), np.random.default_rng(seed), 10.0**power
    options = {"method": method, **({"nodes": 5} if method == "agq" else {})}
    expected = sg.fit(formula, data, family, freq_weights="copies", **options)
    other = data.loc[rng.permutation(data.index.repeat(data["copies"]))]
    names = [f"group {k}" for k in rng.permutation(20)]
    fit = sg.fit(
        formula, other.assign(g=np.take(names, other["g"]), x=other["x"] * scale), family, **options
    )

    units = np.where(fit.params.index.str.endswith("x"), scale, 1.0)
    assert fit.nobs == expected.nobs
    np.testing.assert_allclose((fit.params * units - expected.params) / expected.bse, 0, atol=1e-4)
    np.testing.assert_allclose(fit.bse * units, expected.bse, rtol=1e-4)
    np.testing.assert_allclose(fit.fittedvalues, expected.fittedvalues.loc[other.index], rtol=1e-4)
    if method != "pql" and not fit.reml:
        np.testing.assert_allclose([fit.llf, fit.bic], [expected.llf, expected.bic], atol=1e-6)
