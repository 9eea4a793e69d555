"""The `priors` argument, from the user's names to positions in the model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from sparseglmm._checks import check_choice
from sparseglmm.engine.estimate import Settings
from sparseglmm.errors import ModelError
from sparseglmm.methods.mcmc.priors import Priors
from sparseglmm.results.labels import Labels

_KEYS = ("coefficients", "sd", "dispersion", "lkj")


def with_positions(labels: Labels, settings: Settings) -> Settings:
    """The settings with the priors as the sampler, which has no labels, takes them."""
    priors = read_priors(settings.options["priors"], labels)
    return replace(settings, options={**settings.options, "priors": priors})


def read_priors(given: Any, labels: Labels) -> Priors:
    """Check the argument against the names of the model."""
    if given is None:
        return Priors()
    if not isinstance(given, Mapping):
        raise ModelError('priors must be a dict, such as {"sd": scipy.stats.halfnorm(scale=1)}.')
    for key in given:
        check_choice("A key of priors", key, _KEYS)
    lkj = given.get("lkj")
    if lkj is not None and (not isinstance(lkj, Real) or not 0 < float(lkj) < math.inf):
        raise ModelError(f'priors["lkj"] must be a positive number, not {lkj!r}.')
    coefficients = _by_position(given, "coefficients", labels.fixed.kept_names)
    deviations = _by_position(given, "sd", [term.group for term in labels.terms])
    dispersion = given.get("dispersion")
    return Priors(
        coefficients={k: _normal(prior) for k, prior in coefficients.items()},
        deviations={k: _positive(prior, "sd") for k, prior in deviations.items()},
        dispersion=None if dispersion is None else _positive(dispersion, "dispersion"),
        lkj=None if lkj is None else float(lkj),
    )


def _by_position(given: Mapping[str, Any], key: str, names: Sequence[str]) -> dict[int, Any]:
    """One distribution for all names, or a dict for some of them."""
    if (value := given.get(key)) is None:
        return {}
    if not names:
        raise ModelError(f"priors[{key!r}] does not apply: the model has no such parameter.")
    if not isinstance(value, Mapping):
        return dict.fromkeys(range(len(names)), value)
    for name in value:
        check_choice(f"A key of priors[{key!r}]", name, dict.fromkeys(names))
    return {k: value[name] for k, name in enumerate(names) if name in value}


def _normal(distribution: Any) -> tuple[float, float]:
    if getattr(getattr(distribution, "dist", None), "name", None) == "norm":
        mean, deviation = distribution.mean(), distribution.std()
        if isinstance(mean, Real) and math.isfinite(mean + deviation):
            return float(mean), float(deviation)
    raise ModelError("The prior of a coefficient must be a normal, such as scipy.stats.norm(0, 1).")


def _positive(distribution: Any, key: str) -> Any:
    if hasattr(getattr(distribution, "dist", None), "logpdf"):
        lowest = distribution.support()[0]
        if isinstance(lowest, Real) and float(lowest) >= 0:
            return distribution
    raise ModelError(
        f"priors[{key!r}] takes continuous distributions of positive numbers, such as "
        "scipy.stats.halfnorm(scale=1)."
    )
