"""`sg.fit`."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from sparseglmm._progress import progress_bar
from sparseglmm._threads import computing
from sparseglmm.design.context import with_context
from sparseglmm.design.frames import is_dask_frame
from sparseglmm.families.base import Family
from sparseglmm.fitting.finish import fit_formula
from sparseglmm.fitting.request import Request, given, resolve_family
from sparseglmm.fitting.row_variances import dispersion_formula
from sparseglmm.results.fit import FitResult


def fit(
    formula: str,
    data: Any,
    family: str | Family = "gaussian",
    *,
    link: str | None = None,
    method: str | None = None,
    reml: bool | None = None,
    nodes: int | None = None,
    trials: Any = None,
    offset: Any = None,
    freq_weights: Any = None,
    precision_weights: Any = None,
    known_variance: Any = None,
    survey: Any = None,
    dispersion: str | None = None,
    zero_inflation: str | None = None,
    nominal: str | None = None,
    reference: Any = None,
    ties: str | None = None,
    thresholds: str | None = None,
    covariance: Mapping[str, Any] | None = None,
    fix_variance: Mapping[str, Any] | None = None,
    residual: str | None = None,
    context: Mapping[str, Any] | None = None,
    solver: str = "auto",
    max_iterations: int = 200,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> FitResult:
    """Fit a generalized linear mixed model, or a plain one if there is no random term.

    An argument that does not apply to the chosen model is an error.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + (1 + x | school/class)"``. It is evaluated as Python code, so it must
        not come from an untrusted source.
    data : pandas, polars or Dask DataFrame, Arrow table, or dict of arrays
        Never changed. Rows with a missing value in anything that the model uses are left out.
        A Dask frame is fitted where its partitions are, by auto, laplace, ep or quadrature.
    family : str or object from `sparseglmm.families`
        gaussian, binomial, poisson, gamma, exponential, inverse_gaussian, ordinal, multinomial,
        conditional_logit, negative_binomial, negative_binomial1, beta_binomial, double_binomial,
        double_poisson, beta, tweedie, truncated_poisson, truncated_negative_binomial or cox.
    link : str, optional
        logit, probit, cloglog, loglog, cauchit, log, identity, inverse or sqrt, as the family
        allows. The default is identity for gaussian, logit for categories and proportions, and log
        for the others.
    method : str, optional
        auto, laplace, ep, agq, ghq, pql, mql, gar, hglm, npml or mcmc. auto takes the cheapest of
        laplace, ep (expectation propagation) and agq that is accurate for the data. The default is
        laplace, but agq with group weights and pql for cox.
    reml : bool, optional
        The default is True for Gaussian mixed models, with `residual`, and for pql, mql, gar and
        hglm.
    nodes : int, optional
        Quadrature points per dimension (agq, ghq) or mass points (npml).
    trials, offset, freq_weights : str or array_like, optional
        Binomial totals, a known part of the linear predictor, and counts of identical rows.
    precision_weights : str or array_like, optional
        Each row's dispersion is the common one divided by its weight, as for a mean of that many
        measurements. These are the ``weights`` of R's lm and lmer.
    known_variance : str or array_like, optional
        The known sampling variance of each Gaussian row, as in a meta-analysis or the
        Fay-Herriot model. No residual variance is then estimated.
    survey : Survey, optional
        Sampling weights and design.
    dispersion, zero_inflation, nominal : str, optional
        One-sided formulas, such as ``"~ group"``, for the dispersion, for the logit of an extra
        zero, and for ordinal effects that differ by threshold. In an ordinal model `dispersion` is
        the log scale. With `zero_inflation`, a family that has no zeros becomes a hurdle model.
    reference : optional
        The baseline category of a multinomial response; by default the first.
    thresholds : {"flexible", "equidistant"}, optional
        For the ordinal family: free thresholds, or ones with a common spacing.
    ties : {"efron", "breslow"}, optional
        For the cox family.
    covariance : dict, optional
        For a grouping factor, a `Relationship` or `neighbours` between its levels, or a named
        structure.
    fix_variance : dict, optional
        For a grouping factor, its variance, variances or covariance matrix, held fixed.
    residual : str, optional
        The correlation of Gaussian errors within subjects, such as ``"ar1(visit | subject)"``. The
        structures are ar1, cs (compound symmetry), toeplitz, exponential (continuous time) and us
        (unstructured, with a variance for each visit). `dispersion` gives unequal variances.
    context : dict, optional
        Functions and constants of your own that the formulas may use, by name. The fit keeps
        those that it needs for prediction.
    solver : {"auto", "cholmod", "superlu", "block", "krylov"}
        How the mixed-model equations are solved.
    max_iterations : int
        The limit on steps of the outer search.
    threads : int, optional
        The most cores to use; by default all.
    progress : bool, optional
        By default a progress bar appears after two seconds.
    **options
        Arguments of one method, such as ``scale`` for pql or ``draws`` for mcmc.

    Returns
    -------
    FitResult

    Examples
    --------
    >>> import sparseglmm as sg
    >>> data = sg.datasets.load("clinics")
    >>> model = sg.fit("cured ~ treated + (1 | clinic)", data, "binomial", trials="patients")
    >>> round(float(model.params["treated"]), 2)
    0.74
    """
    resolved = resolve_family(family, link, reference=reference, ties=ties, thresholds=thresholds)
    formula = with_context(formula, context, data)
    row_args = given(trials=trials, offset=offset, freq_weights=freq_weights)
    row_args |= given(precision_weights=precision_weights, known_variance=known_variance)
    dispersion = dispersion_formula(resolved, dispersion, row_args)
    sides = given(dispersion=dispersion, zero_inflation=zero_inflation, nominal=nominal)
    resolved = resolved.with_formulas(sides)
    request = Request(
        family=resolved if survey is None else resolved.for_empirical_variance(),
        method=method if survey is None else _surveys().default_method(survey, method, resolved),
        reml=reml,
        solver=solver,
        max_iterations=max_iterations,
        row_args=row_args,
        side_formulas={name: with_context(text, context, data) for name, text in sides.items()},
        covariance=covariance,
        fix_variance=fix_variance,
        options={**given(nodes=nodes), **options},
    )
    with computing(threads), progress_bar(progress, "sparseglmm"):
        if residual is not None:
            repeated = import_module("sparseglmm.fitting.residual")
            return repeated.fit_residual(formula, data, request, residual, survey)
        if is_dask_frame(data):
            distributed = import_module("sparseglmm.distributed.checks")
            distributed.refuse_threads(threads)
            return distributed.fit_distributed(formula, data, request, survey)
        if survey is not None:
            return _surveys().fit_survey(formula, data, request, survey)
        return fit_formula(formula, data, request)


def _surveys() -> Any:
    return import_module("sparseglmm.survey.fit")
