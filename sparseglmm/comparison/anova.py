"""`sg.anova`."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice, check_flag
from sparseglmm._progress import progress_bar
from sparseglmm._threads import computing
from sparseglmm.comparison import rao_scott, term_tests, without_likelihood
from sparseglmm.comparison.common_method import (
    Numbered,
    approximation,
    check_rows,
    to_common_method,
)
from sparseglmm.comparison.nesting import nesting
from sparseglmm.comparison.result import Comparison, TermTests
from sparseglmm.engine.linear.errors import CorrelatedErrors
from sparseglmm.errors import ConvergenceWarning, ModelError, warn
from sparseglmm.inference.linear import likelihood_ratio_pvalue
from sparseglmm.overdispersion.quasi.result import MeanVarianceResult
from sparseglmm.pooling.result import PooledFit
from sparseglmm.results.fit import FitResult
from sparseglmm.results.support import covariance_kind, refuse_survey, require_likelihood

#: Smaller likelihood-ratio statistics are the rounding of equal likelihoods.
_NEGLIGIBLE = 1e-6
_NO_TEST = {"statistic": math.nan, "df": math.nan, "p_value": math.nan}


def anova(
    *results: FitResult,
    test: str | None = None,
    boundary: bool | None = None,
    adjust: bool | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    type: int | None = None,
) -> Comparison | TermTests:
    """Test each fixed term of one fit, or test several nested fits against one another.

    Parameters
    ----------
    *results : FitResult
        Several fits must have the same rows and the same approximation, and under REML the same
        fixed effects. They are put in order of size. Quasi fits get an analysis of deviance, or a
        test of their dispersion formulas, and PQL fits a test by the adjusted profile h-likelihood.
        Fits by ``method="auto"`` that chose different methods are refitted by a common one.
    test : {"wald", "lr", "rao_scott"}, optional
        For one fit the default is Wald tests, with the fit's own covariance. "rao_scott" is the
        likelihood-ratio test of the fixed effects of one or several survey fits.
    boundary : bool, optional
        For several fits. By default a variance or an overdispersion that is tested against zero
        is referred to an even mixture of two chi-squared laws; False gives plain chi-squared.
    adjust : bool, optional
        For Wald tests with a survey or cluster-robust covariance, as in `FitResult.wald_test`.
    threads, progress : optional
        As in `fit`, for the tests that refit.
    type : {2, 3}, optional
        For one fit. By default (2) each term is tested as if those that contain it were absent.
        With 3 they stay, and the term is averaged with equal weights over the other factors in
        them, and taken where the other numbers are zero. Neither depends on the coding of factors.

    Returns
    -------
    Comparison or TermTests
        With `statistic`, `df`, `pvalue`, and the whole table as `tidy()`.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> data = sg.datasets.load("clinics")
    >>> plain = sg.fit("cured ~ treated", data, "binomial", trials="patients")
    >>> mixed = sg.fit("cured ~ treated + (1 | clinic)", data, "binomial", trials="patients")
    >>> sg.anova(plain, mixed).pvalue < 0.001
    True
    """
    is_wald = len(results) == 1 and test not in ("lr", "rao_scott")
    if not is_wald and any(isinstance(fit, PooledFit) for fit in results):
        raise ModelError("Pooled fits have no likelihood. For Wald tests, give anova one of them.")
    if adjust is not None and not is_wald:
        raise ModelError("adjust= applies only to the Wald tests of one fit.")
    adjust = None if adjust is None else check_flag("adjust", adjust)
    if not results or not all(isinstance(fit, FitResult | PooledFit) for fit in results):
        raise ModelError("anova takes one or more fits, as in sg.anova(small, large).")
    test = None if test is None else check_choice("test", test, ("wald", "lr", "rao_scott"))
    if type is not None:
        if isinstance(type, bool) or type not in (2, 3):
            raise ModelError(f"type must be 2 or 3, not {type!r}.")
        if len(results) > 1:
            raise ModelError("type= applies only to the tests of one fit's terms.")
    with computing(threads), progress_bar(progress, "anova"):
        if len(results) == 1:
            if boundary is not None:
                raise ModelError("boundary= applies only to a comparison of several fits.")
            if is_wald:
                return term_tests.wald_tests(results[0], adjust, type or 2)
            if test == "rao_scott":
                if type == 3:
                    raise ModelError('type=3 does not apply to test="rao_scott"; use Wald tests.')
                return term_tests.rao_scott_tests(results[0])
            return term_tests.likelihood_ratio_tests(results[0], type or 2)
        if test == "wald":
            raise ModelError('test="wald" takes one fit; see also its wald_test method.')
        numbered = list(enumerate(results, start=1))
        if test == "rao_scott":
            if boundary is not None:
                raise ModelError('boundary= does not apply to test="rao_scott".')
            return _rao_scott_tests(sorted(numbered, key=lambda pair: len(pair[1]._values)))
        for fit in results:
            refuse_survey(fit._fitted, "A likelihood-ratio test")
        check_rows(numbered)
        if all(isinstance(fit, MeanVarianceResult) for fit in results):
            if boundary is not None:
                raise ModelError("boundary= does not apply to quasi fits.")
            numbered.sort(key=lambda pair: (len(pair[1]._values), pair[1].n_parameters))
            return _comparison(numbered, *without_likelihood.quasi_tests(numbered))
        mixture = boundary is None or check_flag("boundary", boundary)
        if without_likelihood.are_by_pql(numbered):
            numbered.sort(key=lambda pair: pair[1].n_parameters)
            tests = without_likelihood.adjusted_profile_tests(numbered, mixture)
            return _comparison(numbered, *tests)
        _check_likelihoods(numbered)
        numbered, notes = to_common_method(numbered)
        _check_approximations(numbered)
        numbered.sort(key=lambda pair: pair[1].n_parameters)
        return _likelihood_tests(numbered, mixture, notes)


def _check_likelihoods(fits: Sequence[Numbered]) -> None:
    for _, fit in fits:
        require_likelihood(
            fit._fitted, "A likelihood-ratio test", "For Wald tests, give anova one fit."
        )
    for (i, first), (j, second) in pairwise(fits):
        if first.reml != second.reml:
            raise ModelError(
                f"Only one of fits {i} and {j} is by REML. Give both the same reml=: False to "
                "test fixed effects, or True to test variances."
            )
        if first.reml and not _same_fixed_part(first, second):
            raise ModelError(
                f"Fits {i} and {j} are by REML and have different fixed effects, so their "
                "likelihoods are of different data. Refit both with reml=False."
            )


def _check_approximations(fits: Sequence[Numbered]) -> None:
    approximations = {approximation(fit) for _, fit in fits} - {None}
    if len(approximations) > 1:
        raise ModelError(
            f"The fits approximate their likelihoods in different ways "
            f"({'; '.join(sorted(map(str, approximations)))}), and the difference would pass for "
            "evidence. Refit them with one method= and nodes=."
        )


def _same_fixed_part(first: FitResult, second: FitResult) -> bool:
    a, b = (
        {name: j for j, name in enumerate(fit._labels.fixed.names) if fit._labels.fixed.kept[j]}
        for fit in (first, second)
    )
    X, Y = first._model.X, second._model.X
    return a.keys() == b.keys() and all(np.array_equal(X[:, a[k]], Y[:, b[k]]) for k in a)


def _likelihood_tests(fits: Sequence[Numbered], mixture: bool, notes: list[str]) -> Comparison:
    tests = [_NO_TEST, *(_likelihood_test(*pair, mixture, notes) for pair in pairwise(fits))]
    rows = [
        {"n_parameters": fit.n_parameters, "llf": fit.llf, "aic": fit.aic, "bic": fit.bic, **test}
        for (_, fit), test in zip(fits, tests)
    ]
    if any(covariance_kind(fit._fitted) == "robust" for _, fit in fits):
        notes.append("These tests take the models as true; robust standard errors play no part.")
    title = "Likelihood-ratio tests" + " (REML)" * fits[0][1].reml
    return _comparison(fits, rows, title, "Chi-squared", notes)


def _likelihood_test(
    smaller: Numbered, larger: Numbered, mixture: bool, notes: list[str]
) -> dict[str, float]:
    (i, small), (j, large) = smaller, larger
    df, how = large.n_parameters - small.n_parameters, nesting(small, large)
    obstacle = how.obstacle if df else "they have the same number of parameters"
    has_points = any(fit._settings.method.has_mass_points for fit in (small, large))
    if has_points and not _same_mass_points(small, large):
        obstacle = "a test of the number of mass points has no chi-squared law"
    if obstacle:
        notes.append(f"Fit {j} is not tested against fit {i}: {obstacle}. Compare AIC or BIC.")
        return _NO_TEST
    statistic = 2 * (large.llf - small.llf)
    if statistic < -1e-3 or not (small.converged and large.converged):
        warn(
            f"Fit {i} or fit {j} is not at its maximum, so their test cannot be trusted.",
            ConvergenceWarning,
        )
    statistic = statistic if statistic > _NEGLIGIBLE else 0.0
    on_boundary = mixture and how.n_edges > 0
    if on_boundary:
        note = (
            f"Fit {i} lies on the boundary of fit {j}, so p is from an even mixture of "
            f"chi-squared on {df - 1} and {df} degrees of freedom."
        )
        if how.is_irregular:
            note += " It is only approximate, as some parameters have no meaning there."
        elif how.n_edges > 1:
            note += " With several variances at zero, that is an upper bound."
        notes.append(note)
    pvalue = likelihood_ratio_pvalue(statistic, df, on_boundary=on_boundary)
    return {"statistic": statistic, "df": df, "p_value": pvalue}


def _same_mass_points(small: FitResult, large: FitResult) -> bool:
    counts = [fit.n_parameters - fit._model.layout.fixed.stop for fit in (small, large)]
    return small.method == large.method and counts[0] == counts[1]


def _rao_scott_tests(fits: Sequence[tuple[int, Any]]) -> Comparison:
    for _, fit in fits:
        rao_scott.require_survey(fit)
    check_rows(fits)
    _check_approximations(fits)
    tests = [dict.fromkeys(rao_scott.COLUMNS, math.nan)]
    for smaller, larger in pairwise(fits):
        df = len(larger[1]._values) - len(smaller[1]._values)
        without_likelihood.require_nested(smaller, larger, df, "coefficients")
        tests.append(rao_scott.compare_fits(smaller[1], larger[1]))
    rows = [{"design_aic": fit.design_aic, **test} for (_, fit), test in zip(fits, tests)]
    title = "Rao-Scott likelihood-ratio tests"
    return _comparison(fits, rows, title, "Working LR", [rao_scott.NOTE])


def _comparison(
    fits: Sequence[Numbered], rows: list[dict[str, Any]], title: str, name: str, notes: list[str]
) -> Comparison:
    table = pd.DataFrame(rows, pd.Index([number for number, _ in fits], name="fit"))
    table["p_value"] = table.pop("p_value")
    return Comparison(table, [_describe(fit) for _, fit in fits], title, name, notes)


def _describe(fit: FitResult) -> str:
    design = fit._labels.design
    sides = [f"{name}: {value}" for name, value in fit.family.restrictions.items()]
    for name, matrix in design.side.items() if design else ():
        offsets = design.spec.side_offsets.get(name, ()) if design else ()
        terms = [*dict.fromkeys(matrix.terms), *(f"offset({s.expression.label})" for s in offsets)]
        sides.append(f"{name} ~ {' + '.join(terms)}")
    if isinstance(fit.family, CorrelatedErrors):
        sides.append(f"residual: {fit.family.description}")
    return "; ".join([fit.formula or "from arrays", fit.family.name, *sides])
