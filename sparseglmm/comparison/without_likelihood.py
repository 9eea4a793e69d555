"""Tests between nested fits that have no likelihood: by PQL, or by quasi-likelihood."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from scipy import special

from sparseglmm.comparison.common_method import Numbered
from sparseglmm.comparison.nesting import nesting
from sparseglmm.errors import ConvergenceWarning, ModelError, warn
from sparseglmm.inference.linear import likelihood_ratio_pvalue
from sparseglmm.methods.linearised import adjusted_profile as profile
from sparseglmm.methods.linearised.result import adjusted_profile
from sparseglmm.overdispersion.quasi.result import analysis_of_deviance, dispersion_change
from sparseglmm.results.corrected import model_based

NOT_A_LIKELIHOOD = (
    "PQL has no likelihood. G2 is twice the change in the adjusted profile h-likelihood, and "
    "shares PQL's bias in small clusters."
)


class Tests(NamedTuple):
    """A row for each fit, of which the first has no test."""

    rows: list[dict[str, Any]]
    title: str
    statistic_name: str
    notes: list[str]


def are_by_pql(fits: Sequence[Numbered]) -> bool:
    """Whether all are PQL fits, apart from any that have no random terms."""
    mixed = [fit for _, fit in fits if fit._model.terms]
    others_have_likelihoods = all(f._model.terms or f._estimate.loglik is not None for _, f in fits)
    is_pql = (profile.has_adjusted_profile(fit._settings, fit._estimate) for fit in mixed)
    return bool(mixed) and others_have_likelihoods and all(is_pql)


def require_nested(smaller: Numbered, larger: Numbered, df: int, counted: str) -> None:
    """Raise unless the larger fit contains the smaller, and has `df` more of what is `counted`."""
    (i, small), (j, large) = smaller, larger
    obstacle = nesting(small, large).obstacle
    if obstacle or not df:
        reason = obstacle or f"they have the same number of {counted}"
        raise ModelError(f"Fit {j} cannot be tested against fit {i}: {reason}.")


def adjusted_profile_tests(fits: Sequence[Numbered], mixture: bool) -> Tests:
    """Chowdhury's (1998) equations 6.14 and 7.11, and their like for random terms."""
    rows: list[dict[str, Any]] = [{"n_parameters": fits[0][1].n_parameters}]
    notes = [NOT_A_LIKELIHOOD]
    for (i, small), (j, large) in pairwise(fits):
        df = large.n_parameters - small.n_parameters
        require_nested((i, small), (j, large), df, "parameters")
        if not (small.converged and large.converged):
            warn(f"Fit {i} or {j} did not converge, so their test is unsafe.", ConvergenceWarning)
        held, on_boundary = model_based(large._estimate), False
        if profile.can_hold_variances(small._model, large._model):
            lower = profile.adjusted_profile_held(small._model, small._settings, large._model, held)
            notes.append(f"Fit {i} was refitted with the variances of fit {j} held.")
        else:
            if any(fit._model.terms and fit._estimate.dispersion for fit in (small, large)):
                raise ModelError(
                    f"Fits {i} and {j} differ in their variances, which cannot be tested with "
                    "scale=. Leave it out, or give both the same random terms."
                )
            if small._model.terms and small.reml != large.reml:
                raise ModelError(
                    f"Only one of fits {i} and {j} is by REML. Give both the same reml=."
                )
            lower = adjusted_profile(small._estimate)
            on_boundary = mixture and nesting(small, large).n_edges > 0
            mixed = f" and is from an even mixture of chi-squared on {df - 1} and {df} df"
            notes.append(
                f"Fits {i} and {j} each keep their own variances, which do not maximise the "
                f'adjusted profile, so p is rough{mixed * on_boundary}. method="laplace" gives a '
                "likelihood ratio."
            )
        statistic = 2 * (adjusted_profile(held) - lower)
        statistic = statistic if statistic > 1e-6 else 0.0
        pvalue = likelihood_ratio_pvalue(statistic, df, on_boundary=on_boundary)
        test = {"statistic": statistic, "df": df, "p_value": pvalue}
        rows.append({"n_parameters": large.n_parameters, **test})
    return Tests(rows, "Adjusted-profile tests (PQL)", "Adjusted-profile G2", notes)


def quasi_tests(fits: Sequence[tuple[int, Any]]) -> Tests:
    """An analysis of deviance, or tests of the dispersion if all the means are alike."""
    if len(fits[0][1]._values) == len(fits[-1][1]._values):
        return _dispersion_tests(fits)
    rows: list[dict[str, Any]] = [{"df_resid": fits[0][1].df_resid}]
    for (i, small), (j, large) in pairwise(fits):
        require_nested(
            (i, small), (j, large), len(large._values) - len(small._values), "coefficients"
        )
        statistic, df, denominator, name = analysis_of_deviance(small, large, fits[-1][1])
        row = {"df_resid": large.df_resid, "statistic": statistic, "df": df}
        if denominator is None:
            row["p_value"] = likelihood_ratio_pvalue(statistic, df)
        else:
            row["df_denominator"] = denominator
            row["p_value"] = special.fdtrc(df, denominator, max(statistic, 0.0))
        rows.append(row)
    note = f"Every test uses the dispersion of fit {fits[-1][0]}."
    return Tests(rows, "Analysis of deviance", name, [note])


def _dispersion_tests(fits: Sequence[tuple[int, Any]]) -> Tests:
    rows: list[dict[str, Any]] = [{"n_parameters": fits[0][1].n_parameters}]
    for (i, small), (j, large) in pairwise(fits):
        df = large.n_parameters - small.n_parameters
        require_nested((i, small), (j, large), df, "coefficients")
        statistic, name = dispersion_change(small, large)
        test = {"statistic": statistic, "df": df, "p_value": likelihood_ratio_pvalue(statistic, df)}
        rows.append({"n_parameters": large.n_parameters, **test})
    note = (
        f"The statistic is twice the change in the {name}. Its chi-squared law takes the residuals "
        "to be nearly normal, and heavy tails make it reject too often."
    )
    return Tests(rows, "Tests between dispersion models", "Chi-squared", [note])
