"""The exponential covariance against glmmTMB (see reference.R) and dense formulas."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import sparseglmm as sg
from sparseglmm.errors import DataError, ModelError, TooLargeError

PANEL = pd.read_csv(Path(__file__).with_name("panel.csv"))
PANEL = PANEL.assign(far=2 * PANEL["subject"], who=PANEL["subject"].astype("category"))
GLMMTMB = {
    "time:far": [-465.5038339, 0.5534857, 0.3641172, 0.1143321, 0.0478937, 0.3846446, 1.3209855],
    "who:time": [-462.9504804, 0.5647586, 0.3673318, 0.1031173, 0.0464594, 0.3770453, 2.7410312],
}


def spatial(group, data, response="z ~ 1", *args, **options):
    formula = f"{response} + (1 | {group})"
    return sg.fit(formula, data, *args, covariance={group: "exponential"}, **options)


def covariance(a, b, variance, reach):
    same = np.equal.outer(a["region"].to_numpy(), b["region"].to_numpy())
    return variance * same * np.exp(-cdist(a[["x", "y"]], b[["x", "y"]]) / reach)


@pytest.fixture(scope="module")
def field():
    rng = np.random.default_rng(3)
    places = pd.DataFrame(rng.uniform(0, 100, (130, 2)), columns=["x", "y"])
    places["region"] = rng.choice(["north", "south"], 130, p=[0.7, 0.3])
    u = rng.multivariate_normal(np.zeros(130), covariance(places, places, 2.0, 25.0))
    rows = rng.integers(0, 130, 220)
    return places.iloc[rows].reset_index(drop=True).assign(z=u[rows] + rng.normal(5, 0.6, 220))


@pytest.fixture(scope="module")
def fit(field):
    return spatial("region:x:y", field, reml=False)


def loglik(field, mean, variance, residual, reach):
    V = covariance(field, field, variance, reach) + residual * np.eye(len(field))
    return stats.multivariate_normal.logpdf(field["z"] - mean, cov=V)


def estimates(fit):
    variance, reach = fit.cov_re["region:x:y"].iloc[0, 0], fit.correlations["estimate"].item()
    return fit.params.item(), variance, fit.dispersion, reach


@pytest.mark.parametrize("group", GLMMTMB)
def test_against_glmmtmb(group):
    fit = spatial(group, PANEL, "count ~ x", "poisson")
    found = (
        fit.llf,
        *fit.params,
        *fit.bse,
        fit.cov_re[group].iloc[0, 0],
        fit.correlations.iloc[0, 0],
    )
    assert_allclose(found, GLMMTMB[group], atol=2e-4)


def test_likelihood_and_the_profile_of_the_range(field, fit):
    start = np.array(estimates(fit))
    assert fit.llf == pytest.approx(loglik(field, *start), abs=1e-7)
    lower = fit.conf_int(parameters="region:x:y: range", method="profile")["lower"].item()
    best = optimize.minimize(lambda p: -loglik(field, *np.exp(p), lower), np.log(start[:3]))
    assert 2 * (fit.llf + best.fun) == pytest.approx(3.8415, abs=0.01)
    value, error = fit.correlations.iloc[0]
    wald = fit.conf_int(parameters="region:x:y: range").iloc[0]
    assert_allclose(wald, value * np.exp(np.array([-1.959964, 1.959964]) * error / value))
    assert "Euclidean in x, y, within each region" in " ".join(fit.summary().notes)


def test_errors_under_maximum_likelihood_count_the_range(field, fit):
    x = np.array(estimates(fit))
    steps = np.diag(1e-3 * x)

    def curvature(a, b):
        corners = [s * t * loglik(field, *(x + s * a + t * b)) for s in (1, -1) for t in (1, -1)]
        return -sum(corners) / (4 * a.sum() * b.sum())

    information = np.array([[curvature(a, b) for a in steps] for b in steps])
    assert fit.bse.item() ** 2 == pytest.approx(np.linalg.inv(information)[0, 0], rel=1e-4)


def test_errors_under_reml_are_those_of_generalized_least_squares(field):
    fit = spatial("region:x:y", field)
    _, variance, residual, reach = estimates(fit)
    V = covariance(field, field, variance, reach) + residual * np.eye(len(field))
    assert fit.bse.item() ** -2 == pytest.approx(np.linalg.inv(V).sum(), rel=1e-6)


def test_a_long_range_is_pointed_out(fit):
    assert "long for the area" in " ".join(fit.summary().notes)
    assert "long for the area" not in " ".join(fit.satterthwaite().summary().notes)
    many = spatial("who:time", PANEL, "count ~ x", "poisson")
    assert "long for the area" not in " ".join(many.summary().notes)


def test_kriging(field, fit):
    new = pd.DataFrame({"x": [10.0, 50, 50, 50, 900], "y": [20.0, 55, 55, 55, 0]})
    new["region"] = ["north", "south", "north", "west", "north"]
    new = pd.concat([new, field.iloc[:2, :3]], ignore_index=True)

    def kriged(mean, variance, residual, reach):
        V = covariance(field, field, variance, reach) + residual * np.eye(len(field))
        cross = covariance(new, field, variance, reach)
        weights = np.linalg.solve(V, cross.T).T
        left = variance - (weights * cross).sum(axis=1)
        return mean + weights @ (field["z"] - mean), left + (
            1 - weights.sum(axis=1)
        ) ** 2 * fit.bse.item() ** 2

    values, variances = kriged(*estimates(fit))
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(new), values, atol=1e-7)
    # The estimated variances and range add a little to the error of universal kriging.
    ratios = fit.predict_interval(new)["std_error"] / np.sqrt(variances)
    assert ratios.between(0.995, 1.04).all()
    assert fit.predict(new.assign(x=np.nan)).eq(fit.params.item()).all()


def test_units_of_the_coordinates_do_not_matter(field, fit):
    metres = field.assign(x=5e5 + 1000 * field["x"], y=4e6 + 1000 * field["y"])
    other = spatial("region:x:y", metres, reml=False)
    assert_allclose(other.correlations, 1000 * fit.correlations, rtol=1e-4)


def test_simulated_effects_have_the_fitted_covariance(field, fit):
    _, variance, residual, reach = estimates(fit)
    V = covariance(field, field, variance, reach) + residual * np.eye(len(field))
    assert np.abs(np.cov(fit.simulate(2000, seed=0)) - V).max() < 0.2 * V[0, 0]


def test_independent_locations_are_a_boundary():
    data = PANEL.assign(a=PANEL["subject"] % 6, b=PANEL["subject"] // 6)
    fit = spatial("a:b", data, "count ~ x", "poisson")
    assert fit.llf == pytest.approx(
        sg.fit("count ~ x + (1 | a:b)", data, "poisson", method="laplace").llf, abs=1e-3
    )
    assert fit.conf_int(parameters="a:b: range", method="profile")["lower"].item() == 0


def test_refusals(field):
    many = pd.DataFrame(np.random.default_rng(0).random((3001, 3)), columns=["x", "y", "z"])
    with pytest.raises(TooLargeError, match="at most 3,000"):
        spatial("x:y", many)
    with pytest.raises(DataError, match="needs coordinates"):
        spatial("region", field)
    with pytest.raises(DataError, match="Round the coordinates"):
        spatial("x:y", field.assign(x=field["x"] + 1e-13 * field.index))
    with pytest.raises(ModelError, match="one column"):
        sg.fit("z ~ 1 + (y | x)", field, covariance={"x": "exponential"})
