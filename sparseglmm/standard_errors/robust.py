"""`sg.robust_se`."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from sparseglmm._checks import check_choice
from sparseglmm._groups import per_group
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.design import Factor
from sparseglmm.design.factors import cross
from sparseglmm.engine.linear.errors import CorrelatedErrors
from sparseglmm.engine.model import Model
from sparseglmm.engine.problem import Problem
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Observations
from sparseglmm.inference import sandwich
from sparseglmm.results.corrected import RobustFit, model_based, rank_notes, with_covariance
from sparseglmm.results.fit import FitResult
from sparseglmm.results.labels import Labels
from sparseglmm.results.support import is_survey
from sparseglmm.standard_errors import linear_cr2
from sparseglmm.standard_errors.foreign import from_statsmodels
from sparseglmm.standard_errors.foreign_sandwich import foreign_sandwich
from sparseglmm.standard_errors.groups import (
    factor_subsets,
    read_groups,
    rows_of_fit,
    sandwich_remarks,
)


def robust_se(result: Any, groups: Any, *, kind: str = "CR1") -> Any:
    """Cluster-robust standard errors, which assume only that the clusters are independent.

    Parameters
    ----------
    result : FitResult or statsmodels result
        A fit with no random term, or a mixed fit whose random terms nest within `groups`; or a
        statsmodels GLM, Logit, Probit or Poisson result, whose weights may be sampling weights.
    groups : str, array_like, or list or dict of them
        The clusters. Two or more factors give multiway clustering, and ``"a:b"`` is one factor.
        An array has a value for each row of the data, or for each row that the fit kept.
    kind : {"CR1", "CR0", "CR2"}
        CR0 is the plain sandwich, and CR1 multiplies it by G / (G - 1) for G clusters; both are
        referred to t on G - 1 degrees of freedom. CR2 corrects for each cluster's leverage and
        has Satterthwaite's degrees of freedom. It is for one factor, and a generalized linear model
        or a linear mixed one, with or without `residual`.

    Returns
    -------
    FitResult
        The same estimates with new `bse`, and with `df`, `model_bse` and `design_effects`. A
        statsmodels result gives the coefficients alone, with their tests and intervals.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> data = sg.datasets.load("clinics")
    >>> plain = sg.fit("cured ~ treated", data, "binomial", trials="patients")
    >>> sg.robust_se(plain, "clinic").df.tolist()
    [7.0, 7.0]
    """
    check_choice("kind", kind, ("CR0", "CR1", "CR2"))
    if not isinstance(result, FitResult):
        with computing():
            return foreign_sandwich(from_statsmodels(result, "robust_se"), groups, kind)
    check_fit(result, "robust_se")
    with computing():
        if result._is_distributed:
            return import_module("sparseglmm.standard_errors.on_dask.robust").robust_se(
                result, groups, kind
            )
        factors = read_groups(groups, rows_of_fit(result))
        check_kind(result, len(factors), kind)
        for factor in factors:
            check_nesting(result._model, result._labels, factor)
        factors = [_without_empty_groups(result, factor) for factor in factors]
        return robust_fit(RobustFit, result, factors, kind, *_sandwich_parts(result, factors, kind))


def robust_fit(
    make: Callable[..., RobustFit],
    result: FitResult,
    factors: Sequence[Factor],
    kind: str,
    problem: Problem,
    meat: Array,
    reduce_bias: Callable[[Array, Array], tuple[Array, Array]],
) -> RobustFit:
    """The corrected fit. `reduce_bias` gives CR2 from beta's bread and the contrasts."""
    covariance, df, notes = _covariance(result, factors, kind, problem, meat, reduce_bias)
    if len(factors) == 1:
        notes += rank_notes(result, covariance)
    facts, cautions = sandwich_remarks(factors, kind, has_cr2=_has_cr2(result))
    notes += cautions
    estimate = with_covariance(result._estimate, "robust", covariance, float(np.min(df)), notes)
    return make(result, estimate, facts, df)


def check_fit(fit: FitResult, function: str) -> None:
    """Refuse fits whose standard errors cannot be corrected afterwards."""
    if is_survey(fit._fitted):
        raise ModelError(
            f"{function} does not apply to a survey fit, whose standard errors already follow "
            "the design. Name the clusters with psu= in sg.Survey."
        )
    if fit._settings.method.allows_for_clusters:
        raise ModelError(f"{function} does not apply to sg.gee, which allows for clusters itself.")
    if fit._settings.method.is_bayesian:
        raise ModelError(f'{function} does not apply to the posterior of method="{fit.method}".')


def _has_cr2(fit: FitResult) -> bool:
    if _has_dependent_rows(fit):
        is_linear = fit.family.is_quadratic and fit._settings.method.reml == "gaussian"
        return is_linear and not fit._is_distributed
    return fit.family.is_glm


def _has_dependent_rows(fit: FitResult) -> bool:
    return bool(fit._model.terms) or isinstance(fit.family, CorrelatedErrors)


def check_kind(fit: FitResult, n_factors: int, kind: str) -> None:
    """Refuse a fit that has no sandwich of this kind."""
    model = fit._model
    if kind == "CR2" and not (_has_cr2(fit) and n_factors == 1):
        raise ModelError(
            'kind="CR2" is for one grouping factor and a generalized linear model with no random '
            'term, or a linear mixed model that was fitted in memory. Use kind="CR1".'
        )
    if model.terms and not sandwich.has_scores(fit._settings):
        raise ModelError(
            f"robust_se does not apply to a mixed fit by method={fit.method!r}. Fit it by laplace, "
            "agq or pql."
        )
    is_cox = fit.family.support.has_risk_sets
    if model.terms and is_cox:
        raise ModelError("robust_se applies to a Cox model only if it has no random term.")


def check_nesting(model: Model, labels: Labels, factor: Factor) -> None:
    """Raise unless the likelihood is a sum over the groups of the factor."""
    sets, is_cox = model.observations.sets, model.family.support.has_risk_sets
    if sets is not None and not is_cox and not _lies_within(sets, factor.codes):
        unit = "subject of residual=" if model.family.has_residual_variance else "matched set"
        raise ModelError(f"Every {unit} must lie within one group of '{factor.name}'.")
    for term_labels, term in zip(labels.terms, model.terms):
        if term.precision is not None:
            raise ModelError(f"The levels of '{term_labels.group}' are related, not independent.")
        if not _lies_within(term.Z.indices, np.repeat(factor.codes, np.diff(term.Z.indptr))):
            raise ModelError(
                f"The random effects of '{term_labels.group}' are shared between groups of "
                f"'{factor.name}'. Every random term must be nested within groups."
            )


def _lies_within(inner: Array, outer: Array) -> bool:
    return bool((per_group(inner, inner.max() + 1, outer)[inner] == outer).all())


def used_groups(obs: Observations, factor: Factor) -> Array:
    """Whether each group has some weight and trials."""
    counts = obs.weighted(np.ones(len(obs)) if obs.trials is None else obs.trials)
    return np.bincount(factor.codes, counts) > 0


def _without_empty_groups(fit: FitResult, factor: Factor) -> Factor:
    """Merge groups of zero weight or zero trials into another, so that they are not counted."""
    obs = fit._model.observations
    if obs.weights is None and obs.trials is None:
        return factor
    is_used = used_groups(obs, factor)
    if is_used.sum() < 2:
        raise ModelError(f"Only one group of '{factor.name}' has any observations.")
    codes = np.maximum(np.cumsum(is_used, dtype=np.int32) - 1, 0)[factor.codes]
    return Factor(factor.name, codes, factor.labels[is_used])


def _sandwich_parts(fit: FitResult, factors: Sequence[Factor], kind: str) -> tuple[Any, ...]:
    """The last three arguments of `robust_fit`."""
    problem, estimate = Problem(fit._model, fit._settings.solver), model_based(fit._estimate)
    subsets = factor_subsets(factors)
    crossed = [_without_empty_groups(fit, cross("groups", members)).codes for members in subsets]
    totals = sandwich.score_totals(problem, fit._settings, estimate, crossed)
    meat = sum(
        (-1) ** (len(subset) + 1)
        * sandwich.ScoreSums.of(group_scores).meat(small_sample=kind != "CR0")
        for subset, group_scores in zip(subsets, totals)
    )

    def reduce_bias(inverse: Array, contrasts: Array) -> tuple[Array, Array]:
        if _has_dependent_rows(fit):
            return linear_cr2.bias_reduced(fit._model, estimate.x, crossed[0], inverse, contrasts)
        scores = totals[0][:, problem.layout.beta]
        return sandwich.bias_reduced(problem, estimate.x, inverse, crossed[0], scores, contrasts)

    return problem, meat, reduce_bias


def _covariance(
    fit: FitResult,
    factors: Sequence[Factor],
    kind: str,
    problem: Problem,
    meat: Array,
    reduce_bias: Callable[[Array, Array], tuple[Array, Array]],
) -> tuple[Array, Any, list[str]]:
    """The covariance of all parameters, the coefficients' degrees of freedom, and notes."""
    estimate = model_based(fit._estimate)
    bread, beta = sandwich.bread(problem, fit._settings, estimate), problem.layout.beta
    covariance, location = bread @ meat @ bread, problem.layout.location
    notes: list[str] = []
    df: Any = min(len(factor.labels) for factor in factors) - 1.0
    if kind == "CR2":
        contrasts = fit._model.coefficient_map[:, beta]
        covariance[beta] = covariance[:, beta] = 0.0
        covariance[beta, beta], df = reduce_bias(bread[beta, beta], contrasts)
    elif len(factors) > 1:
        covariance, notes = _made_positive(covariance, bread, location.stop)
    if sandwich.is_location_only(problem, fit._settings):
        others = slice(location.stop, None)
        covariance[others, others] = estimate.covariance[others, others]
        notes.append("The standard errors of variances and dispersions are unchanged.")
    return covariance, df, notes


def _made_positive(covariance: Array, bread: Array, size: int) -> tuple[Array, list[str]]:
    """A multiway covariance is a difference of matrices, and can have negative eigenvalues."""
    if not sandwich.without_negative_variances(covariance, bread)[1]:
        return covariance, []
    # Apart, so that a dispersion's variance cannot disturb the first `size` parameters.
    blocks = [
        sandwich.without_negative_variances(covariance[block, block], bread[block, block])
        for block in (slice(size), slice(size, None))
    ]
    note = "The multiway covariance had negative eigenvalues, which were set to zero."
    return block_diag(blocks[0][0], blocks[1][0]), [note] * blocks[0][1]
