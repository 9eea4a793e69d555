"""Fits against glmmTMB 1.1.5, ordinal, survey and geepack, from reference.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from family_samples import sample

DATA = sample()
FROM_R = pd.read_csv(Path(__file__).with_name("reference.csv")).groupby("name")["value"].apply(list)
ZEROS = {"zero_inflation": "~ z"}
#: The response, the family and its arguments, and the sign of glmmTMB's log dispersion.
GLMMTMB = {
    "beta": ("share", "beta", {"dispersion": "~ z"}, -1),
    "beta cloglog": ("share", "beta", {"link": "cloglog", "freq_weights": "w"}, -1),
    "hurdle beta": ("I(share * kept)", "beta", ZEROS, -1),
    "tweedie": ("amount", "tweedie", {"dispersion": "~ z"}, 1),
    "inflated tweedie": (
        "I((amount + count * (amount > 0)) * kept)",
        "tweedie",
        {"zero_inflation": "~ 1"},
        1,
    ),
    "hurdle gamma": ("I(size * kept)", "gamma", {"dispersion": "~ z", **ZEROS}, -1),
    "truncated poisson": ("count", "truncated_poisson", {"offset": DATA.z / 2}, 1),
    "truncated nb": ("count", "truncated_negative_binomial", {}, -1),
    "hurdle poisson": ("I(count * kept)", "truncated_poisson", ZEROS, 1),
    "hurdle nb": ("I(count * kept)", "truncated_negative_binomial", ZEROS, -1),
}


def submodel(model, name):
    return model.submodels[name].params.to_numpy() if name in model.submodels else np.zeros(0)


@pytest.mark.parametrize("name", GLMMTMB)
def test_as_glmmtmb(name):
    response, family, arguments, sign = GLMMTMB[name]
    model = sg.fit(f"{response} ~ x + (1 | g)", DATA, family, **arguments)
    found = [*model.params, *model.bse, model.cov_re["g"].iloc[0, 0], model.llf]
    found += [model.fittedvalues[0], *sign * submodel(model, "dispersion")]
    found += [*submodel(model, "zero_inflation"), *submodel(model, "power")]
    assert_allclose(found, FROM_R[name], atol=1e-4)


EQUIDISTANT = {"thresholds": "equidistant"}
ORDINAL = {
    "scale": ("x + z", {"dispersion": "~ z + x"}),
    "scale probit equidistant": ("x + z", {"dispersion": "~ z", "link": "probit", **EQUIDISTANT}),
    "cauchit": ("x + z", {"link": "cauchit"}),
    "equidistant nominal": ("x", {"nominal": "~ z", **EQUIDISTANT}),
    "mixed equidistant": ("x + z + (1 | g)", EQUIDISTANT),
    "mixed scale": ("x + z + (1 | g)", {"dispersion": "~ z", "method": "agq", "nodes": 9}),
}


@pytest.mark.parametrize("name", ORDINAL)
def test_as_clm_and_clmm(name):
    terms, arguments = ORDINAL[name]
    model = sg.fit(f"grade ~ {terms}", DATA, "ordinal", **arguments)
    found = [*model.params, *model.bse, model.llf]
    for part in ("thresholds", "nominal", "dispersion"):
        found += [*submodel(model, part)]
    found += [variance.iloc[0, 0] for variance in model.cov_re.values()]
    assert_allclose(found, FROM_R[name], atol=1e-4)


@pytest.mark.parametrize(("response", "family"), [("share", "binomial"), ("amount", "poisson")])
def test_shares_and_amounts_where_the_variance_is_empirical(response, family):
    formula, trials = f"{response} ~ x", {"trials": "w"} if family == "binomial" else {}
    fits = {
        "survey": sg.fit(formula, DATA, family, survey=sg.Survey(weights="w", psu="g")),
        "quasi": sg.quasi(formula, DATA, family, **trials),
        "gee": sg.gee(formula, DATA, "g", family, correlation="exchangeable"),
    }
    for name, model in fits.items():
        # geepack's correlation has no allowance for the coefficients.
        tolerance = 1e-3 if name == "gee" else 1e-6
        assert_allclose([*model.params, *model.bse], FROM_R[f"{name} {response}"], rtol=tolerance)
        assert "x" in str(model.summary())
        assert np.isfinite([model.residuals("pearson"), model.residuals("deviance")]).all()
        with pytest.raises(sg.errors.ModelError):
            model.residuals("quantile")
    with pytest.raises(sg.errors.DataError, match=r"whole numbers|0 or 1"):
        sg.fit(formula, DATA, family)


@pytest.mark.parametrize("method", ["laplace", "agq"])
def test_a_share_in_a_mixed_survey_fit_is_a_success_and_a_failure_with_weights(method):
    options = {"method": method, "survey": sg.Survey(weights="v", psu="g", scale="none")}
    both = pd.concat([DATA.assign(y=1, v=DATA.share), DATA.assign(y=0, v=1 - DATA.share)])
    shares = sg.fit("share ~ x + (1 | g)", DATA.assign(v=1), "binomial", **options)
    binary = sg.fit("y ~ x + (1 | g)", both, "binomial", **options)
    assert_allclose([shares.params, shares.bse], [binary.params, binary.bse], rtol=1e-4)
