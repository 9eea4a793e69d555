"""Estimating equations for the dispersion of a quasi-likelihood model, given the means.

With d a row's squared Pearson or deviance residual under the nominal variance and c its variance
ratio, the moment equation sums d / c - kappa, and the others sum (d / c - kappa) d log(c). kappa is
1, or (n - p) / n with the correction for degrees of freedom.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.families.base import Observations
from sparseglmm.families.beta_binomial import BetaBinomial
from sparseglmm.families.negative_binomial import NegativeBinomial
from sparseglmm.overdispersion.quasi.family import Quasi

DESCRIPTIONS = {
    "moment": "the method of moments",
    "eql": "extended quasi-likelihood",
    "eql_variance": "extended quasi-likelihood of the whole variance function",
    "pl": "pseudo-likelihood",
    "brooks": "maximum likelihood (Brooks)",
}
#: The distribution whose likelihood Brooks's method uses, for each variance that has one.
LIKELIHOODS = {"beta_binomial": BetaBinomial, "negative_binomial": NegativeBinomial}


class Terms(NamedTuple):
    """Each row's term of the equation for the dispersion predictor, and minus its slope."""

    score: Array
    information: Array


def dispersion_equation(
    family: Quasi, obs: Observations, eta: Array, method: str, kappa: float
) -> Callable[[Array], Terms]:
    """The terms as a function of the dispersion predictor; NaN where a variance is not positive."""
    if method == "brooks":
        distribution = LIKELIHOODS[family.form.name](family.link.name)
        psi = family.natural(eta)

        def likelihood_terms(predictor: Array) -> Terms:
            derivatives = distribution.natural_auxiliary(obs, psi, [predictor])
            return Terms(derivatives.score[0], derivatives.information[0, 0])

        return likelihood_terms

    nominal, excess = family.nominal, family.excess(obs, family.mean(eta))
    is_deviance = method in ("eql", "eql_variance")
    squares = (nominal.unit_deviance if is_deviance else nominal.pearson_squares)(obs, eta, ())
    counted = 1.0 if obs.trials is None else obs.trials > 0

    def terms(predictor: Array) -> Terms:
        phi = family.phi([predictor])
        ratio = phi * excess + (not family.form.is_constant)
        ratio = np.where(ratio > 0, ratio, np.nan)
        scaled, slope = squares / ratio, excess / ratio
        if method == "eql_variance" and family.form.depends_on_mean:
            score, information = _whole_variance_terms(family, obs, eta, phi, kappa)
        elif method == "moment" and not family.form.is_constant:
            score, information = scaled - kappa, scaled * slope
        else:
            score, information = (scaled - kappa) * slope, (2 * scaled - kappa) * slope**2
        if family.dispersion_link == "log":
            score, information = score * phi, (information * phi - score) * phi
        return Terms(score * counted, information * counted)

    return terms


def _whole_variance_terms(
    family: Quasi, obs: Observations, eta: Array, phi: Array, kappa: float
) -> Terms:
    """The terms for phi where it is part of the variance function, and so of the deviance."""
    excess = family.excess_at_response(obs)
    slope = excess / np.where(1 + phi * excess > 0, 1 + phi * excess, np.nan)
    score, information = -kappa * slope, -kappa * slope**2
    for t, weights in family.path(obs, family.mean(eta)):
        excess = np.where(weights > 0, family.excess(obs, t), 0.0)
        ratio = np.where(1 + phi * excess > 0, 1 + phi * excess, np.nan)
        pull = weights * excess / ratio**2
        score, information = score + pull, information + 2 * pull * excess / ratio
    return Terms(score, information)
