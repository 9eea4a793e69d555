"""The record of a fit. Each entry is named here, so nothing reaches a file by accident."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.engine.linear.errors import CorrelatedErrors
from sparseglmm.errors import ModelError, SparseGLMMError, SparseGLMMWarning
from sparseglmm.inference.delta import jacobian
from sparseglmm.methods.mcmc.result import McmcResult
from sparseglmm.results import parameters, report
from sparseglmm.results.coefficients import Coefficients
from sparseglmm.results.fit import FitResult, SatterthwaiteResult
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.labels import Columns
from sparseglmm.results.outputs.estimable import find_relations
from sparseglmm.results.outputs.grid import Covariates
from sparseglmm.results.summary import Summary
from sparseglmm.saving.coding import describe_coding
from sparseglmm.saving.family import describe_family
from sparseglmm.saving.groups import describe_groups
from sparseglmm.saving.stand_ins import describe_named, describe_small_sample, needs_rows
from sparseglmm.saving.values import Record

#: The properties whose values are saved, where a result has them.
OUTPUTS = """aic bic deviance dispersion variance_components correlations df model_bse
design_effects design_df design_aic variance masses masses_se mass_points mass_points_se n_groups
correlation cic qic qicu dispersion_se scaled_deviance diagnostics dispersion_matrix
adjusted_profile deviance_without_effects extended_quasi_likelihood pseudo_likelihood""".split()
#: Those that have a value for each row when the dispersion has a formula.
_MAY_VARY = ("dispersion", "dispersion_se")
#: Rows times squared parameters, beyond which the error of an ICC would make saving slow.
_AFFORDABLE = 2e9


def describe_fit(result: FitResult, groups: bool | None) -> Record:
    """See docs/file-format.md."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SparseGLMMWarning)
        fit = result._fitted
        design, response, estimate = fit.labels.design, fit.labels.response, fit.estimate
        has_sets = fit.family.support.has_matched_sets
        small_sample = None
        if isinstance(result, SatterthwaiteResult):
            small_sample = describe_small_sample(result._small_sample)
        return {
            **describe_estimates(result),
            "formula": None if design is None else str(design.formula),
            "response": {
                "name": response.name,
                "categories": None if response.categories is None else list(response.categories),
                "event": response.event,
            },
            "family": describe_family(fit),
            "estimation": _estimation(result),
            "parameters": {
                "values": estimate.x,
                "covariance": estimate.covariance,
                "unbounded": estimate.unbounded,
                "df": estimate.df,
                "moment_dispersion": estimate.dispersion,
            },
            "fixed": _fixed(fit),
            "submodels": _submodels(fit),
            "residual": _residual(fit),
            "random": [_term(fit, position) for position in range(len(fit.model.terms))],
            "groups": describe_groups(result, groups),
            "small_sample": small_sample,
            "draws": result.draws if isinstance(result, McmcResult) else None,
            "coding": None
            if design is None
            else describe_coding(design.formula, design.spec, reads_response=has_sets),
            "grid": _attempt(partial(_grid, fit)),
        }


def describe_estimates(result: Coefficients) -> Record:
    """The part of a record that needs no model."""
    return {
        "coefficients": {
            "names": list(result._names),
            "estimates": result._values.tolist(),
            "std_errors": result._errors.tolist(),
            "df": np.asarray(result._df).tolist(),
            "is_empirical": result._is_empirical,
            "cluster_df": result._cluster_df,
        },
        "summary": _summary(result),
        "outputs": _outputs(result),
    }


def _attempt(output: Callable[[], Any]) -> Record:
    try:
        return {"value": output()}
    except SparseGLMMError as error:
        return {"refused": str(error)}


def _outputs(result: Coefficients) -> Record:
    plain = getattr(result, "_plain", result)
    names = {name for name in (*dir(type(result)), *dir(type(plain))) if name[0] != "_"}
    found = {name: {"refused": needs_rows(name)} for name in sorted(names - set(dir(FitResult)))}
    wanted: dict[str, Callable[[], Any]]
    wanted = {name: partial(getattr, result, name) for name in OUTPUTS if name in names}
    if isinstance(result, FitResult):
        if parameters.has_dispersion_formula(result._fitted):
            advice = 'Its coefficients are in submodels["dispersion"].'
            for name in wanted.keys() & _MAY_VARY:
                found[name] = {"refused": needs_rows(f"The {name} of each row", advice)}
            wanted = {name: output for name, output in wanted.items() if name not in _MAY_VARY}
        wanted["r_squared"] = result.r_squared
        for name in ("icc", "median_odds_ratio"):
            wanted[name] = partial(_share, result, name)
    return found | {name: _attempt(output) for name, output in wanted.items()}


def _share(result: FitResult, name: str) -> pd.DataFrame:
    model = result._model
    if model.terms and len(model.observations) * model.layout.size**2 > _AFFORDABLE:
        raise ModelError(f"{name}() is not saved for a model this large. Use the original fit.")
    return getattr(result, name)()[["estimate", "std_error"]]


def _summary(result: Coefficients) -> Record:
    """All but the tables with limits, which a loaded result makes for the alpha it is given."""
    summary: Summary = result.summary()
    live = {"Coefficients"}
    if isinstance(result, McmcResult):
        live = {heading for heading, _ in summary.tables}
    elif isinstance(result, FitResult):
        live = {heading for heading, _ in report.tables_with_limits(result, 0.05)}
    tables = [{"heading": heading, "table": table} for heading, table in summary.tables]
    first = next((k for k, one in enumerate(tables) if one["heading"] in live), len(tables))
    return {
        "title": summary.title,
        "facts": [[name, str(text)] for name, text in summary.facts],
        "tables_above": tables[:first],
        "tables_below": [one for one in tables[first:] if one["heading"] not in live],
        "further_columns": result._table(0.05).iloc[:, 6:],
        "notes": list(summary.notes),
    }


def _estimation(result: FitResult) -> Record:
    estimate = result._estimate
    return {
        "method": result.method,
        "description": estimate.description,
        "reml": result.reml,
        "solver": result.solver,
        "standard_errors": estimate.covariance_kind,
        "failure": estimate.failure,
        "iterations": estimate.n_iterations,
        "singular": result.singular,
        "llf": estimate.loglik,
        "nobs": result.nobs,
        "n_rows": len(result._model.observations),
        "n_dropped": result.n_dropped,
        "n_parameters": result.n_parameters,
        "df_resid": result.df_resid,
        "is_marginal": estimate.is_marginal,
        "effect_distribution": estimate.effect_distribution,
    }


def _columns(columns: Columns) -> Record:
    names, terms, kept = columns
    return {"names": list(names), "terms": list(terms), "kept": kept.tolist()}


def _fixed(fit: Fitted) -> Record:
    whitening, relations = fit.model.whitening, _attempt(partial(find_relations, fit))
    return {
        **_columns(fit.labels.fixed),
        "basis": whitening.transform,
        "aliases": whitening.aliases,
        "sizes": whitening.sizes.tolist(),
        "relations": relations["value"]._asdict() if "value" in relations else None,
        "offset_array": fit.labels.design is None and fit.model.offset is not None,
    }


def _submodels(fit: Fitted) -> Record:
    model, shown = fit.model, parameters.submodels(fit)
    described = zip(fit.family.auxiliary_names, fit.labels.auxiliary, model.auxiliary.designs)
    predictors = [
        {
            "argument": name,
            **_columns(columns),
            "has_formula": design.matrix is not None,
            "only_weights": design.is_weighted,
            "vanished": name in shown and bool(np.isnan(shown[name]._values).any()),
        }
        for name, columns, design in described
    ]
    return {"predictors": predictors, "basis": model.auxiliary_map[:, model.layout.fixed]}


def _residual(fit: Fitted) -> Record | None:
    if not isinstance(family := fit.family, CorrelatedErrors):
        return None
    psi = fit.x[fit.model.layout.alpha][fit.model.auxiliary.designs[-1].parameters]
    ranges, variances = (
        [{"name": name, "log_weights": row.tolist()} for name, row in rows.items()]
        for rows in (family.ranges, family.variances)
    )
    return {
        "description": family.description,
        "n_parameters": len(psi),
        "named": describe_named(family.named_parameters(psi)),
        "ranges": ranges,
        "variances": variances,
    }


def _term(fit: Fitted, position: int) -> Record:
    term, labels, layout = fit.model.terms[position], fit.labels.terms[position], fit.model.layout
    theta, structure = fit.x[layout.theta[position]], term.structure
    return {
        "group": labels.group,
        "effects": list(labels.names),
        "n_parameters": len(theta),
        "unstructured": structure.is_free,
        "reduced_rank": structure.rank if structure.has_loadings else None,
        "root": term.scaling @ structure.factor(theta),
        "root_slopes": term.scaling @ structure.derivatives(theta),
        "named": describe_named(structure.named_parameters(theta)),
        "related_levels": _related_levels(fit, position),
    }


def _related_levels(fit: Fitted, position: int) -> Record | None:
    term, layout = fit.model.terms[position], fit.model.layout
    if (precision := term.precision) is None:
        return None
    span = layout.rho[position]

    def mean_variance(x: Any) -> Any:
        variances = precision.variances_at(x[span])
        return 1.0 if variances is None else variances[term.Z.indices].mean()

    count = precision.n_parameters
    slopes: Any = jacobian(mean_variance, fit.x, fit.estimate, layout, span) if count else []
    return {
        "n_parameters": count,
        "named": describe_named(precision.named_parameters(fit.x[span])),
        "range_limits": precision.range_limits and list(precision.range_limits),
        "mean_variance": mean_variance(fit.x),
        "mean_variance_slopes": list(slopes),
    }


def _grid(fit: Fitted) -> Record:
    """What marginal means hold each predictor at: its levels, or its mean."""
    data, columns = Covariates(fit, "marginal_means"), []
    for name in data.frame:
        levels = data.levels(name)
        # Dates or names that the formula only computes with would be listed row by row.
        if levels is not None and len(levels) > max(data._n_levels.get(name, 0), 2):
            raise ModelError(needs_rows(f"A marginal mean over the values of '{name}'"))
        mean = data.mean(name) if levels is None else None
        columns.append({"name": name, "levels": levels, "mean": mean})
    offset = None if data.offset is None else data.weights @ data.offset
    return {"columns": columns, "mean_offset": offset}
