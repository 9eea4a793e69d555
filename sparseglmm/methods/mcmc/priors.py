"""Priors, and the unbounded coordinates h in which the variance parameters are sampled.

h holds the family's own parameters and then, term by term, log standard deviations and the inverse
hyperbolic tangents of correlations, or else loadings.
Densities are those of h, so they include the Jacobians.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.model import Model, RandomTerm
from sparseglmm.errors import ModelError
from sparseglmm.families.links import Link, get_link
from sparseglmm.families.rows import RowFamily

#: The default priors of coefficients and of standard deviations, in units of the linear predictor.
_COEFFICIENT_SD, _DEVIATION_SCALE = 5.0, 2.5


@dataclass(frozen=True)
class Priors:
    """What the user put in place of the defaults. A distribution has SciPy's `logpdf`."""

    #: The mean and standard deviation of a normal, by the position of the coefficient.
    coefficients: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    #: By the position of the term.
    deviations: Mapping[int, Any] = field(default_factory=dict)
    dispersion: Any = None
    lkj: float | None = None


def predictor_scale(model: Model) -> tuple[float, float]:
    """The mean and the spread of the response on the link scale, less any offset."""
    family, obs = model.family, model.observations
    eta = family.start_eta(obs) - (0.0 if model.offset is None else model.offset)
    weights = obs.weighted(np.ones(len(obs)) if obs.trials is None else obs.trials > 0)
    centre = float(np.average(eta, weights=weights))
    spread = math.sqrt(np.average((eta - centre) ** 2, weights=weights))
    return centre, max(spread, 1.0) if family.link.is_unitless else spread or 1.0


def coefficient_prior(model: Model, priors: Priors) -> tuple[Array, Array]:
    """The mean and precision of the normal prior of the whitened coefficients.

    The default treats all directions alike, so it does not depend on how X is coded. It keeps the
    directions in which the coefficients with priors of their own do not change.
    """
    centre, spread = predictor_scale(model)
    mean = centre * model.family.has_intercept * model.whitening.means @ model.whitening.transform
    precision = np.eye(len(mean)) / (_COEFFICIENT_SD * spread) ** 2
    if not priors.coefficients:
        return mean, precision
    rows = model.coefficient_map[list(priors.coefficients), model.layout.beta]
    means, deviations = np.array(list(priors.coefficients.values())).T
    basis, triangle = np.linalg.qr(rows.T)
    mean = mean + basis @ np.linalg.solve(triangle.T, means - rows @ mean)
    scaled = rows / deviations[:, None]
    return mean, precision - precision @ basis @ basis.T + scaled.T @ scaled


def _half_t(log_ratio: Array) -> float:
    """The log-density of the log of a half-t variable with 3 degrees of freedom and scale 1."""
    return float(np.sum(log_ratio - 2 * np.logaddexp(0.0, 2 * log_ratio - math.log(3))))


def _of_logarithm(distribution: Any, logarithm: Array) -> float:
    return float(np.sum(distribution.logpdf(np.exp(logarithm)) + logarithm))


class _TermCoordinates:
    """Standard deviations, then correlations between effects, then the one between levels."""

    def __init__(self, term: RandomTerm, spread: float, prior: Any, lkj: float) -> None:
        self._term, self._prior, structure = term, prior, term.structure
        if term.precision is not None:
            spread /= math.sqrt(term.precision.typical_variance)
        # Each correlation c has a density proportional to (1 - c^2) ** shape in h.
        shapes, self.n_deviations = structure.correlation_shapes(lkj), structure.n_deviations
        self._n_within = len(shapes)
        n_between = 0 if term.precision is None else term.precision.n_parameters
        self._shapes = np.array(shapes + [1.0] * n_between)
        scales = _DEVIATION_SCALE * spread * np.linalg.norm(term.scaling, axis=1)
        self._log_scales = np.log(scales[: self.n_deviations])
        self.size = self.n_deviations + len(self._shapes)

    def log_prior(self, h: Array) -> float:
        logs, rest = h[: self.n_deviations], h[self.n_deviations :]
        value = -2 * float(self._shapes @ np.logaddexp(rest, -rest)) if len(rest) else 0.0
        if self._prior is None:
            return value + _half_t(logs - self._log_scales)
        return value + _of_logarithm(self._prior, logs)

    def parameters(self, h: Array) -> tuple[Array, Array]:
        """theta and rho."""
        term, deviations = self._term, np.exp(h[: self.n_deviations])
        correlations = np.tanh(h[self.n_deviations :])
        within, between = correlations[: self._n_within], correlations[self._n_within :]
        rho = np.zeros(0) if term.precision is None else term.precision.from_coordinates(between)
        return term.structure.from_coordinates(deviations, within, term.scaling), rho

    def coordinates(self, theta: Array, rho: Array) -> Array:
        """The inverse of `parameters`, kept off the boundary."""
        structure = self._term.structure
        root = self._term.scaling @ structure.factor(theta)
        correlations = structure.correlations(theta, self._term.scaling)
        if self._term.precision is not None:
            correlations += self._term.precision.correlations(rho)
        logs = np.log(np.linalg.norm(root, axis=1)[: self.n_deviations])
        logs = np.clip(logs, self._log_scales - 12, self._log_scales + 3)
        return np.concatenate([logs, np.arctanh(np.clip(correlations, -0.9999, 0.9999))])

    def average(self, draws: Array) -> tuple[Array, Array]:
        """theta and rho at the mean of the variances, covariances and structured correlations."""
        logs = 0.5 * np.log(np.exp(2 * draws[:, : self.n_deviations]).mean(axis=0))
        rest = np.arctanh(np.tanh(draws[:, self.n_deviations :]).mean(axis=0))
        theta, rho = self.parameters(np.concatenate([logs, rest]))
        exact = self._term.structure.mean_parameters(lambda: (self.parameters(h)[0] for h in draws))
        return theta if exact is None else exact, rho

    def typical(self) -> Array:
        """A point that the prior allows."""
        logs = self._log_scales - 1 if self._prior is None else np.log(self._prior.median())
        return np.append(np.broadcast_to(logs, self.n_deviations), np.zeros(len(self._shapes)))


class _Loadings:
    """The loadings of the standardised effects, in units that give those the usual prior scale.

    Before their rotation is fixed they are jointly t with 3 degrees of freedom, so the prior does
    not depend on the order of the effects.
    """

    n_deviations = 0

    def __init__(self, term: RandomTerm, spread: float) -> None:
        self._structure, self.size = term.structure, term.structure.n_parameters
        self._unit = _DEVIATION_SCALE * spread / math.sqrt(term.structure.rank)

    def log_prior(self, h: Array) -> float:
        count = self._structure.dim * self._structure.rank
        return self._structure.log_volume(h) - 0.5 * (3 + count) * math.log1p(h @ h / 3)

    def parameters(self, h: Array) -> tuple[Array, Array]:
        return self._unit * h, np.zeros(0)

    def coordinates(self, theta: Array, rho: Array) -> Array:
        return theta / self._unit

    def average(self, draws: Array) -> tuple[Array, Array]:
        theta = self._structure.mean_parameters(lambda: self._unit * draws)
        assert theta is not None
        return theta, np.zeros(0)

    def typical(self) -> Array:
        return self._structure.start(np.full(self._structure.dim, 0.3))


class _AuxiliaryCoordinates:
    """alpha itself: dispersions, shapes, extra zeros and thresholds.

    One number in a bounded range is uniform there, a positive one has a half-t root, and all others
    are normal.
    """

    def __init__(self, model: Model, prior: Any) -> None:
        family, self._prior = model.family, prior
        #: alpha if nothing explained the response.
        self.centre = _without_predictors(model) if model.auxiliary.size else np.zeros(0)
        #: The position of a constant dispersion.
        self.dispersion: int | None = None
        #: By position, the links of those that are reported on their own scale.
        self._links: dict[int, Link] = {}
        self._is_normal, self._is_logit = (
            np.ones(len(self.centre), bool),
            np.zeros(len(self.centre), bool),
        )
        for name, design in zip(family.auxiliary_names, model.auxiliary.designs):
            if not design.is_single or family.auxiliary_is_location:
                continue
            k = design.parameters.start
            self._is_normal[k], self._is_logit[k] = False, True
            if name == "dispersion":
                self.dispersion, self._links[k] = k, get_link(family.dispersion_link)
                self._is_logit[k] = prior is None and family.dispersion_link == "logit"
            elif name in family.shape_links:
                self._links[k] = family.shape_links[name]

    def log_prior(self, alpha: Array) -> float:
        if not len(alpha):
            return 0.0
        gaps, logits = (alpha - self.centre)[self._is_normal], alpha[self._is_logit] / 2
        value = -0.5 * float(gaps @ gaps) / _COEFFICIENT_SD**2
        value -= 2 * float(np.logaddexp(logits, -logits).sum())
        if (k := self.dispersion) is None or self._is_logit[k]:
            return value
        if self._prior is None:
            return value + _half_t(0.5 * (alpha[k] - self.centre[k]) - math.log(_DEVIATION_SCALE))
        link, h = self._links[k], alpha[k : k + 1]
        return value + float(
            (self._prior.logpdf(link.inverse(h)) + np.log(link.inverse_slope(h)))[0]
        )

    def average(self, draws: Array) -> Array:
        mean = draws.mean(axis=0)
        for k, link in self._links.items():
            mean[k] = link(link.inverse(draws[:, k]).mean(keepdims=True))[0]
        return mean

    def allowed(self, alpha: Array) -> Array:
        """alpha, with a dispersion that the user's prior allows."""
        if self._prior is None or self.dispersion is None or self.log_prior(alpha) > -np.inf:
            return alpha
        alpha = alpha.copy()
        alpha[self.dispersion] = self._links[self.dispersion](np.array([self._prior.median()]))[0]
        if not np.isfinite(alpha[self.dispersion]):
            raise ModelError('priors["dispersion"] must lie between 0 and 1 for this family.')
        return alpha


def _without_predictors(model: Model) -> Array:
    family, obs = model.family, model.observations
    level = 0.0 if model.offset is None else model.offset.mean()
    if isinstance(family, RowFamily):
        level = family.link(np.array([np.average(family.start_mean(obs), weights=obs.weights)]))[0]
    return model.auxiliary.starting(family.start_auxiliary(obs, np.full(len(obs), level)))


def _check_applies(priors: Priors, model: Model, *, has_dispersion: bool) -> None:
    structures = [term.structure for term in model.terms]
    if priors.dispersion is not None and not has_dispersion:
        raise ModelError('priors["dispersion"] needs a family with one constant dispersion.')
    if any(not structures[position].n_parameters for position in priors.deviations):
        raise ModelError(
            'priors["sd"] covers a factor whose variance is fixed. Name the other factors, as in '
            '{"sd": {"herd": ...}}.'
        )
    if any(structures[position].has_loadings for position in priors.deviations):
        raise ModelError(
            'priors["sd"] covers a factor of reduced rank, whose prior is on its loadings. Name '
            'the other factors, as in {"sd": {"herd": ...}}.'
        )
    if priors.lkj and not any(s.is_free and s.dim > 1 for s in structures):
        raise ModelError('priors["lkj"] needs a term with correlated effects, such as (x | g).')


class Coordinates:
    """The map between h and the parameter vector x, and the prior of h."""

    def __init__(self, model: Model, priors: Priors) -> None:
        self._layout, self._n_alpha = model.layout, model.auxiliary.size
        self.auxiliary = _AuxiliaryCoordinates(model, priors.dispersion)
        _check_applies(priors, model, has_dispersion=self.auxiliary.dispersion is not None)
        spread = predictor_scale(model)[1]
        self._terms, self.size = [], self._n_alpha
        for position, term in enumerate(model.terms):
            prior = priors.deviations.get(position), priors.lkj or 1.0
            coordinates = (
                _Loadings(term, spread)
                if term.structure.has_loadings
                else _TermCoordinates(term, spread, *prior)
            )
            self._terms.append((coordinates, slice(self.size, self.size + coordinates.size)))
            self.size += coordinates.size
        #: Which entries of h are log standard deviations.
        self.is_deviation = np.zeros(self.size, dtype=bool)
        for coordinates, where in self._terms:
            self.is_deviation[where][: coordinates.n_deviations] = True

    def log_prior(self, h: Array) -> float:
        """The log-density of h, up to a constant."""
        value = sum(term.log_prior(h[where]) for term, where in self._terms)
        return value + self.auxiliary.log_prior(h[: self._n_alpha])

    def parameters(self, h: Array) -> Array:
        """x, with zero for beta."""
        pieces = [term.parameters(h[where]) for term, where in self._terms]
        return self._joined(h[: self._n_alpha], pieces)

    def average(self, draws: Array) -> Array:
        """As `parameters`, for the posterior mean."""
        mean = self.auxiliary.average(draws[:, : self._n_alpha])
        return self._joined(mean, [term.average(draws[:, where]) for term, where in self._terms])

    def _joined(self, alpha: Array, pieces: list[tuple[Array, Array]]) -> Array:
        x, layout = np.zeros(self._layout.size), self._layout
        x[layout.alpha] = alpha
        for k, (theta, rho) in enumerate(pieces):
            x[layout.theta[k]], x[layout.rho[k]] = theta, rho
        return x

    def coordinates(self, x: Array) -> Array:
        """h near x, where the prior has mass."""
        layout = self._layout
        pieces = [self.auxiliary.allowed(x[layout.alpha])]
        for k, (term, _) in enumerate(self._terms):
            h = term.coordinates(x[layout.theta[k]], x[layout.rho[k]])
            pieces.append(h if math.isfinite(term.log_prior(h)) else term.typical())
        return np.concatenate(pieces)
