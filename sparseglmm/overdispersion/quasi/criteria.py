"""The functions that the dispersion equations maximise, and their profile over an exponent."""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Settings
from sparseglmm.engine.model import Model
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.binomial import trials_of
from sparseglmm.overdispersion.quasi.equations import QuasiEstimate, check_excess, estimate
from sparseglmm.overdispersion.quasi.family import Quasi

#: The methods that maximise something, and what.
CRITERIA = {
    "eql": "extended quasi-likelihood",
    "eql_variance": "extended quasi-likelihood",
    "pl": "pseudo-likelihood",
}


def require_criterion(model: Model, settings: Settings, what: str) -> str:
    """The method of a fit, which must be one of `CRITERIA`."""
    method = settings.options["method"]
    if method == "moment" and model.family.form.is_constant:  # type: ignore[attr-defined]
        return "pl"  # their equations are then the same
    if method not in CRITERIA:
        raise ModelError(f'{what} needs a dispersion estimated by method="eql" or "pl".')
    return str(method)


def criterion(model: Model, found: QuasiEstimate, method: str, *, corrected: bool) -> float:
    """Minus half the sum of d / c + kappa log(2 pi c V), as `dispersion` describes them."""
    family, obs, eta = model.family, model.observations, found.eta
    assert isinstance(family, Quasi)
    phi = family.phi(model.auxiliary.predictors(found.x[model.layout.alpha]))
    trials, mean = np.ones(len(obs)) * trials_of(obs), family.mean(eta)
    ratio, fitted = family.ratio(obs, mean, phi), family.nominal.variance(obs, eta, ())
    is_used = (trials > 0) & (fitted > (1e-11 if len(found.unbounded) else 0.0))
    if method == "pl":
        squares = family.nominal.pearson_squares(obs, eta, ()) / ratio
        variance = trials * mean * (1 if family.support.is_count else 1 - mean)
    else:
        squares = family.nominal.unit_deviance(obs, eta, ()) / ratio
        # Where V(y) is zero, Nelder and Pregibon's (1987) amendment of Stirling's formula.
        y, rest = obs.y, trials - obs.y
        variance = np.where(y > 0, y, 1 / 6)
        if not family.support.is_count:
            at_edge = (trials + 1 / 6) / (6 * trials + 2)
            variance = np.where(y * rest > 0, y * rest / trials, at_edge)
    if method == "eql_variance" and family.form.depends_on_mean:
        squares = family.scaled_deviance(obs, eta, phi)
        ratio = 1 + phi * family.excess_at_response(obs)
    kappa = found.df_resid / obs.weighted(is_used.astype(float)).sum() if corrected else 1.0
    rows = squares + kappa * np.log(2 * np.pi * ratio * variance)
    return -0.5 * float(obs.weighted(np.where(is_used, rows, 0.0)).sum())


def exponent_profile(
    model: Model, settings: Settings, values: Array, position: int
) -> dict[float, tuple[float, float]]:
    """The dispersion and the criterion at each value, and at the best one between them."""
    family, method = model.family, require_criterion(model, settings, "A profile of the exponent")
    assert isinstance(family, Quasi)

    def at(value: float) -> tuple[float, float]:
        exponents = list(family.form.exponents)
        exponents[position] = value
        form = replace(family.form, name="general", exponents=tuple(exponents))
        other = replace(model, family=Quasi(family.nominal, form, family.dispersion_link, None))
        assert isinstance(other.family, Quasi)
        try:
            check_excess(other, method)
            found = estimate(other, settings)
        except (DataError, ModelError):
            return math.nan, math.nan
        if found.failure or found.is_collapsed:
            return math.nan, math.nan
        phi = other.family.phi(other.auxiliary.predictors(found.x[other.layout.alpha]))
        height = criterion(other, found, method, corrected=settings.options["df_correction"])
        return float(phi.mean()), height

    profile = {float(value): at(value) for value in values}
    heights = np.nan_to_num([height for _, height in profile.values()], nan=-np.inf, neginf=-np.inf)
    top = int(np.argmax(heights))
    if len(values) > 1 and np.isfinite(heights[top]):
        best = optimize.minimize_scalar(
            lambda value: -np.nan_to_num(at(value)[1], nan=-1e300),
            bounds=(values[max(top - 1, 0)], values[min(top + 1, len(values) - 1)]),
            options={"xatol": 1e-3},
        )
        if -best.fun > heights[top] + 1e-8:
            profile[float(best.x)] = at(best.x)
    return dict(sorted(profile.items()))
