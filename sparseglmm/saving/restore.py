"""From the record of a fit to a model without rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparseglmm._types import Array
from sparseglmm.design import CodedResponse
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.model import Auxiliary, AuxiliaryDesign, Model, RandomTerm
from sparseglmm.families.base import Family
from sparseglmm.fitting.methods import METHODS, named_method
from sparseglmm.linalg.whitening import Whitening
from sparseglmm.methods.mcmc.result import McmcEstimate
from sparseglmm.overdispersion.quasi.equations import METHOD as QUASI
from sparseglmm.population_average.equations import METHOD as GEE
from sparseglmm.results.labels import Columns, Labels, Relations, TermLabels
from sparseglmm.saving import coding
from sparseglmm.saving.archive import known
from sparseglmm.saving.family import restore_family
from sparseglmm.saving.result import SavedFit, SavedPosterior
from sparseglmm.saving.stand_ins import SavedErrors, SavedLevels, SavedStructure, absent
from sparseglmm.saving.values import Record


def restore_fit(record: Record, context: Mapping[str, Any] | None, trusted: bool) -> SavedFit:
    """The result, once its formula has passed the check or is `trusted`."""
    model, how = _model(record), record["estimation"]
    labels = _labels(record, _design(record, model.family, context, trusted))
    method = _method(how["method"])
    settings = Settings(method, bool(how["reml"]), options=dict(method.options))
    estimate = _estimate(record, model)
    size, names = model.layout.size, record["coefficients"]["names"]
    if estimate.x.shape != (size,) or estimate.covariance.shape != (size, size):
        raise ValueError("the parameters do not fit the model")
    kind = SavedFit if record["draws"] is None else SavedPosterior
    result = kind(model, labels, settings, estimate, record)
    if list(result._names) != names:
        raise ValueError("the coefficients do not fit the model")
    return result


def _method(name: str) -> Method:
    others = {method.name: method for method in (GEE, QUASI)}
    return others.get(name) or named_method(known("method", name, METHODS))


def _design(record: Record, family: Family, given: Mapping[str, Any] | None, trusted: bool) -> Any:
    if record["coding"] is None:
        return None
    context = coding.restore_context(record["coding"]["context"], given)
    labels = {group["name"]: group.get("labels") for group in record["groups"]}
    spec = coding.restore_coding(record["coding"], context, labels)
    formula = coding.formula_text(record["formula"], context)
    if not trusted:
        coding.check_formula(formula, spec, reads_response=family.support.has_matched_sets)
    return absent(formula=formula, spec=spec, n_dropped=record["estimation"]["n_dropped"])


def _columns(record: Record) -> Columns:
    return Columns(tuple(record["names"]), tuple(record["terms"]), np.array(record["kept"], bool))


def _labels(record: Record, design: Any) -> Labels:
    response, relations = record["response"], record["fixed"]["relations"]
    categories = None if response["categories"] is None else tuple(response["categories"])
    levels = {g["name"]: g.get("labels", absent(g["count"])) for g in record["groups"]}
    return Labels(
        response=CodedResponse(response["name"], np.zeros(0), None, categories, response["event"]),
        fixed=_columns(record["fixed"]),
        terms=tuple(
            TermLabels(term["group"], levels[term["group"]], tuple(term["effects"]))
            for term in record["random"]
        ),
        auxiliary=tuple(map(_columns, record["submodels"]["predictors"])),
        index=absent(record["estimation"]["n_rows"]),
        design=design,
        relations=absent() if relations is None else Relations(**relations),
    )


def _model(record: Record) -> Model:
    fixed, x, n_rows = (
        record["fixed"],
        record["parameters"]["values"],
        record["estimation"]["n_rows"],
    )
    formulas = () if record["coding"] is None else record["coding"]["submodels"]
    family = restore_family(record["family"], formulas, record["response"]["categories"])
    first = family.n_predictors * fixed["basis"].shape[1]
    auxiliary = _auxiliary(record, family, first)
    if record["residual"] is not None:
        family = SavedErrors(record["residual"], x[first:][auxiliary.designs[-1].parameters])
    sizes = np.array(fixed["sizes"], dtype=float)
    whitening = Whitening(
        means=np.zeros(len(sizes)),
        transform=fixed["basis"],
        kept=_columns(fixed).kept,
        centred=not family.has_intercept,
        aliases=fixed["aliases"],
        spreads=sizes,
        log_determinant=np.nan,
    )
    return Model(
        family,
        absent(n_rows),
        absent(n_rows, shape=(n_rows, len(sizes))),
        whitening,
        absent() if fixed["offset_array"] else None,
        _terms(record, x[first + auxiliary.size :]),
        auxiliary,
    )


def _auxiliary(record: Record, family: Family, n_coefficients: int) -> Auxiliary:
    designs, size = [], 0
    for predictor in record["submodels"]["predictors"]:
        count = sum(predictor["kept"])
        span, size = slice(size, size + count), size + count
        if not predictor["has_formula"]:
            designs.append(AuxiliaryDesign(None, span))
            continue
        # One row of no variables, which only tells whether the predictor has vanished in all.
        offset = np.array([-np.inf if predictor["vanished"] else 0.0])
        designs.append(
            AuxiliaryDesign(np.zeros((1, count)), span, offset, predictor["only_weights"])
        )
    if record["residual"] is not None:
        count = record["residual"]["n_parameters"]
        designs.append(AuxiliaryDesign(None, slice(size, size := size + count)))
    shift, transform = np.split(record["submodels"]["basis"], [n_coefficients], axis=1)
    start = np.zeros((size, len(designs)))
    return Auxiliary(
        tuple(designs), start, transform, shift if family.auxiliary_is_location else None
    )


def _terms(record: Record, values: Array) -> tuple[RandomTerm, ...]:
    terms, groups = record["random"], {group["name"]: group for group in record["groups"]}
    related = [term["related_levels"] for term in terms]
    sizes = [0 if owner is None else owner["n_parameters"] for owner in (*terms, *related)]
    shares = np.split(values, np.cumsum(sizes, dtype=int))
    found = []
    for term, levels, theta, rho in zip(terms, related, shares, shares[len(terms) :]):
        structure, width = SavedStructure(term, theta), len(term["effects"])
        group = groups[term["group"]]
        shape = record["estimation"]["n_rows"], group["count"] * width
        if (locations := group.get("locations")) is not None:
            known("spatial correlation", locations["correlation"], ("exponential",))
        Z = absent(shape=shape, blocksize=(1, width), indices=np.zeros(1, dtype=int))
        precision = None if levels is None else SavedLevels(levels, rho, locations)
        found.append(RandomTerm(Z, structure, np.eye(structure.dim), precision))
    return tuple(found)


def _by_term(record: Record, model: Model, key: str) -> list[Any]:
    """Each term's share of an array of its factor, or None."""
    groups = {group["name"]: group for group in record["groups"]}
    used, shares = dict.fromkeys(groups, 0), []
    for described, term in zip(record["random"], model.terms):
        name, dim = described["group"], term.structure.dim
        values = groups[name].get(key)
        share = None if values is None else values[..., used[name] : used[name] + dim]
        shares.append(share)
        if share is not None and share.shape[-2:] != (len(groups[name]["labels"]), dim):
            raise ValueError(f"the {key} of {name} do not fit its labels")
        used[name] += dim
    return shares


def _estimate(record: Record, model: Model) -> Estimate:
    how, found = record["estimation"], record["parameters"]
    effects = tuple(
        np.zeros((term.n_levels, term.structure.dim)) if values is None else values
        for term, values in zip(model.terms, _by_term(record, model, "effects"))
    )
    fields = {
        "x": found["values"],
        "covariance": found["covariance"],
        "unbounded": found["unbounded"],
        "df": found["df"],
        "dispersion": found["moment_dispersion"],
        "loglik": how["llf"],
        "description": how["description"],
        "failure": how["failure"],
        "n_iterations": how["iterations"],
        "solver": how["solver"],
        "covariance_kind": how["standard_errors"],
        "effect_distribution": how["effect_distribution"],
        "is_marginal": how["is_marginal"],
        "effects": effects,
        "eta": absent(),
    }
    if record["draws"] is None:
        return Estimate(**fields)
    draws = np.stack(list(record["draws"].values()), axis=2)
    return McmcEstimate(**fields, draws=draws, effect_draws=None)
