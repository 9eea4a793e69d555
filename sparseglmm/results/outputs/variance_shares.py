"""Intra-class correlation, median odds ratio and R-squared, on the scale of the predictor."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from sparseglmm._checks import check_alpha
from sparseglmm._types import Array
from sparseglmm.errors import BoundaryWarning, ModelError, warn
from sparseglmm.families.links import Link, get_link
from sparseglmm.families.rows import RowFamily
from sparseglmm.inference.delta import delta_variances, jacobian
from sparseglmm.inference.wald import critical_values
from sparseglmm.results.effects import groups
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.rows import fitted_rows, has_nominal_effects, population_covariance
from sparseglmm.results.parameters import per_predictor
from sparseglmm.results.support import (
    is_survey,
    population_weights,
    require_normal_effects,
    separated_directions,
)


class _Shares:
    """The variance of the linear predictor over the fitted rows, by source."""

    def __init__(self, fit: Fitted, what: str) -> None:
        require_normal_effects(fit, what, "See the fit's own summary.")
        self._fit, self._what, self._rows = fit, what, fitted_rows(fit)
        weights = population_weights(fit)
        self._count, self._weights = weights.sum(), weights / weights.sum()
        self.groups = groups(fit)
        self._moments = []
        for Z in self._rows.Z:
            z = Z.data[:, 0]
            self._moments.append((z.T * np.repeat(self._weights, np.diff(Z.indptr))) @ z)

    def random(self, x: Array) -> Array:
        """(groups, M): the mean of z' G z."""
        model, size = self._fit.model, self._fit.family.n_predictors
        by_term = []
        for position, moments in enumerate(self._moments):
            G = population_covariance(model, position, x)
            by_term.append(np.einsum("aiaj,ij->a", G.reshape(2 * (size, len(moments))), moments))
        sums = [sum(by_term[t] for t in terms) for terms in self.groups.values()]
        return np.reshape(sums, (-1, size))

    def fixed(self, x: Array) -> Array:
        """(M,): the sample variance of X beta."""
        eta = replace(self._rows, offset=None).fixed_predictor(x).reshape(-1, len(self._weights))
        variance = (eta - (eta @ self._weights)[:, None]) ** 2 @ self._weights
        return variance if is_survey(self._fit) else variance * self._count / (self._count - 1)

    def residual(self, x: Array) -> float:
        """The variance of one observation about its predictor."""
        fit, rows = self._fit, self._rows
        family, link = fit.family, fit.family.link.name
        has_extra = "zero_inflation" in family.auxiliary_names
        scale = fit.estimate.dispersion if "dispersion" not in family.auxiliary_names else None
        eta, auxiliary = rows.fixed_predictor(x), rows.auxiliary_predictors(x)
        if scale is None and (own := family.link_variance(eta, auxiliary)) is not None:
            return float(self._weights @ own if np.size(own) > 1 else np.sum(own))
        if isinstance(family, RowFamily) and family.is_quadratic:
            return float((self._weights * family.variance(rows.obs, eta, auxiliary)).sum())
        if isinstance(family, RowFamily) and link == "log" and not family.support.is_categorical:
            eta = eta + 0.5 * rows.effect_covariances(x)[:, 0, 0]
            eta = np.full(len(eta), special.logsumexp(eta, b=self._weights))
            slope = family.mean_slope(eta, auxiliary)
            relative = family.variance(rows.obs, eta, auxiliary) / slope**2
            return math.log1p((scale or 1.0) * float(self._weights @ relative))
        raise ModelError(
            f"{self._what} needs a residual variance on the scale of the predictor, which the "
            f"{family.name} family with the {link} link"
            f"{' and extra variation' * (has_extra or scale is not None)} does not have."
        )

    def names(self) -> list[str]:
        """The grouping factors, then "total" if there are several, for each predictor."""
        if not self.groups:
            raise ModelError(f"{self._what} needs a model with random terms.")
        return per_predictor(self._fit.family, [*self.groups, *["total"] * (len(self.groups) > 1)])

    def with_total(self, x: Array) -> Array:
        """`random`, in the order of `names`: (M, groups and total)."""
        random = self.random(x)
        return (np.vstack([random, random.sum(axis=0)]) if len(random) > 1 else random).T


def _with_limits(
    fit: Fitted,
    names: Sequence[str],
    function: Callable[[Array], Array],
    link: Link,
    alpha: float,
) -> pd.DataFrame:
    """A function of the parameters, with limits that are symmetric on the scale of the link."""
    values = function(fit.x)
    slopes = jacobian(function, fit.x, fit.estimate, fit.model.layout)
    errors = np.sqrt(delta_variances(slopes, fit.estimate.covariance))
    errors[(values == 0) | (errors == 0)] = np.nan
    table = pd.DataFrame({"estimate": values, "std_error": errors}, pd.Index(names, name="group"))
    return add_limits(fit, table, link, alpha)


def add_limits(fit: Fitted, table: pd.DataFrame, link: Link, alpha: float) -> pd.DataFrame:
    """A table of ``estimate`` and ``std_error``, with those limits."""
    values, errors = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    if undefined := list(table.index[np.isnan(errors)]):
        warn(
            f"The variance of {', '.join(undefined)} is zero, held fixed or without a standard "
            "error, so there are no limits.",
            BoundaryWarning,
        )
    df = np.min(fit.estimate.df)
    margin = critical_values(check_alpha(alpha), df) * errors / link.inverse_slope(link(values))
    low, high = (link.inverse(link(values) + shift) for shift in (-margin, margin))
    return table.assign(conf_low=low, conf_high=high)


def icc(fit: Fitted, alpha: float) -> pd.DataFrame:
    """See `FitResult.icc`."""
    shares = _Shares(fit, "The intra-class correlation")

    def correlations(x: Array) -> Array:
        variances = shares.with_total(x)
        return (variances / (variances[:, -1:] + shares.residual(x))).ravel()

    return _with_limits(fit, shares.names(), correlations, get_link("logit"), alpha)


def median_odds_ratio(fit: Fitted, alpha: float) -> pd.DataFrame:
    """See `FitResult.median_odds_ratio`."""
    shares = _Shares(fit, "The median odds ratio")
    names = shares.names()
    if fit.family.link.name not in ("logit", "log"):
        raise ModelError(
            f"The median odds ratio needs the logit link (or log, for a median rate ratio), "
            f"not {fit.family.link.name}."
        )
    for labels, term in zip(fit.labels.terms, fit.model.terms):
        if term.Z.blocksize[1] > 1 or (term.Z.data != 1).any() or np.diff(term.Z.indptr).max() > 1:
            raise ModelError(
                f"The median odds ratio needs random intercepts only. With the slopes of "
                f"'{labels.group}' it would differ from row to row; see icc()."
            )

    def log_ratios(x: Array) -> Array:
        return special.ndtri(0.75) * np.sqrt(2 * shares.with_total(x)).ravel()

    table = _with_limits(fit, names, log_ratios, get_link("log"), alpha)
    ratios = np.exp(table)
    return ratios.assign(std_error=table["std_error"] * ratios["estimate"])


def r_squared(fit: Fitted) -> pd.Series | pd.DataFrame:
    """See `FitResult.r_squared`."""
    if len(separated_directions(fit)):
        raise ModelError("With infinite coefficients (separation), R-squared has no meaning.")
    if has_nominal_effects(fit):
        raise ModelError("With nominal=, there is no one latent response for R-squared to explain.")
    shares = _Shares(fit, "R-squared")
    fixed, random = shares.fixed(fit.x), shares.random(fit.x).sum(axis=0)
    total = fixed + random + shares.residual(fit.x)
    columns = {"marginal": fixed / total, "conditional": (fixed + random) / total}
    table = pd.DataFrame(columns, index=list(fit.family.predictor_names) or ["r_squared"])
    return table if fit.family.predictor_names else table.iloc[0]
