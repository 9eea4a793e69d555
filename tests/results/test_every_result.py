"""Each kind of result answers exactly the outputs that it should, and refuses the others.

There is a kind for every family and method in the tables. refusals.json lists what each refuses;
after a deliberate change, rewrite it with SPARSEGLMM_RECORD=1 and read the difference.
"""

import inspect
import json
import os
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sparseglmm as sg
from sparseglmm.errors import SparseGLMMError, SparseGLMMWarning
from sparseglmm.fitting.methods import METHODS
from sparseglmm.fitting.request import resolve_family

figure = pytest.importorskip("matplotlib.figure")

PLAIN, MIXED = " ~ x + arm", " ~ x + arm + (1 | g)"


def fitted(formula, family="gaussian", function=sg.fit, **options):
    return lambda data: function(formula, data, family, **options)


def from_arrays(data):
    Z = sparse.csr_array(np.eye(15)[data["g"]])
    return sg.fit_arrays(data["count"].to_numpy(), np.ones((len(data), 1)), [Z], "poisson")


#: The model of each kind of response.
FORMULAS = {
    "real": "real" + MIXED,
    "positive": "positive" + MIXED,
    "nonnegative": "I(positive * binary)" + MIXED,
    "proportion": "I(positive / (1 + positive))" + MIXED,
    "count": "count" + MIXED,
    "positive_count": "I(count + 1)" + MIXED,
    "binomial": "cbind(count, w)" + MIXED,
    "ordered": "grade" + MIXED,
    "nominal": "kind" + MIXED,
    "binary": "case ~ x + arm + strata(set) + (0 + x | g)",
    "survival": "Surv(positive, binary)" + MIXED,
}
OPTIONS = {"mcmc": {"draws": 50, "warmup": 50, "seed": 1}}
RECORD = Path(__file__).with_name("refusals.json")

KINDS = {
    **{
        f"family {name}": fitted(FORMULAS[resolve_family(name).response_kind], name)
        for name in sg.families._FAMILIES
    },
    **{
        f"method {name}": fitted("count" + MIXED, "poisson", method=name, **OPTIONS.get(name, {}))
        for name in METHODS
    },
    "satterthwaite": lambda data: sg.fit("real" + MIXED, data).satterthwaite(),
    "kenward_roger": lambda data: sg.fit("real" + MIXED, data).kenward_roger(),
    "correlated errors": fitted("real" + PLAIN, residual="ar1(t | g)"),
    "mixed with correlated errors": fitted("real" + MIXED, residual="exponential(t | g)"),
    "restricted": fitted("real" + PLAIN, dispersion="~ arm", reml=True),
    "weights": fitted("count" + PLAIN, "poisson", freq_weights="w", offset="x"),
    "zero inflated": fitted("count" + MIXED, "negative_binomial", zero_inflation="~ 1"),
    "nominal": fitted("grade ~ x + (1 | g)", "ordinal", nominal="~ arm"),
    "hurdle counts": fitted("count" + MIXED, "truncated_negative_binomial", zero_inflation="~ x"),
    "hurdle amounts": fitted("I(positive * binary)" + PLAIN, "gamma", zero_inflation="~ 1"),
    "scale": fitted("grade" + MIXED, "ordinal", dispersion="~ x", thresholds="equidistant"),
    "ordinal counts": fitted("cbind(count, w, binary)" + MIXED, "ordinal"),
    "multinomial": fitted("kind" + PLAIN, "multinomial"),
    "matched": fitted("case ~ x + arm + strata(set)", "conditional_logit"),
    "ar1": fitted("count ~ x + (1 | g:t)", "poisson", covariance={"g:t": "ar1"}),
    "arrays": from_arrays,
    "robust quasi": lambda data: sg.robust_se(sg.quasi("count" + PLAIN, data, "poisson"), "g"),
    "gee": lambda data: sg.gee("count" + PLAIN, data, "g", "poisson"),
    "survey": fitted("binary" + PLAIN, "binomial", survey=sg.Survey(weights="w", psu="g")),
    "adjusted": lambda data: sg.adjust_se(sg.fit("binary" + PLAIN, data, "binomial"), "g"),
    "singular": fitted("I(t % 2)" + MIXED, "binomial"),
    "separated": fitted("I(count * (arm != 'c'))" + MIXED, "poisson"),
    "no coefficients": fitted("grade ~ (1 | g)", "ordinal"),
}


def outputs(result, data, ax):
    new = data[:10].assign(g=[0] * 5 + [99] * 5)
    return {
        "summary": lambda: (str(result), sg.compare([result])),
        "wald": lambda: result.conf_int(parameters="variances"),
        "profile": lambda: result.conf_int(method="profile", parameters="x"),
        "bootstrap": lambda: result.conf_int(0.5, method="bootstrap", draws=3, seed=1),
        "simulate": lambda: result.simulate(draws=2, seed=1),
        "new rows": lambda: result.predict_interval(new),
        "no complete row": lambda: result.predict_interval(new.assign(x=np.nan)).shape,
        "average": lambda: result.predict_interval(effects="average"),
        "effects": lambda: result.marginal_effects(scale="link").tidy(),
        "means": lambda: result.marginal_means("arm").pairwise(adjust="none").tidy(),
        "icc": result.icc,
        "r_squared": result.r_squared,
        "residuals": lambda: result.residuals("quantile", seed=1),
        "influence": lambda: result.cooks_distance,
        "anova": lambda: sg.anova(result, test="lr").tidy(),
        "overdispersion": lambda: sg.overdispersion_test(result, "lr").pvalue,
        "forest": lambda: sg.plots.forest(result, ax=ax),
        "caterpillar": lambda: sg.plots.caterpillar(result, ax=ax),
        "effects_qq": lambda: sg.plots.effects_qq(result, ax=ax),
        "predicted": lambda: sg.plots.predicted(result, "arm", ax=ax),
        "half_normal": lambda: sg.plots.half_normal(result, draws=3, alpha=0.5, seed=1, ax=ax),
        "residual plot": lambda: sg.plots.residuals(result, ax=ax),
    }


@pytest.mark.parametrize("kind", KINDS)
def test_an_answer_or_a_reason(mixed_data, kind):
    data = mixed_data[:150].assign(t=np.arange(150) % 10).set_axis(np.arange(150)[::-1] // 2)
    before, refused = data.copy(), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SparseGLMMWarning)
        result = pickle.loads(pickle.dumps(KINDS[kind](data)))
    for name, output in outputs(result, data, figure.Figure().subplots()).items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SparseGLMMWarning)
            try:
                value = output()
            except SparseGLMMError:
                refused.append(name)
                continue
        assert all(issubclass(warning.category, SparseGLMMWarning) for warning in caught), name
        if isinstance(value, float | pd.Series | pd.DataFrame) and not caught:
            assert not np.any(pd.isna(value)), name
    recorded = json.loads(RECORD.read_text("utf-8"))
    if os.environ.get("SPARSEGLMM_RECORD"):
        recorded[kind] = refused
        lines = [
            f"{json.dumps(key)}: {json.dumps(recorded[key])}" for key in KINDS if key in recorded
        ]
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    assert refused == recorded[kind]
    pd.testing.assert_frame_equal(data, before)


def test_shared_arguments_agree():
    functions = [sg.anova, sg.compare, sg.overdispersion_test]
    functions += [getattr(sg.plots, name) for name in sg.plots.__all__]
    for function in functions:
        assert next(iter(inspect.signature(function).parameters)) in ("result", "results")
    methods = inspect.getmembers(sg.FitResult, inspect.isfunction)
    defaults = {"alpha": 0.05, "seed": None, "threads": None, "progress": None}
    for function in [*functions, *(method for name, method in methods if name[0] != "_")]:
        for name, parameter in inspect.signature(function).parameters.items():
            assert parameter.default == defaults.get(name, parameter.default), (function, name)
