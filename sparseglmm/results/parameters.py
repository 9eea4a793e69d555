"""Coefficients and extra parameters on the user's scale."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate
from sparseglmm.engine.model import Model
from sparseglmm.families.base import Family
from sparseglmm.families.links import get_link
from sparseglmm.linalg.dense import congruent
from sparseglmm.results.coefficients import Coefficients
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.labels import Labels

#: The share of a coefficient's direction that must be unbounded for it to count as infinite.
_INVOLVED = 1e-5
#: A log or logit below this, on its way to minus infinity, has as good as arrived.
_VANISHED = -8.0


def per_predictor(family: Family, names: Sequence[str]) -> list[str]:
    """Names repeated for each linear predictor of the family, as "category:name"."""
    if not family.predictor_names:
        return list(names)
    return [f"{predictor}:{name}" for predictor in family.predictor_names for name in names]


def coefficient_names(model: Model, labels: Labels) -> list[str]:
    """The names of the coefficients, in the order of `Model.coefficient_map`."""
    return per_predictor(model.family, labels.fixed.kept_names)


def mapped(estimate: Estimate, matrix: Array, x: Array | None = None) -> tuple[Array, Array]:
    """Linear functions of the parameters, and their covariance.

    One that moves along an unbounded direction is infinite, and has no standard error.
    """
    x = estimate.x if x is None else x
    values, covariance = matrix @ x, congruent(matrix, estimate.covariance)
    if len(estimate.unbounded):
        loadings = np.linalg.norm(matrix @ estimate.unbounded.T, axis=1)
        infinite = loadings > _INVOLVED * np.sqrt(np.einsum("kp,kp->k", matrix, matrix))
        values[infinite] = np.copysign(np.inf, values[infinite])
        covariance[infinite] = covariance[:, infinite] = np.nan
    return values, covariance


def auxiliary_entries(fit: Fitted) -> list[tuple[str, str]]:
    """The submodel and the name of each row of `Model.auxiliary_map`."""
    family, categories = fit.family, fit.labels.response.categories or ()
    return [
        family.auxiliary_label(j, name, categories)
        for j, columns in enumerate(fit.labels.auxiliary)
        for name in columns.kept_names
    ]


def thresholds(fit: Fitted) -> pd.Series:
    """Every threshold of an ordinal model, whatever parameters they follow from."""
    found = submodels(fit).get("thresholds")
    estimates = np.zeros(0) if found is None else found._values
    values = fit.family.all_thresholds(estimates, fit.labels.response.categories or ())
    assert found is not None
    return pd.Series(values, name=found.params.name).rename_axis(found.params.index.name)


def submodels(fit: Fitted) -> dict[str, Coefficients]:
    """The extra parameters, grouped by the argument that models them."""
    entries = auxiliary_entries(fit)
    groups = {}
    for key in dict.fromkeys(key for key, _ in entries):
        rows = [row for row, entry in enumerate(entries) if entry[0] == key]
        estimates = mapped(fit.estimate, fit.model.auxiliary_map[rows], fit.x)
        if link := fit.family.shape_links.get(key):
            values, covariance = estimates
            estimates = link.inverse(values), covariance * link.inverse_slope(values) ** 2
        title = key.replace("_", " ").capitalize()
        groups[key] = Coefficients(
            [entries[r][1] for r in rows], *estimates, fit.estimate.df, title
        )
    for name, design in zip(fit.family.auxiliary_names, fit.model.auxiliary.designs):
        is_log = name in groups and not fit.family.auxiliary_is_location
        if is_log and np.isinf(groups[name]._values).all():
            if design.predictor(fit.x[fit.model.layout.alpha]).max() < _VANISHED:
                groups[name] = _without_slopes(groups[name])
    if fit.settings.method.allows_for_clusters:  # its dispersion is a moment, with no error
        groups.pop("dispersion", None)
    return groups


def _without_slopes(vanished: Coefficients) -> Coefficients:
    """The signs of the slopes only record the path that the search took."""
    names = list(vanished._names)
    if "Intercept" not in names:
        return vanished
    values = np.where(vanished._names == "Intercept", -np.inf, np.nan)
    return Coefficients(names, values, vanished._covariance, vanished._df, vanished._title)


def dispersion(fit: Fitted) -> float | pd.Series:
    """phi, for all rows or for each."""
    if fit.estimate.dispersion is not None:
        return fit.estimate.dispersion
    if "dispersion" not in fit.family.auxiliary_names:
        return 1.0
    position = fit.family.auxiliary_names.index("dispersion")
    link, design = get_link(fit.family.dispersion_link), fit.model.auxiliary.designs[position]
    if design.is_single:
        phi = link.inverse(fit.x[fit.model.layout.alpha][design.parameters])
        return 0.0 if submodels(fit)["dispersion"]._values[0] == -np.inf else float(phi[0])
    phi = link.inverse(fit.predictors[1][position])
    return pd.Series(phi, index=fit.labels.index, name="dispersion")


def has_dispersion_formula(fit: Fitted) -> bool:
    """Whether the dispersion differs from row to row."""
    pairs = zip(fit.family.auxiliary_names, fit.model.auxiliary.designs)
    varies = any(name == "dispersion" and not design.is_single for name, design in pairs)
    return varies and fit.estimate.dispersion is None


def dispersion_error(fit: Fitted) -> float:
    """The standard error of a constant dispersion, by the delta method."""
    if any(ridge.residual for ridge in fit.estimate.ridges):
        return np.nan
    submodel = submodels(fit)["dispersion"]
    slope = get_link(fit.family.dispersion_link).inverse_slope(submodel._values)
    return float(slope[0] * submodel._errors[0])
