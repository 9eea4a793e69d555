"""`sg.quasi`."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from sparseglmm._checks import check_choice, check_count, check_flag
from sparseglmm._progress import progress_bar
from sparseglmm._threads import computing
from sparseglmm.design.context import with_context
from sparseglmm.engine.estimate import Settings
from sparseglmm.engine.model import Model
from sparseglmm.errors import BoundaryWarning, ModelError, warn
from sparseglmm.families.base import Family
from sparseglmm.families.multinomial import Multinomial
from sparseglmm.families.rows import RowFamily
from sparseglmm.fitting.build import read_model
from sparseglmm.fitting.finish import warn_about
from sparseglmm.fitting.request import Request, given, resolve_family
from sparseglmm.overdispersion.quasi import multinomial
from sparseglmm.overdispersion.quasi.dispersion import DESCRIPTIONS, LIKELIHOODS
from sparseglmm.overdispersion.quasi.equations import METHOD, check_excess, estimate
from sparseglmm.overdispersion.quasi.family import Quasi, VarianceForm
from sparseglmm.overdispersion.quasi.result import QuasiResult
from sparseglmm.results.labels import Labels

#: The exponents of each family's named variances.
_VARIANCES: dict[str, dict[str, tuple[float, ...]]] = {
    "binomial": {"constant": (), "beta_binomial": (1, 0), "logistic_normal": (1, 1)},
    "poisson": {"constant": (), "negative_binomial": (1,)},
}


def quasi(
    formula: str,
    data: Any,
    family: str | Family,
    *,
    variance: str | Callable[..., Any] = "constant",
    exponents: float | Sequence[float] | None = None,
    method: str | None = None,
    df_correction: bool | None = None,
    dispersion: str | float | None = None,
    dispersion_link: str | None = None,
    link: str | None = None,
    reference: Any = None,
    trials: Any = None,
    offset: Any = None,
    freq_weights: Any = None,
    context: Mapping[str, Any] | None = None,
    max_iterations: int = 200,
    threads: int | None = None,
    progress: bool | None = None,
) -> QuasiResult | multinomial.QuasiMultinomialResult:
    """Fit proportions or counts from a model of their mean and variance alone.

    Parameters
    ----------
    formula, data
        As in `fit`, without random terms.
    family : {"binomial", "poisson", "multinomial"}
        It gives the nominal variance V: ``m p (1 - p)`` for m trials, ``mu``, or the multinomial
        covariance of the counts in ``cbind(...)``.
    variance : str or callable
        "constant" is ``phi V``. The others are ``V (1 + phi f)``, where phi may be negative and
        f is ``m - 1`` for "beta_binomial", ``(m - 1) p (1 - p)`` for "logistic_normal", ``mu``
        for "negative_binomial", and ``(m - 1)^a (p (1 - p))^b`` or ``mu^a`` for "general".
        A function of arrays, ``f(p, m)`` or ``f(mu)``, gives f itself. The multinomial takes
        "constant", or Morel and Koehler's "diagonal" or "unstructured" matrix of scales.
    exponents : (float, float) or float, optional
        (a, b) or a, for ``variance="general"``.
    method : {"moment", "eql", "eql_variance", "pl", "brooks"}, default "moment"
        How phi is estimated: by matching Pearson's statistic, by extended quasi-likelihood, by
        pseudo-likelihood, or from the beta-binomial or negative binomial likelihood. With the
        constant variance, "moment" gives the Pearson scale and "eql" the deviance scale.
        "eql_variance" puts ``1 + phi f`` into the deviance, where "eql" divides by it.
    df_correction : bool, default True
        Allow for the estimated coefficients. It does not apply to "brooks".
    dispersion : float or str, optional
        A value at which phi is held, or a one-sided formula for it, such as ``"~ group"``.
    dispersion_link : {"log", "identity"}, optional
        For a dispersion formula. The default is log for "constant" and identity for the others.
    link, reference, trials, offset, freq_weights, context, max_iterations, threads, progress
        As in `fit`.

    Returns
    -------
    QuasiResult
        A `FitResult` without a likelihood, with `dispersion_se` and `scaled_deviance`.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> data = sg.datasets.load("orobanche")
    >>> model = sg.quasi("germinated ~ seed * extract", data, "binomial", trials="seeds")
    >>> round(model.dispersion, 3)
    1.862
    """
    nominal = resolve_family(family, link, reference=reference).for_empirical_variance()
    formula, limit = (
        with_context(formula, context, data),
        check_count("max_iterations", max_iterations),
    )
    row_args = given(trials=trials, offset=offset, freq_weights=freq_weights)
    if isinstance(nominal, Multinomial):
        for name in given(
            exponents=exponents,
            method=method,
            df_correction=df_correction,
            dispersion_link=dispersion_link,
        ):
            raise ModelError(f"{name}= does not apply to the multinomial family.")
        settings = _multinomial_settings(variance, dispersion, limit)
        request = Request(
            multinomial.QuasiMultinomial(reference=nominal.reference), row_args=row_args
        )
        with computing(threads), progress_bar(progress, "sparseglmm"):
            model, labels = _read(formula, data, request)
            scaled = multinomial.QuasiMultinomialResult(
                model, labels, settings, multinomial.estimate(model, settings)
            )
            warn_about(scaled)
        return scaled
    if nominal.name not in _VARIANCES or not isinstance(nominal, RowFamily):
        raise ModelError(
            f'sg.quasi takes family="binomial", "poisson" or "multinomial", not {nominal.name}; '
            "variance= says how the variance departs from theirs."
        )
    form, held = _variance_form(nominal.name, variance, exponents), _held(dispersion)
    options = _options(form, method, df_correction, is_held=held is not None)
    formula_of_phi = dispersion if isinstance(dispersion, str) else None
    scale = _dispersion_link(form, options["method"], dispersion_link, formula_of_phi)
    request = Request(
        family=Quasi(nominal, form, scale, held),
        row_args=row_args,
        side_formulas=given(dispersion=with_context(formula_of_phi, context, data)),
    )
    settings = Settings(METHOD, max_iterations=limit, options=options)
    with computing(threads), progress_bar(progress, "sparseglmm"):
        model, labels = _read(formula, data, request)
        check_excess(model, options["method"])
        found = estimate(model, settings)
        result = QuasiResult(model, labels, settings, found)
        warn_about(result)
    if found.is_collapsed:
        warn(found.notes[0], BoundaryWarning)
    return result


def _multinomial_settings(variance: Any, dispersion: Any, limit: int) -> Settings:
    check_choice("For the multinomial family, variance", variance, multinomial.VARIANCES)
    is_positive = _is_number(dispersion) and dispersion > 0
    if dispersion is not None and not (is_positive and variance == "constant"):
        raise ModelError(
            "For the multinomial family, dispersion= takes only a positive number, at which it "
            'holds the scale of variance="constant".'
        )
    options = {"variance": variance, "held": _held(dispersion)}
    return Settings(multinomial.METHOD, max_iterations=limit, options=options)


def _variance_form(family: str, variance: Any, exponents: Any) -> VarianceForm:
    if exponents is not None and not (isinstance(variance, str) and variance == "general"):
        raise ModelError('exponents= applies only to variance="general".')
    if callable(variance):
        return VarianceForm("function", function=variance)
    known = _VARIANCES[family]
    if check_choice(f"For the {family} family, variance", variance, [*known, "general"]) in known:
        return VarianceForm(variance, known[variance])
    values = tuple(exponents) if isinstance(exponents, Sequence | np.ndarray) else (exponents,)
    count, example = (2, "(1, 0.5)") if family == "binomial" else (1, "0.5")
    if len(values) != count or not all(map(_is_number, values)):
        raise ModelError(
            f'variance="general" needs {count} exponent{"s" * (count > 1)} for the {family} '
            f"family, such as exponents={example}, not {exponents!r}."
        )
    return VarianceForm(variance, tuple(map(float, values)))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


def _held(dispersion: Any) -> float | None:
    if dispersion is None or isinstance(dispersion, str):
        return None
    if not _is_number(dispersion):
        raise ModelError(
            'dispersion must be one number to hold, or a formula such as "~ group". To test terms '
            "at a dispersion that differs by row, give both fits to sg.anova."
        )
    return float(dispersion)


def _options(
    form: VarianceForm, method: str | None, df_correction: bool | None, *, is_held: bool
) -> dict[str, Any]:
    if is_held:
        for name in given(method=method, df_correction=df_correction):
            raise ModelError(f"{name}= does not apply when dispersion= holds phi at a value.")
        return {"method": None, "df_correction": False}
    method = check_choice("method", "moment" if method is None else method, DESCRIPTIONS)
    corrects = method != "brooks"
    if df_correction is not None:
        corrects = check_flag("df_correction", df_correction)
    if method == "brooks" and corrects:
        raise ModelError('df_correction=True does not apply to method="brooks".')
    if method == "brooks" and form.name not in LIKELIHOODS:
        raise ModelError(
            'method="brooks" needs a distribution: variance="beta_binomial" or "negative_binomial".'
        )
    return {"method": method, "df_correction": corrects}


def _dispersion_link(form: VarianceForm, method: str, link: str | None, formula: str | None) -> str:
    if link is not None and (formula is None or method == "brooks"):
        raise ModelError(
            'dispersion_link= applies only to a dispersion formula, and not to method="brooks".'
        )
    if method == "brooks":
        return LIKELIHOODS[form.name].dispersion_link
    if link is not None:
        return check_choice("dispersion_link", link, ("log", "identity"))
    return "log" if form.is_constant and formula is not None else "identity"


def _read(formula: str, data: Any, request: Request) -> tuple[Model, Labels]:
    model, labels = read_model(formula, data, request)
    if model.terms:
        raise ModelError(
            "sg.quasi takes no random terms. Use sg.fit with the beta_binomial or "
            'negative_binomial family, or with method="pql" and scale="estimate".'
        )
    return model, labels
