"""Nonparametric maximum likelihood: the effects of one factor have a discrete distribution."""

from typing import Any

import numpy as np

from sparseglmm._checks import check_count
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Method, Settings, vanished_auxiliary
from sparseglmm.engine.model import Model
from sparseglmm.engine.problem import Problem
from sparseglmm.errors import DataError, ModelError
from sparseglmm.methods.npml.likelihood import Mixture, posteriors
from sparseglmm.methods.npml.result import MixingDistribution, NpmlEstimate, NpmlResult
from sparseglmm.methods.npml.search import Climb, Search

_MOST_POINTS = 30
#: The rise in log-likelihood that another point must bring, if the count is free and if it is not.
_WORTHWHILE, _DISTINCT = 0.01, 1e-5
#: The share of the complete information below which a direction has none.
_FLAT = 1e-5
_TAKEN_AS_DISCRETE = (
    "The standard errors take the mass points as the true distribution. If the effects are in "
    "fact continuous, they are too small for coefficients that vary only between groups: check "
    'those with method="agq".'
)
_NOT_IDENTIFIED = (
    "Other mass points fit about as well, as happens with very small clusters. The points, their "
    "mean and their variance are then arbitrary. A coefficient with a moderate SE is not."
)


def estimate(model: Model, settings: Settings) -> Estimate:
    """Fit a model with one random term."""
    nodes, n_starts = settings.options["nodes"], check_count("starts", settings.options["starts"])
    if nodes is not None and check_count("nodes", nodes) > _MOST_POINTS:
        raise ModelError(f'method="npml" takes at most {_MOST_POINTS} nodes, not {nodes:,}.')
    _check_term(model)
    search = Search(Problem(model, settings.solver), n_starts, settings.max_iterations)
    best = _add_points(search, nodes)
    count, finite = len(best.mixture.points), ~search.is_infinite(best)
    if not finite.any():
        raise DataError(
            "Every mass point is infinite: within each level the responses can be fitted "
            'perfectly. Use method="agq", whose normal distribution keeps the effects finite.'
        )
    fields, mixing = _report(search, best, finite)
    is_flat = bool(search.axes(best, held=~finite)[1].min(initial=1.0) < _FLAT)
    failure = None
    if not best.converged:
        failure = "no step improved the log-likelihood"
        if best.n_steps == settings.max_iterations:
            failure = f"it reached max_iterations={settings.max_iterations}"
    return NpmlEstimate(
        loglik=best.value,
        description=f"nonparametric maximum likelihood ({count} mass point{'s' * (count != 1)})",
        failure=failure,
        n_iterations=search.n_steps,
        notes=(*_notes(nodes, count), _TAKEN_AS_DISCRETE) + (_NOT_IDENTIFIED,) * is_flat,
        nodes=count,
        effect_distribution="discrete",
        mixing=mixing,
        **fields,
    )


def _check_term(model: Model) -> None:
    if len(model.terms) != 1:
        advice = ' For several, use method="agq" or "laplace".' * bool(model.terms)
        raise ModelError(
            f'method="npml" needs exactly one random term, such as (1 | g) or (x | g).{advice}'
        )
    (term,) = model.terms
    is_free = term.structure.is_free or (term.structure.is_linear and term.structure.dim == 1)
    if not is_free or term.precision is not None or term.level_weights is not None:
        raise ModelError(
            'method="npml" leaves the distribution of the effects free, so ||, fix_variance=, '
            'covariance= and group weights do not apply. Use method="laplace" or "agq".'
        )


def _add_points(search: Search, nodes: int | None) -> Climb:
    """Add points while the likelihood rises, up to `nodes` of them."""
    best = search.single_point()
    for _ in range(2 * _MOST_POINTS):  # a round may find a better fit with no more points
        count, needed = len(best.mixture.points), _DISTINCT if nodes else _WORTHWHILE
        if count == _MOST_POINTS or nodes == 1:
            break
        grown = search.exchange(best) if count == nodes else search.grow(best)
        if grown.value < best.value + needed + best.expansion.noise:
            break
        best = grown
    return best


def _notes(nodes: int | None, count: int) -> tuple[str, ...]:
    if nodes is None and count == _MOST_POINTS:
        return (f"The search stopped at its limit of {_MOST_POINTS} mass points.",)
    if nodes is None:
        return ("The number of mass points was chosen by the likelihood.",)
    if count < nodes:
        return (f"nodes={nodes} was asked for, but no more than {count} raise the likelihood.",)
    return ()


def _report(
    search: Search, best: Climb, finite: Array
) -> tuple[dict[str, Any], MixingDistribution]:
    """The fields of the estimate, with the mean and covariance taken over the finite points."""
    problem, layout = search.problem, search.problem.layout
    scaling = problem.model.terms[0].scaling

    def centred(mixture: Mixture) -> tuple[Mixture, Array]:
        shares = np.exp(mixture.log_masses[finite])
        shares /= shares.sum()
        return search.recentred(mixture, shares @ mixture.points[finite]), shares

    def outputs(step: Array) -> Array:
        mixture, shares = centred(best.mixture.moved(step))
        factor = _lower_factor(np.sqrt(shares)[:, None] * mixture.points[finite])
        theta = np.einsum("kab,ab->k", layout.structures[0].derivatives(np.zeros(0)), factor)
        points = (mixture.points @ scaling.T).ravel()
        return np.concatenate([mixture.fixed, theta, np.exp(mixture.log_masses), points])

    # The delta method, by differences along axes of one complete-data standard error.
    axes, curvatures = search.axes(best, held=~finite)
    slopes = np.array([outputs(1e-4 * axis) - outputs(-1e-4 * axis) for axis in axes.T]) / 2e-4
    covariance = slopes.T @ (slopes / np.maximum(np.abs(curvatures), 1e-10)[:, None])
    bounds = layout.size, layout.size + len(finite)
    x, masses, points = np.split(outputs(np.zeros(len(axes))), bounds)
    _, mass_errors, point_errors = np.split(np.sqrt(np.diag(covariance)), bounds)
    points, point_errors = (flat.reshape(len(finite), -1) for flat in (points, point_errors))
    points[~finite], point_errors[~finite] = np.copysign(np.inf, points[~finite]), np.nan

    etas, *per_level = zip(*problem.map(posteriors, centred(best.mixture)[0], finite))
    memberships, means, spreads = (problem.join_levels(by_part)[0] for by_part in per_level)
    order, covariance = np.argsort(points[:, 0]), covariance[: layout.size, : layout.size]
    fields = {
        "x": x,
        "covariance": covariance,
        "eta": problem.join_rows(etas),
        "effects": (means @ scaling.T,),
        "effect_covariances": (scaling @ spreads @ scaling.T,),
        "unbounded": np.vstack([search.start.unbounded, vanished_auxiliary(layout, covariance)]),
    }
    by_point = (column[order] for column in (masses, mass_errors, points, point_errors))
    return fields, MixingDistribution(*by_point, memberships[:, order])  # type: ignore[call-arg]


def _lower_factor(deviations: Array) -> Array:
    """The Cholesky factor of deviations' deviations, whose rank is below the number of rows."""
    upper = np.asarray(np.linalg.qr(deviations, mode="r"))[: len(deviations) - 1]
    factor = np.zeros((deviations.shape[1],) * 2)
    factor[:, : len(upper)] = upper.T * np.copysign(1.0, np.diag(upper))
    return factor


METHOD = Method(
    "npml",
    estimate,
    options={"nodes": None, "starts": 4},
    result_class=NpmlResult,
    has_mass_points=True,
)
