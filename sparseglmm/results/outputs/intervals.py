"""Wald, profile and bootstrap intervals for any parameter of a fit."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from difflib import get_close_matches
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sparseglmm._checks import check_alpha, check_count
from sparseglmm._progress import progress_bar
from sparseglmm._types import Array
from sparseglmm.engine.refit import (
    Refit,
    Refitter,
    map_refits,
    replicate,
    reported_parameters,
)
from sparseglmm.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    ModelError,
    SeparationWarning,
    SparseGLMMError,
    warn,
)
from sparseglmm.families.links import get_link
from sparseglmm.inference.delta import delta_variances, is_unbounded
from sparseglmm.inference.profile import Profiler, Side
from sparseglmm.inference.quantities import (
    Coefficient,
    Deviation,
    EffectCorrelation,
    NamedCorrelation,
    NamedRange,
    Quantity,
)
from sparseglmm.inference.wald import critical_values
from sparseglmm.results import parameters as fitted_parameters
from sparseglmm.results import residual
from sparseglmm.results.coefficients import listed
from sparseglmm.results.effects import effect_names
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.simulation import Simulator
from sparseglmm.results.support import require_likelihood, require_model_based, separated_directions

Quantities = dict[str, Quantity]


def select(fit: Fitted, parameters: str | Sequence[str]) -> Quantities:
    """The quantities that a `parameters` argument names."""
    coefficients = dict(
        zip(
            fitted_parameters.coefficient_names(fit.model, fit.labels),
            map(Coefficient, fit.model.coefficient_map),
        )
    )
    variances = variance_quantities(fit)
    extra = {name: quantity for name, quantity in _extra_parameters(fit) if name not in variances}
    everything = {**coefficients, **extra, **variances}
    groups: dict[str, Any] = {
        "coefficients": coefficients,
        "variances": variances,
        "all": everything,
    }
    if isinstance(parameters, str) and parameters in groups:
        if not groups[parameters] and parameters != "coefficients":
            raise ModelError("This fit has no variance or dispersion with a standard error.")
        return dict(groups[parameters])
    names = listed(parameters)
    if not names:
        raise ModelError("parameters= names no parameter.")
    for name in names:
        if not isinstance(name, str) or name not in everything:
            close = get_close_matches(str(name), [*everything, *groups], n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {list(everything)[-20:]}."
            raise ModelError(f"The fit has no parameter {name!r}. {hint}")
    return {name: everything[name] for name in names}


def variance_quantities(fit: Fitted) -> Quantities:
    """The estimated variances and correlations, and a constant dispersion."""
    dispersion = [pair for pair in _extra_parameters(fit) if pair[0] == _dispersion_name(fit)]
    of_errors = residual.quantities(fit, variances=True) | residual.quantities(fit, variances=False)
    return dict([*_variances(fit), *of_errors.items(), *dispersion])


def _dispersion_name(fit: Fitted) -> str:
    return (
        "dispersion (phi)"
        if "dispersion" in fitted_parameters.coefficient_names(fit.model, fit.labels)
        else "dispersion"
    )


def _extra_parameters(fit: Fitted) -> Iterator[tuple[str, Quantity]]:
    shown, model = fitted_parameters.submodels(fit), fit.model
    constant = [
        name
        for name, design in zip(fit.family.auxiliary_names, model.auxiliary.designs)
        if design.is_single
    ]
    for (key, name), row in zip(fitted_parameters.auxiliary_entries(fit), model.auxiliary_map):
        if key == "dispersion" and key in shown and key in constant:
            yield _dispersion_name(fit), Coefficient(row, get_link(fit.family.dispersion_link))
        elif key in fit.family.shape_links:
            yield name, Coefficient(row, fit.family.shape_links[key])
        elif key in shown:
            yield f"{key}: {name}", Coefficient(row)


def _variances(fit: Fitted) -> Iterator[tuple[str, Quantity]]:
    model, layout = fit.model, fit.model.layout
    for position, (labels, term) in enumerate(zip(fit.labels.terms, model.terms)):
        names = effect_names(fit, [position]) if term.structure.n_parameters else []
        for a, name in enumerate(names):
            yield f"{labels.group}: var({name})", Deviation(model, position, a)
        if term.structure.is_free:
            for a, b in combinations(range(len(names)), 2):
                name = f"{labels.group}: corr({names[a]}, {names[b]})"
                yield name, EffectCorrelation(model, position, a, b)
        owners = (term.structure, layout.theta[position]), (term.precision, layout.rho[position])
        for owner, span in owners:
            if owner is not None:
                for name in owner.named_parameters(fit.x[span]):
                    deviation = Deviation(model, position, 0)
                    named = NamedCorrelation(owner.named_parameters, name, span, deviation)
                    limits = term.precision and term.precision.range_limits
                    yield f"{labels.group}: {name}", NamedRange(named, limits) if limits else named


def estimates(fit: Fitted, quantities: Quantities) -> pd.DataFrame:
    """Each quantity on the user's scale, with its standard error."""
    rows = []
    for quantity in quantities.values():
        value, error = _value_and_error(fit, quantity)
        ends = quantity.reported(value + 1e-4 * error * np.array([-1.0, 1.0]))
        rows.append((float(quantity.reported(np.array(value))), (ends[1] - ends[0]) / 2e-4))
    return pd.DataFrame(rows, list(quantities), ["estimate", "std_error"])


def _value_and_error(fit: Fitted, quantity: Quantity) -> tuple[float, float]:
    """g, and its standard error, which is NaN on a boundary."""
    value, slope = quantity(fit.x)
    if is_unbounded(slope, fit.estimate.unbounded):
        return math.copysign(math.inf, value), math.nan
    error = math.sqrt(delta_variances(slope, fit.estimate.covariance))
    is_inside = quantity.edges[0] < value < quantity.edges[1] and error > 0
    return value, error if is_inside else math.nan


def limits_frame(names: Sequence[str], limits: Any) -> pd.DataFrame:
    """Pairs of limits, as `conf_int` returns them."""
    return pd.DataFrame(np.reshape(limits, (-1, 2)), list(names), ["lower", "upper"])


def wald_limits(
    fit: Fitted, quantities: Quantities, alpha: float, known: pd.DataFrame
) -> pd.DataFrame:
    """Symmetric limits on the log or Fisher scale, beside the `known` ones of coefficients."""
    limits, undefined = [], []
    for name, quantity in quantities.items():
        if name in known.index:
            limits.append(known.loc[name].to_numpy())
            continue
        value, error = _value_and_error(fit, quantity)
        margin = float(critical_values(alpha, np.min(fit.estimate.df))) * error
        limits.append(quantity.reported(quantity.wald_limits(value, margin)))
        if np.isnan(limits[-1]).any():
            undefined.append(name)
    if undefined:
        warn(
            f"No Wald interval exists for {', '.join(undefined)}: the estimate lies on the edge "
            'of its range or has no standard error. Try method="profile".',
            BoundaryWarning,
        )
    return limits_frame(list(quantities), limits)


def _profiles(
    fit: Fitted, quantities: Quantities, alpha: float, trace: bool, progress: bool | None
) -> tuple[Array, dict[str, list[Side]]]:
    """The maximum-likelihood parameters, and both sides of each quantity's profile."""
    what, advice = "A profile", "Use Wald intervals."
    require_model_based(fit, what)
    require_likelihood(fit, what, advice)
    if fit.model.terms and fit.settings.method.make_objective is None:
        raise ModelError(f"The likelihood of method={fit.method!r} cannot be profiled. {advice}")
    if fit.estimate.failure is not None:
        raise ModelError("A profile starts from a maximum, and this fit did not converge.")
    level, settings, estimate = -float(special.ndtri(alpha / 2)), fit.settings, fit.estimate
    with progress_bar(progress, "profile"):
        if settings.reml:  # the restricted likelihood has no coefficients in it
            settings = replace(settings, reml=False)
            estimate = settings.run(fit.model)
        profiler = Profiler(fit.model, settings, estimate)
        jobs = [(quantity, sign) for quantity in quantities.values() for sign in (-1, 1)]
        found = map_refits(lambda job: profiler.side(*job, level, trace=trace), jobs, fit.model)
    sides = {name: found[2 * k : 2 * k + 2] for k, name in enumerate(quantities)}
    if (excess := max((side.excess for side in found), default=0.0)) > 1e-3:
        warn(
            f"The profile found a log-likelihood {excess:.3g} above the fit's, which is "
            "therefore only a local maximum.",
            ConvergenceWarning,
        )
    if failed := [
        name for name, both_sides in sides.items() if np.isnan([s.limit for s in both_sides]).any()
    ]:
        warn(
            f"The profile of {', '.join(failed)} could not be followed to a limit.",
            ConvergenceWarning,
        )
    return estimate.x, sides


def profile_limits(
    fit: Fitted, quantities: Quantities, alpha: float, progress: bool | None
) -> pd.DataFrame:
    """Where twice the fall in log-likelihood reaches the quantile of chi-squared."""
    sides = _profiles(fit, quantities, alpha, False, progress)[1]
    limits = [q.reported(np.array([s.limit for s in sides[n]])) for n, q in quantities.items()]
    return limits_frame(list(quantities), limits)


def profile(
    fit: Fitted, quantities: Quantities, alpha: float, progress: bool | None
) -> pd.DataFrame:
    """See `FitResult.profile`."""
    if not quantities:
        raise ModelError("This fit has no coefficient to profile.")
    x, sides = _profiles(fit, quantities, alpha, True, progress)
    frames = []
    for name, quantity in quantities.items():
        below, above = sides[name]
        values = np.concatenate([below.values, [quantity(x)[0]], above.values])
        roots = np.concatenate([-below.roots, [0.0], above.roots])
        columns = {"parameter": name, "value": quantity.reported(values), "signed_root": roots}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def bootstrap(
    fit: Fitted, quantities: Quantities, draws: int, seed: Any, progress: bool | None
) -> pd.DataFrame:
    """See `FitResult.bootstrap`."""
    check_count("draws", draws)
    require_model_based(fit, "The parametric bootstrap")
    simulator = Simulator(fit)
    refitter = Refitter(simulator.model, fit.settings, fit.estimate)

    def one(rng: np.random.Generator) -> list[float] | None:
        obs = simulator.draw(rng)
        try:
            refit = refitter.parameters(obs)
        except SparseGLMMError:
            return None
        x = reported_parameters(fit.model, refit)
        return (
            None if refit.failure else [_value(target, x, refit) for target in quantities.values()]
        )

    with progress_bar(progress, "bootstrap", draws):
        outputs = replicate(one, draws, seed, simulator.model)
    kept = {k: values for k, values in enumerate(outputs) if values is not None}
    if not kept:
        raise ModelError(f"None of the {draws:,} bootstrap refits converged.")
    if len(kept) < draws:
        warn(
            f"{draws - len(kept):,} of {draws:,} bootstrap refits did not converge, and were "
            "left out.",
            ConvergenceWarning,
        )
    columns = zip(quantities.items(), np.array(list(kept.values())).T)
    reported = {name: quantity.reported(values) for (name, quantity), values in columns}
    return pd.DataFrame(reported, index=pd.Index(list(kept), name="draw"))


def _value(quantity: Quantity, x: Array, refit: Refit) -> float:
    value, slope = quantity(x)
    return math.copysign(math.inf, value) if is_unbounded(slope, refit.unbounded) else value


def check_draws(draws: int, alpha: float) -> None:
    """Raise unless so many draws have quantiles at alpha / 2 and 1 - alpha / 2."""
    least = math.ceil(2 / check_alpha(alpha) - 1 - 1e-9)
    if check_count("draws", draws) < least:
        raise ModelError(f"Limits at alpha={alpha:g} need at least {least:,} draws, not {draws:,}.")


def _percentiles(values: Array, levels: list[float]) -> Array:
    """The (n + 1) p-th smallest values, which are infinite if either neighbour is."""
    largest = 1e300
    found = np.quantile(np.clip(values, -largest, largest), levels, method="weibull")
    return np.where(np.abs(found) > 1e-10 * largest, np.copysign(np.inf, found), found)


def bootstrap_limits(
    fit: Fitted,
    quantities: Quantities,
    alpha: float,
    draws: int,
    seed: Any,
    progress: bool | None,
) -> pd.DataFrame:
    """Percentile limits; none for an infinite estimate, whose draws are all separated too."""
    check_draws(draws, alpha)
    table = bootstrap(fit, quantities, draws, seed, progress)
    limits = np.full((len(quantities), 2), np.nan)
    for row, (name, quantity) in zip(limits, quantities.items()):
        values = table[name].dropna()
        if len(values) and not is_unbounded(quantity(fit.x)[1], separated_directions(fit)):
            row[:] = _percentiles(values.to_numpy(), [alpha / 2, 1 - alpha / 2])
    if undefined := [name for name, row in zip(quantities, limits) if np.isnan(row).any()]:
        warn(
            f'No bootstrap interval exists for {", ".join(undefined)}. Try method="profile".',
            SeparationWarning if len(separated_directions(fit)) else BoundaryWarning,
        )
    return limits_frame(list(quantities), limits)
