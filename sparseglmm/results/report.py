"""What the summary of a fit says."""

from itertools import compress
from typing import Protocol

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.results import cautions, effects, parameters, residual
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.summary import Summary

#: Below this many categorical responses per level, Laplace's variances are noticeably small.
_SMALL_CLUSTER = 10
#: What it means when the predictor of an extra parameter has run to minus infinity.
_LIMITS = {"dispersion": "no overdispersion", "zero_inflation": "no extra zeros"}

Tables = list[tuple[str, pd.DataFrame]]


class Reported(Protocol):
    """What a summary asks of a result, since some kinds of fit answer in their own way."""

    _values: Array
    _df: Array | float

    @property
    def nobs(self) -> int: ...
    @property
    def n_dropped(self) -> int: ...
    @property
    def df_resid(self) -> int: ...
    @property
    def llf(self) -> float: ...
    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...
    @property
    def deviance(self) -> float: ...
    @property
    def dispersion(self) -> float | pd.Series: ...
    @property
    def variance_components(self) -> pd.DataFrame: ...
    @property
    def _fitted(self) -> Fitted: ...
    def tidy(self, alpha: float = ..., *, exponentiate: bool = ...) -> pd.DataFrame: ...
    def _table(self, alpha: float) -> pd.DataFrame: ...
    def _likelihood_facts(self) -> list[tuple[str, str]]: ...


def fit_summary(result: Reported, alpha: float) -> Summary:
    """The model, the data, the estimates and anything that the reader should beware of."""
    fit = result._fitted
    title = fit.family.title(is_mixed=bool(fit.model.terms))
    of_variances, with_limits = _tables(result, alpha)
    few = cautions.few_level_notes(fit) if np.isinf(result._df).all() else []
    return Summary(title, _facts(result), of_variances + with_limits, _notes(fit) + few)


def tables_with_limits(result: Reported, alpha: float) -> Tables:
    """The tables of the summary that depend on `alpha`."""
    return _tables(result, alpha)[1]


def no_likelihood(fit: Fitted) -> str:
    """Why there is no log-likelihood."""
    return f"A fit by method={fit.method!r} has no likelihood to compare, and so no AIC or BIC."


def separation_note(fit: Fitted) -> str | None:
    """Which coefficients are infinite, and why."""
    if not len(fit.estimate.unbounded):
        return None
    values = parameters.mapped(fit.estimate, fit.model.coefficient_map)[0]
    names = list(compress(parameters.coefficient_names(fit.model, fit.labels), np.isinf(values)))
    for key, table in parameters.submodels(fit).items():
        if key not in _LIMITS:
            names += list(table._names[np.isinf(table._values)])
    if not names:
        return None
    shown = cautions.listed(names)
    return (
        f"Separation: no finite estimate exists for {shown}, because some rows can be fitted "
        "perfectly, as when a level's responses are all zero or all alike. The other estimates "
        "and likelihood-ratio tests are valid. Merge or remove such levels for Wald inference."
    )


def _facts(result: Reported) -> list[tuple[str, str]]:
    fit = result._fitted
    estimate, response = fit.estimate, fit.labels.response
    facts = [("Formula", fit.formula)] if fit.formula else []
    facts.append(("Family", f"{fit.family.name}, {fit.family.link.name} link"))
    if response.event is not None:
        what = "status" if fit.family.support.has_risk_sets else response.name
        facts.append(("Event", f"{what} = {response.event}"))
    elif response.categories:
        facts.append(("Categories", fit.family.describe_categories(response.categories)))
    solver = f"; solver: {estimate.solver}" if estimate.solver else ""
    facts.append(("Method", estimate.description + solver))
    n_rows = len(fit.labels.index)
    count = f"{result.nobs:,}" + (f" in {n_rows:,} rows" if n_rows != result.nobs else "")
    facts.append(
        ("Observations", count + (f" ({result.n_dropped:,} rows dropped)" * bool(result.n_dropped)))
    )
    if fit.model.terms:
        facts.append(("Groups", "; ".join(_describe_groups(fit))))
    facts += result._likelihood_facts()
    steps = f"{estimate.n_iterations} iteration{'s' * (estimate.n_iterations != 1)}"
    facts.append(
        ("Converged", f"yes, in {steps}" if estimate.failure is None else f"NO: {estimate.failure}")
    )
    return facts


def likelihood_facts(result: Reported) -> list[tuple[str, str]]:
    """The log-likelihood and the criteria that follow from it."""
    fit = result._fitted
    if fit.estimate.loglik is None:
        return [("AIC", f"none: a {fit.method} fit has no likelihood to compare")]
    name = "REML log-lik." if fit.settings.reml else "Log-likelihood"
    facts = [(name, f"{result.llf:,.3f}   AIC: {result.aic:,.2f}   BIC: {result.bic:,.2f}")]
    if not fit.model.terms and fit.family.is_glm:
        facts.append(
            ("Deviance", f"{result.deviance:,.3f} on {result.df_resid:,} degrees of freedom")
        )
    return facts


def _describe_groups(fit: Fitted) -> list[str]:
    design = fit.labels.design
    if design is None:
        return [f"{term.group} ({len(term.levels):,} effects)" for term in fit.labels.terms]
    sizes = {term.group: len(term.levels) for term in fit.labels.terms}
    within, descriptions = design.nesting(), []
    for position, (name, size) in enumerate(sizes.items()):
        facts, outer = [f"{size:,} levels"], within[name]
        if outer:
            facts.append(f"nested in {max(outer, key=sizes.__getitem__)}")
        crossed = [b for b in list(sizes)[:position] if b not in outer and name not in within[b]]
        if crossed:
            facts.append(f"crossed with {' and '.join(crossed)}")
        descriptions.append(f"{name} ({', '.join(facts)})")
    return descriptions


def _tables(result: Reported, alpha: float) -> tuple[Tables, Tables]:
    fit = result._fitted
    tables, submodels = [], parameters.submodels(fit)
    rows = {}
    loadings = effects.loading_frames(fit)
    for row in result.variance_components.itertuples():
        if row.other and row.group in loadings:
            continue
        name = f"cov({row.effect}, {row.other})" if row.other else f"var({row.effect})"
        rows[f"{row.group}: {name}"] = (row.estimate, row.std_error, row.sd, row.correlation)
    of_visits = residual.estimates(fit, variances=True)
    for name, (value, error) in of_visits.items():
        rows[name] = (value, error, np.sqrt(value), np.nan)
    if of_visits and len(submodels["dispersion"]._values) == len(of_visits):
        del submodels["dispersion"]  # it would say the same
    for name, (value, error) in effects.correlation_parameters(fit).items():
        rows[name] = (value, error, np.nan, np.nan)
    has_constant = "dispersion" in submodels and not parameters.has_dispersion_formula(fit)
    if has_constant or fit.estimate.dispersion is not None:
        phi, is_residual = result.dispersion, fit.family.has_residual_variance
        error = parameters.dispersion_error(fit) if submodels.pop("dispersion", None) else np.nan
        name, sd = ("Residual", np.sqrt(phi)) if is_residual else ("Dispersion", np.nan)
        rows[name] = (phi, error if phi else np.nan, sd, np.nan)
    for name in fit.family.shape_links:
        if (held := fit.family.fixed_shapes.get(name)) is not None:
            rows[f"{name.capitalize()} (fixed)"] = (held, np.nan, np.nan, np.nan)
        else:
            shape = submodels.pop(name)
            rows[name.capitalize()] = (shape._values[0], shape._errors[0], np.nan, np.nan)
    if rows:
        table = pd.DataFrame(rows.values(), list(rows), ["Estimate", "Std. error", "SD", "Corr."])
        empty = [column for column in ("SD", "Corr.") if table[column].isna().all()]
        tables.append(("Variance components", table.drop(columns=empty)))
    of_variances = tables + [(f"Loadings of {group}", table) for group, table in loadings.items()]
    tables = []
    if len(result._values):
        tables.append(("Coefficients", result._table(alpha)))
        if ratio := fit.family.ratio_name:
            ratios = result.tidy(alpha, exponentiate=True)[["estimate", "conf_low", "conf_high"]]
            headings = tables[-1][1].columns[[0, 4, 5]]
            tables.append((ratio, ratios.set_axis(headings, axis=1).rename_axis(None)))
    scales = {"dispersion": fit.family.dispersion_link, "zero_inflation": "logit"}
    for name, submodel in submodels.items():
        heading = f"{submodel._title} ({scales[name]} scale)" if name in scales else submodel._title
        table = submodel._table(alpha)
        tables.append((heading, table.iloc[:, [0, 1, 4, 5]] if name == "thresholds" else table))
    return of_variances, tables


def _count_responses(fit: Fitted) -> float:
    if (known := fit.estimate.n_responses) is not None:
        return float(known)
    obs = fit.model.observations
    return obs.total_weight if obs.trials is None else float(obs.weighted(obs.trials).sum())


def _notes(fit: Fitted) -> list[str]:
    notes = list(fit.labels.notes)
    if fit.labels.fixed.dropped_names:
        notes.append(
            f"Dropped as constant or collinear: {', '.join(fit.labels.fixed.dropped_names)}."
        )
    if separation := separation_note(fit) or cautions.near_separation_note(fit):
        notes.append(separation)
    notes += cautions.unidentified_notes(fit)
    if singular := effects.singular_groups(fit):
        notes.append(
            f"Boundary (singular) fit for {', '.join(singular)}: a variance is zero or a "
            "correlation is 1 or -1. The standard errors of the coefficients remain valid."
        )
    notes += effects.distance_notes(fit)
    for name, submodel in parameters.submodels(fit).items():
        if name in _LIMITS and list(submodel._values) == [np.inf]:
            notes.append(f"Boundary fit: the {name.replace('_', ' ')} is at its upper limit.")
        elif name in _LIMITS and np.isinf(submodel._values).any():
            is_everywhere = len(submodel._values) == 1 or np.isnan(submodel._values).any()
            where = "" if is_everywhere else " in some rows, or another limit of its range"
            is_residual = name == "dispersion" and not fit.family.support.is_discrete
            what = "no residual variance" if is_residual else _LIMITS[name]
            notes.append(
                f"Boundary fit: the data show {what}{where}. The standard errors of the "
                "coefficients remain valid."
            )
    pairs = list(zip(fit.labels.terms, fit.model.terms))
    if held := dict.fromkeys(
        labels.group for labels, term in pairs if not term.structure.n_parameters
    ):
        notes.append(f"The variance of {', '.join(held)} was held fixed.")
    fault = fit.settings.method.small_cluster_fault
    if fault and fit.estimate.chosen is None and fit.family.support.is_categorical:
        n_responses = _count_responses(fit)
        small = [
            term_labels.group
            for term_labels in fit.labels.terms
            if n_responses < _SMALL_CLUSTER * len(term_labels.levels)
        ]
        if small:
            notes.append(
                f"The clusters of {', '.join(dict.fromkeys(small))} are small, and with a "
                f"categorical response {fault}. "
                'method="auto" measures the error and removes it, as method="agq" does for '
                "nested terms."
            )
    return notes + list(fit.estimate.notes)
