"""Predictions for the fitted rows or for new ones, and their uncertainty."""

from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_alpha, check_choice
from sparseglmm._coded import CodedMatrix
from sparseglmm._types import Array
from sparseglmm.errors import DataWarning, ModelError, SeparationWarning, warn
from sparseglmm.families.links import Link, get_link
from sparseglmm.inference.averaging import NormalAverage, symmetric_roots
from sparseglmm.inference.conditional import Conditional
from sparseglmm.inference.delta import delta_variances, is_unbounded, jacobian
from sparseglmm.inference.wald import critical_values
from sparseglmm.linalg.wide.design import Whitened
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.estimable import WHY_INESTIMABLE, inestimable_rows
from sparseglmm.results.outputs.rows import Rows, fitted_rows, new_rows
from sparseglmm.results.support import is_survey, require_normal_effects, separated_directions

#: The step of a central difference in a logit or a log, or as a share of any other predictor.
_ETA_STEP = 1e-4


class Predictor:
    """The predictions for some rows as a function of the parameters: (n,) or (n, columns)."""

    def __init__(self, fit: Fitted, rows: Rows, scale: str, effects: str) -> None:
        self._family, self.rows, self.scale, self._average = fit.family, rows, scale, None
        names = fit.family.predictor_names if scale == "link" else fit.labels.response.categories
        self.columns = names
        # The coefficients of a marginal fit already describe the average over groups.
        is_conditional = fit.model.terms and not fit.estimate.is_marginal
        if effects == "average" and scale == "response" and is_conditional:
            require_normal_effects(fit, "Averaging over the random effects", 'Use effects="zero".')
            if fit.family.support.has_matched_sets:
                raise ModelError(
                    "The probabilities of a matched set depend on one another, so they are not "
                    'averaged over random effects. Use effects="zero" or scale="link".'
                )
            self._average = NormalAverage(fit.family, rows.effect_covariances(fit.x))

    def __call__(self, x: Array, random: Array | float = 0.0) -> Array:
        """With `random` added to the fixed part of the predictor."""
        return self.at(x, self.rows.fixed_predictor(x) + random)

    def eta_slopes(self, x: Array, random: Array | float = 0.0) -> Array:
        """(columns, M, n): each row's derivatives in its own predictors. Not for matched sets."""
        family = self._family
        eta = (self.rows.fixed_predictor(x) + random).reshape(family.n_predictors, -1)
        if self.scale == "link":
            return np.repeat(np.eye(len(eta))[:, :, None], eta.shape[1], axis=2)
        size = (
            np.ones_like(eta) if family.link.is_unitless else np.where(eta != 0, np.abs(eta), 1.0)
        )
        slopes = []
        for unit, step in zip(np.eye(len(eta))[:, :, None], _ETA_STEP * size):
            up, down = (self.at(x, (eta + sign * unit * step).ravel()) for sign in (1, -1))
            slopes.append((up - down).reshape(len(step), -1).T / (2 * step))
        return np.stack(slopes, axis=1)

    def at(self, x: Array, eta: Array) -> Array:
        """At a given predictor, with the other parameters from x."""
        rows, family = self.rows, self._family
        if self.scale == "link":
            return eta.reshape(family.n_predictors, -1).T if family.predictor_names else eta
        auxiliary = rows.auxiliary_predictors(x)
        if self._average is None or not len(eta):
            return family.fitted(rows.obs, eta, auxiliary)
        return self._average(eta, rows.effect_covariances(x), auxiliary)


def _read_rows(fit: Fitted, data: Any, scale: str, effects: str, offset: Any, Z: Any) -> Rows:
    check_choice("scale", scale, ("response", "link"))
    check_choice("effects", effects, ("conditional", "zero", "average"))
    if data is None and offset is None and Z is None:
        return fitted_rows(fit)
    needs_z = effects == "average" and fit.labels.design is None
    return new_rows(fit, data, offset, Z, groups=effects == "conditional" or needs_z)


def predict(
    fit: Fitted, data: Any, scale: str, effects: str, offset: Any, Z: Any
) -> pd.Series | pd.DataFrame:
    """See `FitResult.predict`."""
    rows = _read_rows(fit, data, scale, effects, offset, Z)
    predictor = Predictor(fit, rows, scale, effects)
    random = rows.random_predictor(fit.estimate.effects) if effects == "conditional" else 0.0
    values = predictor(fit.x, random)
    if data is not None:
        values[_check_new_rows(fit, rows, values, scale)] = np.nan
    return label_rows(rows, values, predictor.columns)


def _check_new_rows(fit: Fitted, rows: Rows, values: Array, scale: str) -> Array:
    """Warn of rows for which the model does not hold, and return those with no estimate."""
    if scale == "response":
        warn_of_range(fit, values)
    unknown = inestimable_rows(fit, rows)
    if unknown.any():
        warn(f"{unknown.sum():,} rows have no prediction: {WHY_INESTIMABLE}", DataWarning)
    return unknown


def warn_of_range(fit: Fitted, means: Array) -> None:
    """Warn of means that the response cannot have, which some models give beyond their data."""
    support = fit.family.support
    if support.is_ordered:
        is_outside, what = np.isnan(means).any(axis=1), "nominal= makes the thresholds cross"
    elif support.is_bounded and support.has_response_scale and not support.has_categories:
        is_outside = ~(means >= support.mean_range[0]) | (means > support.mean_range[1])
        what = f"the {fit.family.link.name} link takes the mean out of its range"
    else:
        return
    if is_outside.any():
        warn(f"In {is_outside.sum():,} rows {what}, so the model does not hold there.", DataWarning)


def predict_interval(
    fit: Fitted, data: Any, alpha: float, scale: str, effects: str, offset: Any, Z: Any
) -> pd.DataFrame:
    """See `FitResult.predict_interval`."""
    check_alpha(alpha)
    rows = _read_rows(fit, data, scale, effects, offset, Z)
    predictor, on_link = Predictor(fit, rows, scale, effects), Predictor(fit, rows, "link", effects)
    random = _RandomPart(fit, rows, effects)
    values, eta = predictor(fit.x, random.value), on_link(fit.x, random.value)
    unknown = np.zeros(len(values), dtype=bool)
    if data is not None:
        unknown = _check_new_rows(fit, rows, values, scale)
    link = get_link("identity") if scale == "link" else fit.family.link
    if scale == "response" and (values.ndim > 1 or fit.family.support.has_matched_sets):
        link = get_link("logit")
    # Working from eta keeps the limits right where the mean rounds to the end of its range.
    is_plain = values.shape == eta.shape and np.array_equal(values, link.inverse(eta))
    variances, df = _uncertainty(fit, on_link if is_plain else predictor, random)
    centre, spread = (eta if is_plain else link(values)), np.sqrt(variances)
    steepness = np.abs(link.inverse_slope(centre))
    errors, spread = (spread * steepness, spread) if is_plain else (spread, spread / steepness)
    margin = critical_values(alpha, df) * spread
    low, high = _limits(link, centre, margin)
    if scale == "response":  # a log or identity link does not keep a probability in its range
        least, most = fit.family.support.mean_range
        low = np.where(values >= least, np.maximum(low, least), low)
        high = np.where(values <= most, np.minimum(high, most), high)
    is_exact = (errors == 0) & (not is_plain)  # such as the only member of a set
    columns = {
        "std_error": errors,
        "conf_low": np.where(is_exact, values, low),
        "conf_high": np.where(is_exact, values, high),
    }
    if len(separated_directions(fit)):
        moves = is_unbounded(jacobian(on_link, *_at(fit)), fit.estimate.unbounded)
        moves = np.asarray(moves.any(axis=tuple(range(1, moves.ndim))))
        for column in columns.values():
            column[moves] = np.nan
        if moves.any():
            warn(
                f"{moves.sum():,} rows depend on an infinite coefficient (separation), so they "
                "have no standard error or limits.",
                SeparationWarning,
            )
    for column in (values, *columns.values()):
        column[unknown] = np.nan
    labelled = {
        name: label_rows(rows, column, predictor.columns)
        for name, column in {"estimate": values, **columns}.items()
    }
    return pd.concat(labelled, axis=1)


def _at(fit: Fitted) -> tuple[Any, ...]:
    return fit.x, fit.estimate, fit.model.layout


class _RandomPart:
    """Z u at the conditional modes: its value, how it moves with x, and what stays unknown."""

    def __init__(self, fit: Fitted, rows: Rows, effects: str) -> None:
        self.value: Array | float = 0.0
        self.roots: Array | None = None
        if effects != "conditional" or not fit.model.terms:
            return
        what, advice = "A standard error given the random effects", 'Use effects="zero".'
        require_normal_effects(fit, what, advice)
        if is_survey(fit):
            raise ModelError(
                f"{what} has no design-based form, since it concerns one cluster. "
                'Use effects="average" or effects="zero".'
            )
        if fit.family.support.has_risk_sets:
            raise ModelError(
                f"{what} is not available for a Cox model, whose baseline hazard links all "
                f"the frailties. {advice} The frailties' own are in random_effects_se."
            )
        self._rows, self._given = rows, Conditional(fit.model, fit.settings, fit.estimate)
        self.value = rows.random_predictor(fit.estimate.effects)
        self._origin = rows.random_predictor(self._given.modes(fit.estimate.x))
        self._to_fitted = fit.estimate.x - fit.x
        covariances = self._given.covariances(fit.estimate.x, rows.Z)
        covariances += rows.effect_covariances(fit.x, new_groups_only=True)
        self.roots = symmetric_roots(covariances)

    def at(self, x: Array) -> Array | float:
        """Z u for the modes at other parameters."""
        if self.roots is None:
            return 0.0
        moved = self._rows.at(x).random_predictor(self._given.modes(x + self._to_fitted))
        return self.value + moved - self._origin


def _uncertainty(
    fit: Fitted, predictor: Predictor, random: _RandomPart
) -> tuple[Array, Array | float]:
    """The variance of the predictions from x and from u, and its degrees of freedom."""
    X, whitening, beta = predictor.rows.X, fit.model.whitening, fit.model.layout.beta
    is_linear = predictor.scale == "link" and random.roots is None and not whitening.centred
    if isinstance(X, CodedMatrix) and is_linear and fit.family.n_predictors == 1:
        df = fit.df_of_each(np.zeros((0, len(fit.x))))
        if not np.ndim(df):  # the same for all rows, so their derivatives need not be written out
            design = Whitened(X, whitening).take()
            return np.maximum(design.quadratic_forms(fit.estimate.covariance[beta, beta]), 0.0), df
    is_matched = fit.family.support.has_matched_sets
    if random.roots is not None and is_matched and predictor.scale == "response":
        raise ModelError(
            "Given the random effects, standard errors of matched sets exist only for "
            'scale="link". For probabilities, use effects="zero".'
        )
    slopes = jacobian(lambda x: predictor(x, random.at(x)), *_at(fit))
    variances = delta_variances(slopes, fit.estimate.covariance)
    for direction in () if random.roots is None else random.roots.transpose(2, 1, 0):
        shift = 1e-3 * direction.ravel()
        up, down = (predictor(fit.x, random.value + change) for change in (shift, -shift))
        variances += ((up - down) / 2e-3) ** 2
    return variances, fit.df_of_each(slopes)


def _limits(link: Link, centre: Array, margin: Array) -> tuple[Array, Array]:
    ends = np.array([centre - margin, centre + margin])
    if link.name in ("inverse", "sqrt"):  # these are monotone only on one side of zero
        ends = np.where(ends * centre > 0, ends, np.where(np.isnan(ends), ends, 0.0 * centre))
    means = link.inverse(ends)
    return means.min(axis=0), means.max(axis=0)


def label_rows(rows: Rows, values: Array, columns: Any = None) -> pd.Series | pd.DataFrame:
    """Per-row values under the data's index, with NaN for rows that were incomplete."""
    if rows.complete is not None:
        values, known = np.full((len(rows.index), *values.shape[1:]), np.nan), values
        values[rows.complete] = known
    if values.ndim == 1:
        return pd.Series(values, index=rows.index, copy=False)
    return pd.DataFrame(values, index=rows.index, columns=list(columns), copy=False)
