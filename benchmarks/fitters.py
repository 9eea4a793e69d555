"""Fit a model in each Python package, from data frame to standard errors.

Imports are local, so that a worker's memory holds only the package that it measures.
"""

import re
import sys
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.model import Model

_LIKELIHOOD_METHODS = ("laplace", "ep", "auto", "agq", "ghq", "npml")


def prepare(package, model, data, warm_up):
    """Warm up on the small data set, and return the fit to time."""
    fit = partial(FITTERS[package], Model(**model))
    fit(pd.read_pickle(warm_up))
    return partial(fit, pd.read_pickle(data))


def _values(llf, params, bse, converged=True, **more):
    return {
        "llf": float(llf),
        "params": np.asarray(params, dtype=float).tolist(),
        "bse": np.asarray(bse, dtype=float).tolist(),
        "converged": bool(converged),
        **more,
    }


def _sparseglmm(model, data):
    import sparseglmm as sg

    options = {}
    if model.design is not None:
        options["survey"] = sg.Survey(**model.design)
    if model.method is not None and model.groups:
        options["method"] = model.method
    if model.nodes is not None and model.groups:
        options["nodes"] = model.nodes
    if model.family == "gaussian":
        options["reml"] = False  # the one criterion that every peer has
    fit = sg.fit(model.formula, data, family=model.family, progress=False, **options)
    has_likelihood = model.design is None and fit.method in _LIKELIHOOD_METHODS
    llf = fit.llf if has_likelihood else np.nan
    variances = {name: np.diag(matrix).tolist() for name, matrix in fit.cov_re.items()}
    return _values(llf, fit.params, fit.bse, fit.converged, variances=variances, method=fit.method)


def _without_cholmod(model, data):
    sys.modules["sksparse"] = None  # so that importing it fails, as if it were not installed
    return _sparseglmm(model, data)


def _glum(model, data):
    from glum import GeneralizedLinearRegressor

    response, fixed = model.formula.split(" ~ ")
    weights, clusters = (data[model.design[key]].to_numpy() for key in ("weights", "psu"))
    fit = GeneralizedLinearRegressor(family=model.family, alpha=0, drop_first=True)
    X, y = data[fixed.split(" + ")], data[response]
    fit.fit(X, y, weights, store_covariance_matrix=True, clusters=clusters)
    return _values(np.nan, np.r_[fit.intercept_, fit.coef_], np.diag(fit.covariance_matrix_) ** 0.5)


def _glmm(model, data):
    import glmm

    fit = glmm.fit(
        data,
        model.formula,
        model.family.replace("_", ""),
        nagq=model.nodes or 1,
        reml=False,
        # By default it also refits Poisson models term by term, and finds degrees of freedom.
        anova_test="Wald",
        satterthwaite=False,
    )
    return _values(fit.loglik, fit.beta, fit.se, fit.converged)


def _gpboost(model, data, inversion="default"):
    import gpboost

    response, fixed = model.fixed_formula.split(" ~ ")
    X = pd.get_dummies(data[fixed.split(" + ")], drop_first=True, dtype=float)
    X.insert(0, "Intercept", 1.0)
    options = {"likelihood": "bernoulli_logit" if model.family == "binomial" else model.family}
    if counts := re.fullmatch(r"cbind\((\w+), (\w+)\)", response):
        trials = data[list(counts.groups())].sum(axis=1).to_numpy(float)
        y = data[counts[1]].to_numpy() / trials
        options = {"likelihood": "binomial_logit", "weights": trials}
    else:
        y = data[response].to_numpy(float)
    if model.slopes:
        options["group_rand_coef_data"] = data[[covariate for covariate, _ in model.slopes]]
        options["ind_effect_group_rand_coef"] = [model.groups.index(g) + 1 for _, g in model.slopes]
    fit = gpboost.GPModel(
        group_data=data[model.groups], matrix_inversion_method=inversion, **options
    )
    fit.fit(y=y, X=X)
    params, bse = fit.get_coef(std_err=True, format_pandas=False)
    return _values(-fit.get_current_neg_log_likelihood(), params, bse)


FITTERS = {
    "sparseglmm": _sparseglmm,
    "sparseglmm-no-cholmod": _without_cholmod,
    "glum": _glum,
    "glmm": _glmm,
    "gpboost": _gpboost,
    "gpboost-cholesky": partial(_gpboost, inversion="cholesky"),
}
