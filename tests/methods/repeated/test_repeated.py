"""`residual=` as a user meets it: times, outputs, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sparseglmm as sg
from sparseglmm.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    IdentificationWarning,
    ModelError,
)

FIXED, AR1, US = "y ~ arm + visit + x", "ar1(visit | subject)", "us(visit | subject)"


@pytest.fixture(scope="module")
def serial(trial):
    return sg.fit(FIXED, trial, residual=AR1)


@pytest.fixture(scope="module")
def free(trial):
    return sg.fit(FIXED, trial, residual=US)


TIMES = {
    "scaled": lambda d: 8 + 2 * d["visit"],
    "fractions": lambda d: 0.1 * d["visit"] + d["subject"] / 7,
    "dates": lambda d: pd.Timestamp("2020") + pd.to_timedelta(7 * d["visit"] + d["subject"], "D"),
    "ordered": lambda d: pd.Categorical.from_codes(d["visit"] - 1, list("zyxwv"), ordered=True),
}


@pytest.mark.parametrize("kind", TIMES)
def test_a_step_is_the_longest_that_fits(trial, serial, kind):
    fit = sg.fit(FIXED, trial.assign(time=TIMES[kind]), residual="ar1(time | centre:subject)")
    assert_allclose(fit.correlations, serial.correlations, rtol=1e-5)


def test_text_needs_a_known_order(trial, serial):
    with pytest.warns(DataWarning, match="alphabet"):
        fit = sg.fit(
            FIXED, trial.assign(t="w" + trial["visit"].astype(str)), residual="ar1(t | subject)"
        )
    assert fit.llf == pytest.approx(serial.llf)
    named = trial.assign(t="w" + (3 * trial["visit"]).astype(str))
    with pytest.raises(DataError, match="true order"):
        sg.fit(FIXED, named, residual="toeplitz(t | subject)")


def test_a_missing_value_leaves_a_gap(trial):
    is_lost = trial["x"] < 0
    fits = [
        sg.fit(FIXED, data, residual=AR1)
        for data in (trial[~is_lost], trial.assign(subject=trial["subject"].mask(is_lost)))
    ]
    assert fits[1].n_dropped == is_lost.sum() and fits[1].llf == pytest.approx(fits[0].llf)


def test_equivalent_models(trial, serial, free):
    spaced = sg.fit(FIXED, trial, residual="exponential(visit | subject)")
    rho = np.exp(-1 / spaced.correlations.loc["residual: range", "estimate"])
    assert rho == pytest.approx(serial.correlations.loc["residual: ar1", "estimate"])
    mixed = sg.fit(FIXED + " + (1 | subject)", trial).kenward_roger()
    symmetric = sg.fit(FIXED, trial, residual="cs(visit | subject)").kenward_roger()
    assert_allclose(symmetric.tidy(), mixed.tidy(), rtol=1e-4, atol=1e-12)
    assert sg.fit(FIXED, trial, residual=US, dispersion="~ visit").llf == pytest.approx(free.llf)


def test_one_long_series_with_a_negative_correlation():
    from scipy.signal import lfilter

    y = lfilter([1], [1, 0.6], np.random.default_rng(0).normal(size=30_000))
    data = pd.DataFrame({"y": y, "t": np.arange(len(y))}).sample(frac=0.7, random_state=0)
    rho, error = sg.fit("y ~ 1", data, residual="ar1(t)").correlations.iloc[0]
    assert abs(rho + 0.6) < 3 * error < 0.03


def test_summary_and_matrices(trial, free):
    copy = pickle.loads(pickle.dumps(free.kenward_roger()))
    for text in ("residual: var(5)", "residual: corr(1, 2)", "36 subjects", "Kenward"):
        assert text in copy.summary()
    matrix, correlations = copy.residual_covariance(), copy.residual_correlation()
    assert_allclose(np.diag(matrix), free.dispersion.groupby(trial["visit"]).first())
    assert correlations.loc[2, 4] == free.correlations.loc["residual: corr(2, 4)", "estimate"]
    fewest = trial["subject"].value_counts().index[-1]
    visits = sorted(trial["visit"][trial["subject"] == fewest])
    assert_allclose(free.residual_covariance(fewest), matrix.loc[visits, visits])
    with pytest.raises(ModelError, match="no subject 99"):
        free.residual_covariance(99)


def test_new_rows_need_no_fitted_visit(free):
    new = pd.DataFrame({"arm": ["a"], "visit": [2.5], "x": [0.0]})
    assert free.predict(new).item() == pytest.approx(free.params @ [1, 0, 0, 2.5, 0])
    assert free.marginal_effects("visit").bse.item() == pytest.approx(free.bse["visit"])


def test_simulated_errors_have_the_fitted_covariance(trial, free):
    rows = trial[trial["subject"] == trial["subject"].value_counts().index[0]].sort_values("visit")
    draws = free.simulate(3000, seed=1).loc[rows.index]
    assert_allclose(np.cov(draws), free.residual_covariance(), rtol=0.12)


def test_profile_limits_are_where_the_likelihood_falls(trial, serial):
    def loglik(rho):
        lags = np.abs(trial["visit"].to_numpy() - trial[["visit"]].to_numpy())
        root = np.linalg.cholesky(
            rho**lags * (trial["subject"].to_numpy() == trial[["subject"]].to_numpy())
        )
        X, y = np.linalg.solve(root, serial._model.X), np.linalg.solve(root, trial["y"])
        return -75 * np.log(np.linalg.lstsq(X, y, rcond=None)[1][0]) - np.log(root.diagonal()).sum()

    top = -optimize.minimize_scalar(lambda rho: -loglik(rho), bounds=(0, 0.99)).fun
    for limit in serial.conf_int(method="profile", parameters="residual: ar1").iloc[0]:
        assert 2 * (top - loglik(limit)) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-3)


def test_the_bootstrap_spreads_as_the_standard_errors_say(serial):
    draws = serial.bootstrap(["x", "residual: ar1"], draws=60, seed=1)
    assert_allclose(draws.std(), [serial.bse["x"], serial.correlations.iloc[0, 1]], rtol=0.3)


def test_structures_are_compared_where_they_nest(trial, serial, free):
    plain = sg.fit(FIXED, trial, reml=True)
    table = sg.anova(plain, serial, free).tidy()
    assert table["df"].tolist()[1:] == [1, 13]
    assert table["statistic"].iloc[2] == pytest.approx(2 * (free.llf - serial.llf))
    assert (
        "boundary"
        in sg.anova(plain, sg.fit(FIXED, trial, residual="exponential(day | subject)")).summary()
    )
    other = sg.fit(FIXED, trial, residual="cs(visit | subject)", dispersion="~ visit")
    assert np.isnan(sg.anova(serial, other).pvalue)


@pytest.mark.parametrize("name", ["cs", "toeplitz", "us"])
def test_an_intercept_that_the_errors_imitate(trial, name):
    residual = f"{name}(visit | subject)"
    with pytest.warns(IdentificationWarning, match="coefficients are valid"):
        both = sg.fit(FIXED + " + (1 | subject)", trial, residual=residual)
    alone = sg.fit(FIXED, trial, residual=residual)
    assert both.correlations["std_error"].isna().all()
    assert_allclose(both.kenward_roger().tidy(), alone.kenward_roger().tidy(), rtol=1e-3, atol=1e-9)


def test_fixed_subjects_hide_a_common_correlation(trial):
    with pytest.warns(IdentificationWarning, match="fixed effects leave too little"):
        sg.fit("y ~ x + C(subject)", trial, residual="cs(1 | subject)")


def test_too_few_subjects(trial):
    with pytest.warns((ConvergenceWarning, IdentificationWarning)):
        fit = sg.fit("y ~ 1", trial[trial["subject"] < 5], residual=US)
    assert not fit.converged
    with pytest.raises(ModelError, match="did not converge"):
        fit.kenward_roger()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"residual": "ar1"}, FormulaError, "as in"),
        ({"residual": "un(visit | subject)"}, FormulaError, "Did you mean 'us'"),
        ({"residual": "ar1(1 | subject)"}, FormulaError, "holds the visits"),
        ({"residual": "us(visit)"}, FormulaError, "needs subjects"),
        ({"residual": "ar1(vist | subject)"}, sg.errors.SparseGLMMError, "Did you mean 'visit'"),
        ({"residual": "ar1(visit | centre)"}, DataError, "two rows with visit"),
        ({"residual": "ar1(x | subject:visit)"}, DataError, "No subject"),
        ({"residual": "ar1(day | subject)"}, DataError, "regular grid"),
        ({"residual": "us(day | subject)"}, DataError, "as many parameters"),
        ({"family": "gamma"}, ModelError, "gaussian family"),
        ({"link": "log"}, ModelError, "identity link"),
        ({"method": "pql"}, ModelError, "method='pql'"),
        ({"freq_weights": "rater"}, ModelError, "freq_weights"),
        ({"survey": sg.Survey(weights="day")}, ModelError, "survey"),
    ],
)
def test_bad_requests(trial, options, error, message):
    with pytest.raises(error, match=message):
        sg.fit(FIXED, trial, **{"residual": AR1, **options})


def test_outputs_that_need_independent_errors(trial, serial):
    for output in (
        lambda: serial.leverage,
        lambda: serial.poststratify(trial),
        lambda: sg.adjust_se(serial, "centre"),
        lambda: sg.robust_se(serial, "rater"),
    ):
        with pytest.raises(ModelError, match="residual="):
            output()


def test_what_has_no_kenward_roger(trial, serial):
    series = sg.fit("y ~ x + (1 | subject:visit)", trial, covariance={"subject:visit": "ar1"})
    for fit, message in (
        (sg.fit(FIXED, trial, residual=AR1, reml=False), "reml=True"),
        (sg.fit(FIXED, trial), "already exact"),
        (sg.robust_se(serial, "centre"), "model-based"),
        (series, "between the levels"),
    ):
        with pytest.raises(ModelError, match=message):
            fit.kenward_roger()
