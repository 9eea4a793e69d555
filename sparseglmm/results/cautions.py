"""Why some estimates of a fit should not be taken at face value, in the user's terms."""

import math
from collections.abc import Sequence

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Ridge
from sparseglmm.engine.linear.errors import CorrelatedErrors
from sparseglmm.results import effects
from sparseglmm.results.fitted import Fitted

#: In standard deviations of the latent error: a predictor that leaves no doubt about a response,
#: an error of the predictor that leaves its probability open, and an incredible random effect.
_CERTAIN, _OPEN, _INCREDIBLE = 2.0, 2.5, 10.0
#: With fewer levels, a 5% z test of a group-level coefficient rejects about 7% or more.
_ENOUGH_LEVELS = 25


def listed(names: Sequence[str], most: int = 12) -> str:
    """The first names, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" * (len(names) > most))


def few_clusters(count: int, sizes: Array, enough: int) -> str | None:
    """Words for the clusters, if they are too few, or act as too few since some are large."""
    return f"{count} clusters" if count < enough else unequal_clusters(sizes, enough, count)


def unequal_clusters(sizes: Array, enough: int, count: int | None = None) -> str | None:
    """Words for the clusters, if they act as too few since some are large."""
    count = count or len(sizes)
    effective = sizes.sum() ** 2 / np.sum(np.square(sizes, dtype=float)) if sizes.any() else count
    if effective < min(enough, 0.75 * count):
        return f"{count:,} clusters so unequal in size that they count as about {effective:.0f}"
    return None


def few_level_notes(fit: Fitted) -> list[str]:
    """For normal-theory tests that take the variance of a few independent effects as known."""
    if fit.estimate.covariance_kind != "model" or fit.settings.method.is_bayesian:
        return []
    return _few_groups(fit) + _long_ranges(fit)


def _long_ranges(fit: Fitted) -> list[str]:
    remedy = "satterthwaite() of the REML fit" if fit.family.is_quadratic else 'method="mcmc"'
    terms = zip(fit.labels.terms, fit.model.terms, fit.model.layout.rho)
    return [
        f"The range of {labels.group} is long for the area, so limits are too narrow for the "
        f"intercept and for predictors that vary smoothly over it. Use {remedy}."
        for position, (labels, term, rho) in enumerate(terms)
        if term.precision is not None
        and term.precision.is_far_reaching(fit.estimate.x[rho])
        and effects.term_covariance(fit, position)[0].any()
    ]


def _few_groups(fit: Fitted) -> list[str]:
    few = {
        labels.group: len(labels.levels)
        for labels, term in zip(fit.labels.terms, fit.model.terms)
        if term.structure.n_parameters and len(labels.levels) < _ENOUGH_LEVELS
    }
    if not few:
        return []
    if fit.family.is_quadratic:
        remedy = "kenward_roger() or satterthwaite() corrects the tests."
    elif fit.family.support.has_risk_sets:
        remedy = "Treat a close result with caution."
    else:
        remedy = 'Where such a result is close, check it with robust_se or method="mcmc".'
    shown = ", ".join(f"{name}: {count}" for name, count in few.items())
    return [
        f"With few levels ({shown}), limits are too narrow and p-values too small for the "
        f"variance and for any coefficient that varies mainly between groups. {remedy}"
    ]


def unidentified_notes(fit: Fitted) -> list[str]:
    """For each set of variances that the data cannot tell apart, their names and what to do.

    Then the same for the family's own parameters.
    """
    auxiliary = fit.model.auxiliary.predictors(fit.x[fit.model.layout.alpha])
    return [_describe(fit, ridge) for ridge in fit.estimate.ridges] + fit.family.cautions(auxiliary)


def _describe(fit: Fitted, ridge: Ridge) -> str:
    names, terms, is_correlated = [], [], isinstance(fit.family, CorrelatedErrors)
    for position, labels in enumerate(fit.labels.terms):
        of_term = effects.effect_names(fit, [position])
        entries = ridge.entries[position]
        found = [f"var({name})" for name, flat in zip(of_term, entries.diagonal()) if flat]
        found += [f"cov({of_term[a]}, {of_term[b]})" for a, b in np.argwhere(np.triu(entries, 1))]
        found += ["the correlation between levels"] * ridge.level_correlations[position]
        if found:
            names.append(f"{listed(found, 6)} of {labels.group}")
            terms.append(position)
    names += [f"the residual {'co' * is_correlated}variance"] * ridge.residual
    names += ["the scale of the latent response"] * ridge.latent_error
    subject = " and ".join(filter(None, ["; ".join(names[:-1]), names[-1]]))

    if ridge.fixed_effects and ridge.residual:
        return (
            f"Not identified: {subject}. The fixed effects leave too little variation to tell "
            "them apart, so the values given are arbitrary, as are the standard errors of the "
            "coefficients. Use fewer fixed or random effects."
        )
    if ridge.fixed_effects:
        return (
            f"Not identified: {subject}. The fixed effects already account for what these random "
            "effects could show, so the values given are arbitrary, as are the standard errors of "
            "the coefficients that they overlap. Make the factor either fixed or random."
        )
    if ridge.latent_error:
        return (
            f"Not identified: {subject}. There are as many random effects as single categorical "
            "responses, so only the shape of the link separates them, and the size of the "
            "coefficients is arbitrary too. Use fewer random effects for each group."
        )
    if is_correlated and ridge.residual:
        advice = "Simplify residual= or dispersion=, or remove the random effects that they repeat."
    elif not terms:
        advice = "Simplify the dispersion formula."
    elif ridge.residual:
        advice = (
            "The groups have too few rows for this many parameters: remove a random slope, use a "
            "simpler covariance, or read the residual and the random effects only as a sum."
        )
    elif len(terms) > 1:
        advice = "These terms describe the same variation: remove one of them."
    else:
        advice = (
            "Remove a random effect that does not vary within the groups or repeats another, or "
            "use a simpler covariance."
        )
    return (
        f"Not identified: {subject}. Other values fit the data equally well, so those given are "
        f"one choice of many and have no standard errors. The coefficients are valid. {advice}"
    )


def near_separation_note(fit: Fitted) -> str | None:
    """A warning where finite estimates fit nearly every categorical response with certainty."""
    family, layout, method = fit.family, fit.model.layout, fit.settings.method
    estimate = fit.estimate.model_based or fit.estimate
    if not (family.support.is_categorical and family.link.is_unitless and len(estimate.eta)):
        return None
    if method.is_bayesian or method.has_mass_points or estimate.unbounded[:, layout.beta].any():
        return None
    unit = 1.0 if family.link.name == "probit" else math.pi / math.sqrt(3)
    for name, log_scale in zip(family.auxiliary_names, fit.predictors[1]):
        if name in family.relative_auxiliary:
            unit *= np.exp(log_scale.mean())
    variances = np.nan_to_num(np.diag(estimate.covariance)[layout.beta])
    is_open = variances.sum() > (_OPEN * unit) ** 2 * max(1.0, len(variances) / 4)
    errors, factors = np.sqrt(np.diag(estimate.covariance)), layout.unpack(estimate.x).factors
    huge = [
        labels.group
        for labels, term, factor, theta in zip(
            fit.labels.terms, fit.model.terms, factors, layout.theta
        )
        if term.structure.n_parameters
        and term.precision is None
        and _is_incredible(np.linalg.norm(factor) / unit, errors[theta].max() / unit)
    ]
    if not (is_open or huge) or _typical_predictor(fit) < _CERTAIN * unit:
        return None
    variance = f" and the variance of {listed(list(dict.fromkeys(huge)))}" if huge else ""
    return (
        "Near separation: the model fits most responses with near certainty, so the size of the "
        f"coefficients{variance} rests on a few rows, and Wald tests and intervals are unreliable. "
        'Use likelihood-ratio tests, a simpler model, or priors with method="mcmc".'
    )


def _is_incredible(deviation: float, error: float) -> bool:
    """Half the size is enough for a standard deviation that the data hardly bound."""
    return bool(deviation > _INCREDIBLE * (0.5 if 3 * error > deviation else 1.0))


def _typical_predictor(fit: Fitted) -> float:
    """The median size of the linear predictor, of which only differences count in a matched set."""
    eta, sets = fit.estimate.eta, fit.model.observations.sets
    if sets is not None:
        eta = eta - (np.bincount(sets, eta) / np.maximum(np.bincount(sets), 1))[sets]
    return float(np.median(np.abs(eta)))
