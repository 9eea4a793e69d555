"""Beta, Tweedie, truncated and hurdle fits: identities, limits and refusals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from family_samples import sample
from sparseglmm.errors import DataError, IdentificationWarning, ModelError

DATA = sample()
WITHOUT_ZEROS = {
    "beta": "share",
    "gamma": "size",
    "inverse_gaussian": "size",
    "truncated_poisson": "count",
    "truncated_negative_binomial": "count",
}


@pytest.mark.parametrize("family", WITHOUT_ZEROS)
def test_a_hurdle_is_its_two_parts(family):
    data = DATA.assign(y=DATA[WITHOUT_ZEROS[family]] * DATA.kept * (DATA.g != 3))
    formula, options = "y ~ x + (1 | g)", {"freq_weights": "w"}
    with pytest.raises(DataError, match="hurdle model takes zeros"):
        sg.fit(formula, data, family)
    whole = sg.fit(formula, data, family, zero_inflation="~ z", **options)
    positive = sg.fit(formula, data[data.y > 0], family, **options)
    zeros = sg.fit("I(y == 0) ~ z", data, "binomial", **options)
    assert whole.llf == pytest.approx(positive.llf + zeros.llf)
    for part, alone in ((whole, positive), (whole.submodels["zero_inflation"], zeros)):
        assert_allclose([part.params, part.bse], [alone.params, alone.bse], rtol=1e-3)
    average = (1 - zeros.predict()) * positive.predict(data, effects="average")
    assert_allclose(whole.predict(effects="average"), average, rtol=1e-4)
    assert (whole.residuals("deviance")[data.y == 0] < 0).all()


@pytest.mark.parametrize("family", ["truncated_poisson", "truncated_negative_binomial"])
def test_average_predictions_are_the_mean_of_the_draws(family):
    model = sg.fit("count ~ x + (1 | g)", DATA, family)
    means = model.simulate(draws=400, effects="new", seed=1).mean()
    assert abs(means.mean() - model.predict(effects="average").mean()) < 4 * means.sem()


def test_a_power_fixed_at_its_estimate_changes_nothing():
    free = sg.fit("amount ~ x + (1 | g)", DATA, "tweedie")
    power = free.submodels["power"].params["power"]
    fixed = sg.fit("amount ~ x + (1 | g)", DATA, sg.families.Tweedie(power=power))
    assert fixed.llf == pytest.approx(free.llf)
    assert fixed.n_parameters == free.n_parameters - 1
    assert "Power (fixed)" in str(fixed.summary())
    for limit in free.conf_int(method="profile", parameters="power").iloc[0]:
        at_limit = sg.fit("amount ~ x + (1 | g)", DATA, sg.families.Tweedie(power=limit))
        assert sg.anova(at_limit, free).pvalue == pytest.approx(0.05, abs=1e-3)
    with pytest.raises(ModelError, match="between 1 and 2"):
        sg.families.Tweedie(power=2)


def test_tweedie_averages_over_an_exposure_equal_their_totals():
    family = sg.families.Tweedie(power=1.4)
    average = sg.fit("I(amount / w) ~ x", DATA, family, precision_weights="w")
    dispersion = "~ 1 + offset(-0.4 * np.log(w))"
    total = sg.fit("amount ~ x + offset(np.log(w))", DATA, family, dispersion=dispersion)
    assert_allclose([average.params, average.bse], [total.params, total.bse], rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "draw", "message"),
    [
        ("tweedie", lambda rng: rng.poisson(3, 400), "limit of 1"),
        ("tweedie", lambda rng: rng.lognormal(DATA.x), "limit of 2"),
        ("truncated_negative_binomial", lambda rng: rng.zipf(2.2, 400), "logarithmic series"),
    ],
)
@pytest.mark.filterwarnings("ignore::sparseglmm.errors.ConvergenceWarning")
def test_a_parameter_at_its_limit_is_reported(family, draw, message):
    with pytest.warns(IdentificationWarning, match=message):
        sg.fit("y ~ x", DATA.assign(y=draw(np.random.default_rng(0))), family)


@pytest.mark.parametrize("method", ["ep", "ghq", "pql", "mql", "npml"])
@pytest.mark.parametrize(
    ("family", "response"),
    [("beta", "share"), ("tweedie", "amount"), ("truncated_poisson", "count")],
)
def test_weights_are_copies_under_every_method(method, family, response):
    options = {"method": method, "nodes": {"npml": 2, "ghq": 15}.get(method)}
    formula, copies = f"{response} ~ x + (1 | g)", DATA.loc[DATA.index.repeat(DATA.w)]
    weighted = sg.fit(formula, DATA, family, freq_weights="w", **options)
    repeated = sg.fit(formula, copies, family, **options)
    assert_allclose([weighted.params, weighted.bse], [repeated.params, repeated.bse], atol=1e-4)
