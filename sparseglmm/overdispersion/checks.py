"""`sg.overdispersion_test`."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from sparseglmm._checks import check_choice, check_flag
from sparseglmm._progress import progress_bar
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.engine.model import Auxiliary, AuxiliaryDesign, Model
from sparseglmm.engine.refit import settled
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.base import Family, Predictors
from sparseglmm.families.extended import ExtendedFamily
from sparseglmm.fitting.request import given, resolve_family
from sparseglmm.inference.linear import likelihood_ratio_pvalue
from sparseglmm.inference.residuals import counted_rows
from sparseglmm.overdispersion.scores import ALTERNATIVES, score_test
from sparseglmm.results.fit import FitResult
from sparseglmm.results.hypothesis import TestResult
from sparseglmm.results.outputs.predictive import observed_and_simulated
from sparseglmm.results.support import refuse_survey, require_likelihood, separated_directions

#: The families that a likelihood-ratio test can set against each nominal one, the default first.
_EXTENSIONS = {
    "binomial": ("beta_binomial", "double_binomial"),
    "poisson": ("negative_binomial", "negative_binomial1", "double_poisson"),
    "truncated_poisson": ("truncated_negative_binomial",),
}


def overdispersion_test(
    result: FitResult,
    method: str | None = None,
    *,
    against: str | None = None,
    df_correction: bool | None = None,
    draws: int | None = None,
    seed: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> TestResult:
    """Test whether counts or proportions vary more than a fitted model allows.

    Parameters
    ----------
    result : FitResult
    method : {"dean", "tarone", "pearson", "deviance", "lr", "simulation"}, optional
        Dean's score tests, Tarone's Z and the two goodness-of-fit tests take a binomial or Poisson
        fit without random terms. "lr" is the likelihood-ratio test between such a family and an
        overdispersed one, given a fit of either, with or without random terms. "simulation"
        compares Pearson's statistic with those of refits to simulated responses. The default is
        "dean" where it applies, and otherwise "simulation".
    against : str, optional
        For "dean": "beta_binomial" or "negative_binomial" (the defaults), "constant" for a constant
        variance ratio, or "normal" for a normal effect in each row. For "lr": a family.
    df_correction : bool, default True
        For "dean": allow for the estimated coefficients and for the statistic's skewness.
    draws : int, default 199
        For "simulation": the number of refits.
    seed : int or numpy.random.Generator, optional
        For "simulation".
    threads, progress : optional
        As in `fit`, for "lr" and "simulation".

    Returns
    -------
    TestResult
        A small `pvalue` is evidence of overdispersion.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> data = sg.datasets.load("orobanche")
    >>> model = sg.fit("germinated ~ seed * extract", data, "binomial", trials="seeds")
    >>> round(sg.overdispersion_test(model, "deviance").statistic, 2)
    33.28
    """
    _check_result(result)
    is_plain = result.family.name in ALTERNATIVES and not result._model.terms
    if method is None:
        method = "dean" if is_plain else "simulation"
    test, accepted = _TESTS[check_choice("method", method, _TESTS)]
    options = given(against=against, df_correction=df_correction, draws=draws, seed=seed)
    options.update(given(threads=threads, progress=progress))
    for name in options:
        if name not in accepted:
            raise ModelError(f"{name}= does not apply to method={method!r}.")
    is_counts = result.family.support.has_categories and method in ("pearson", "deviance")
    if method not in ("lr", "simulation") and (result._model.terms or not (is_plain or is_counts)):
        raise ModelError(
            f"method={method!r} needs a binomial or Poisson fit without random terms. "
            'Use method="simulation" or "lr".'
        )
    with computing(options.pop("threads", None)):
        return test(result, **options)


def _check_result(result: Any) -> None:
    if not isinstance(result, FitResult):
        raise ModelError(f"The test takes a result of sg.fit, not {type(result).__name__}.")
    refuse_survey(result._fitted, "A test of overdispersion")
    if result._settings.method.allows_for_clusters:
        raise ModelError("The tests take a result of sg.fit; sg.gee allows for clusters itself.")
    family, obs = result.family, result._model.observations
    if not (family.support.is_count or family.support.has_trials):
        raise ModelError(
            f"Overdispersion concerns counts and proportions, not the {family.name} family."
        )
    if family.support.has_trials and (obs.trials is None or obs.trials.max() < 2):
        raise DataError(
            "Rows of a single trial cannot show overdispersion. Add up the rows of each cluster, "
            "or compare fits with and without a term such as (1 | cluster) by sg.anova."
        )
    if not result.converged:
        raise ModelError("The fit did not converge, so its residuals cannot be tested.")


def _pearson(model: Model, eta: Array, auxiliary: Predictors, rng: Any = None) -> Array:
    obs = model.observations
    return obs.weighted(model.family.pearson_squares(obs, eta, auxiliary)).sum()


def _pearson_test(fit: FitResult) -> TestResult:
    return _goodness_of_fit(fit, float(_pearson(fit._model, *fit._predictors)), "Pearson X2")


def _deviance_test(fit: FitResult) -> TestResult:
    return _goodness_of_fit(fit, fit.deviance, "Deviance")


def _goodness_of_fit(fit: FitResult, statistic: float, name: str) -> TestResult:
    obs = fit._model.observations
    df = fit.family.degrees_of_freedom(obs) - fit._model.layout.location.stop
    expected = fit.family.fitted(obs, *fit._predictors).T
    if obs.trials is not None:
        expected = obs.trials * (expected if expected.ndim > 1 else [expected, 1 - expected])
    if n_infinite := len(
        separated_directions(fit._fitted)
    ):  # cells that are fitted exactly cannot vary
        df += n_infinite - obs.weighted((expected < 1e-9) & counted_rows(obs)).sum()
    if df < 1:
        raise DataError("The model is saturated, so no degrees of freedom are left for the test.")
    notes = [f"The statistic is {statistic / df:.3g} times its degrees of freedom."]
    if (small := np.mean(expected < 5)) > 0.2:
        notes.append(
            f"{small:.0%} of the expected counts are below 5, so the chi-square distribution may "
            'be far off. method="simulation" does not rely on it.'
        )
    pvalue = special.chdtrc(df, statistic)
    return TestResult(
        statistic, df, pvalue, title="Goodness of fit", statistic_name=name, notes=notes
    )


def _dean_test(
    fit: FitResult, against: str | None = None, df_correction: bool = True
) -> TestResult:
    choices = ALTERNATIVES[fit.family.name]
    against = check_choice("against", choices[0] if against is None else against, choices)
    corrected = check_flag("df_correction", df_correction)
    statistic, pvalue = score_test(fit._model, fit._estimate.eta, against, corrected=corrected)
    title = f"Dean's score test against {against.replace('_', ' ')} overdispersion"
    note = "The p-value allows for the estimated coefficients and for the skewness of Z."
    notes = [note] if corrected else []
    return TestResult(statistic, None, pvalue, title=title, statistic_name="Z", notes=notes)


def _tarone_test(fit: FitResult) -> TestResult:
    if not fit.family.support.has_trials:
        raise ModelError('Tarone\'s test is for proportions. For counts use method="dean".')
    statistic, pvalue = score_test(fit._model, fit._estimate.eta, "beta_binomial", corrected=False)
    return TestResult(statistic, None, pvalue, title="Tarone's test", statistic_name="Z")


def _likelihood_ratio_test(
    fit: FitResult, against: str | None = None, progress: bool | None = None
) -> TestResult:
    require_likelihood(fit._fitted, "The likelihood-ratio test", 'Use method="simulation".')
    family = fit.family.without_extra_zeros
    if isinstance(family, ExtendedFamily):
        if against not in (None, family.name):
            raise ModelError(f"against= does not apply: this fit is itself {family.name}.")
        if fit._model.auxiliary.designs[0].matrix is not None:
            raise ModelError("The test takes a constant dispersion; refit without dispersion=.")
        null, extension = family.nominal, family
    elif family.name in _EXTENSIONS:
        choices = _EXTENSIONS[family.name]
        name = check_choice("against", choices[0] if against is None else against, choices)
        null, extension = family, resolve_family(name, family.link.name)  # type: ignore[assignment]
    else:
        raise ModelError(f'The {family.name} family has no such test. Use method="simulation".')

    other = _with_family(fit._model, extension if family is null else null)
    with progress_bar(progress, "sparseglmm"):
        estimate = settled(fit._settings, fit._estimate).run(other)
    if estimate.failure or estimate.loglik is None:
        raise ModelError(f"The {other.family.name} fit did not converge: {estimate.failure}.")
    gain = 2 * (estimate.loglik - fit.llf) * (1 if family is null else -1)
    statistic = gain if gain > 1e-6 else 0.0
    if not extension.special_cases[null.name]:
        log_phi = (estimate if family is null else fit._estimate).x[fit._model.layout.alpha.start]
        pvalue = special.ndtr(-np.sign(log_phi) * np.sqrt(statistic))
        note = "The p-value is one-sided, for phi above 1."
    else:
        pvalue = likelihood_ratio_pvalue(statistic, 1, on_boundary=True)
        note = "phi = 0 is on the boundary, so the statistic is half zero and half chi-square."
    title = f"Likelihood-ratio test of {null.name} against {extension.name}"
    return TestResult(statistic, 1, pvalue, title=title, statistic_name="Chi-square", notes=[note])


def _with_family(model: Model, family: Family) -> Model:
    """The model with a constant dispersion put in or taken out, and any zero inflation kept."""
    old, size = model.auxiliary, len(family.auxiliary_names)
    designs = [AuxiliaryDesign(None, slice(0, 1))] * size
    start = transform = np.eye(size)
    if "zero_inflation" in model.family.auxiliary_names:
        family, zeros = family.with_formulas(["zero_inflation"]), old.designs[-1]
        span = zeros.parameters
        designs.append(replace(zeros, parameters=slice(size, size + span.stop - span.start)))
        start = block_diag(start, old.start[span, -1:])
        transform = block_diag(transform, old.transform[span, span])
    return replace(model, family=family, auxiliary=Auxiliary(tuple(designs), start, transform))


def _simulation_test(
    fit: FitResult, draws: int = 199, seed: Any = None, progress: bool | None = None
) -> TestResult:
    if not fit.family.is_distribution and fit.family.auxiliary_names:
        raise ModelError(
            "A quasi fit chooses its dispersion to match the residuals, which leaves nothing to "
            "test. Test the binomial or Poisson fit, or draw sg.plots.half_normal."
        )
    observed, simulated = observed_and_simulated(fit._fitted, _pearson, draws, seed, progress)
    pvalue = (1 + np.sum(simulated >= observed * (1 - 1e-9))) / (1 + len(simulated))
    note = (
        f"The statistic is {observed / simulated.mean():.3g} times its mean in {len(simulated):,} "
        f"refits to simulated data. The p-value cannot be below {1 / (1 + len(simulated)):.2g}."
    )
    title = "Simulation test of overdispersion"
    return TestResult(
        float(observed), None, pvalue, title=title, statistic_name="Pearson X2", notes=[note]
    )


#: Each test, and the options that it takes.
_TESTS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "dean": (_dean_test, ("against", "df_correction")),
    "tarone": (_tarone_test, ()),
    "pearson": (_pearson_test, ()),
    "deviance": (_deviance_test, ()),
    "lr": (_likelihood_ratio_test, ("against", "threads", "progress")),
    "simulation": (_simulation_test, ("draws", "seed", "threads", "progress")),
}
