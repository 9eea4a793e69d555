"""Quasi-likelihood: Fisher scoring for the coefficients, in turn with a dispersion equation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparseglmm._progress import advance
from sparseglmm._types import Array
from sparseglmm.engine import glm
from sparseglmm.engine.estimate import Estimate, Method, Settings, vanished_auxiliary
from sparseglmm.engine.model import Auxiliary, Model
from sparseglmm.engine.problem import Problem
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.links import get_link
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.overdispersion.quasi.dispersion import DESCRIPTIONS, Terms, dispersion_equation
from sparseglmm.overdispersion.quasi.family import Quasi

#: A negative phi that takes a variance ratio this low is chasing one row's residual to zero.
_COLLAPSED = 1e-3
_ON_EDGE = "the estimates lie on the edge of the range that the link and the variance allow"
_NO_ROOT = (
    "The responses vary less than the nominal variance implies, and no value of phi that keeps "
    'every variance positive accounts for that. phi is set to 0; variance="constant" can '
    "describe underdispersion."
)


class _Solution(NamedTuple):
    beta: Array
    alpha: Array
    failure: str | None
    n_iterations: int


class _Equations:
    """The estimating equations of one model."""

    def __init__(self, model: Model, settings: Settings, start: Array | None = None) -> None:
        assert isinstance(model.family, Quasi)
        self.model, self.family, self.obs = model, model.family, model.observations
        self.method, self.limit = settings.options["method"], settings.max_iterations
        self.X = model.whitened.take()
        nominal = replace(model, family=self.family.nominal, auxiliary=Auxiliary())
        self.start = glm.maximise_fixed(Problem(nominal), self.limit, start)
        self.pinned = self.start.unbounded.T @ self.start.unbounded
        if len(self.start.unbounded):  # rows that are fitted exactly say nothing about phi
            is_free = self.family.nominal.variance(self.obs, self.eta(self.start.x), ()) > 1e-11
            self.obs = replace(self.obs, weights=self.obs.weighted(is_free.astype(float)))
        self.n_rows = self.family.degrees_of_freedom(self.obs)
        self.df = self.n_rows - self.X.rank + len(self.start.unbounded)
        self.kappa = self.df / max(self.n_rows, 1) if settings.options["df_correction"] else 1.0

    def eta(self, beta: Array) -> Array:
        return self.X.combine(beta) + (0.0 if self.model.offset is None else self.model.offset)

    def phi(self, alpha: Array) -> Array:
        return self.family.phi(self.model.auxiliary.predictors(alpha))

    def ratio(self, eta: Array, phi: Array) -> Array:
        return self.family.ratio(self.obs, self.family.mean(eta), phi)

    def row_scores(self, eta: Array, phi: Array) -> Array:
        """Each row's quasi-score for eta; NaN where a mean or a variance is out of range."""
        nominal, ratio = self.family.nominal.derivatives(self.obs, eta, ()), self.ratio(eta, phi)
        return np.where(np.isfinite(nominal.loglik) & (ratio > 0), nominal.score / ratio, np.nan)

    def inverse_information(self, eta: Array, phi: Array) -> Array:
        weights = self.family.nominal.expected_information(self.obs, eta, ()) / self.ratio(eta, phi)
        return positive_inverse(self.X.gram(self.obs.weighted(weights)) + self.pinned)

    def improve_beta(self, beta: Array, phi: Array) -> tuple[Array, float]:
        """One scoring step, and its squared length in standard errors."""

        def score(value: Array) -> Array:
            return self.X.project(self.obs.weighted(self.row_scores(self.eta(value), phi)))

        gradient = score(beta)
        step = self.inverse_information(self.eta(beta), phi) @ gradient
        return _advance(score, beta, step, gradient), float(step @ gradient)

    def dispersion_terms(self, eta: Array) -> Callable[[Array], Terms]:
        terms = dispersion_equation(self.family, self.obs, eta, self.method, self.kappa)
        return lambda alpha: terms(self.model.auxiliary.predictors(alpha)[0])

    def dispersion_information(self, terms: Terms) -> Array:
        design = self.model.auxiliary.designs[0]
        return design.transposed_times(design.scaled_columns(self.obs.weighted(terms.information)))

    def improve_alpha(self, alpha: Array, eta: Array) -> tuple[Array, float]:
        """One Newton step, and the largest relative change of a variance that it asks for."""
        terms = self.dispersion_terms(eta)

        def score(value: Array) -> Array:
            return self.model.auxiliary.pull_back(self.obs.weighted(terms(value).score)[None])

        gradient = score(alpha)
        step = positive_inverse(self.dispersion_information(terms(alpha))) @ gradient
        if self.family.dispersion_link != "identity":
            step /= max(1.0, np.abs(self.model.auxiliary.designs[0].change(step)).max() / 3)
        change = self.ratio(eta, self.phi(alpha + step)) / self.ratio(eta, self.phi(alpha)) - 1
        return _advance(score, alpha, step, gradient), float(np.abs(change).max())

    def first_alpha(self, eta: Array) -> Array:
        squares = self.obs.weighted(self.family.nominal.pearson_squares(self.obs, eta, ())).sum()
        phi = squares / self.df
        if phi < 1e-12 and self.family.form.is_constant:
            raise DataError("The model fits the response exactly, so it shows no dispersion.")
        if not self.family.form.is_constant:
            phi = max(phi - 1, 0.2) / self.family.excess(self.obs, self.family.mean(eta)).mean()
        if self.family.dispersion_link == "logit":
            phi = min(phi, 0.5)
        return self.model.auxiliary.starting(get_link(self.family.dispersion_link)(np.array([phi])))

    def solve(self, held: Array | None = None) -> _Solution | None:
        """Solve for beta, and for alpha unless phi is `held`. None if a variance collapses."""
        beta, alpha, change = self.start.x, np.zeros(0), 0.0
        if held is None:
            alpha = self.first_alpha(self.eta(beta))
        phi = self.phi(alpha) if held is None else held
        if not (self.ratio(self.eta(beta), phi) > 0).all():
            raise ModelError("This dispersion makes the variance of some rows zero or negative.")
        for iteration in range(1, self.limit + 1):
            if held is None:
                alpha, change = self.improve_alpha(alpha, self.eta(beta))
                phi = self.phi(alpha)
                is_low = self.ratio(self.eta(beta), phi) < _COLLAPSED
                if self.method == "eql_variance":  # it takes the variance at the response too
                    is_low |= 1 + phi * self.family.excess_at_response(self.obs) < _COLLAPSED
                if is_low.any() and not self.family.form.is_constant:
                    return None
            previous = beta
            beta, decrement = self.improve_beta(beta, phi)
            advance()
            if change < 1e-8 and decrement < 1e-12:
                return _Solution(beta, alpha, None, iteration)
            if change < 1e-8 and beta is previous:
                return _Solution(beta, alpha, None if decrement < 1e-6 else _ON_EDGE, iteration)
        return _Solution(beta, alpha, f"it reached max_iterations={self.limit}", self.limit)

    def dispersion_covariance(self, eta: Array, alpha: Array, of_beta: Array) -> Array:
        """The sandwich of both sets of equations, which assumes no third or fourth moment."""
        auxiliary, weighted = self.model.auxiliary, self.obs.weighted
        terms = self.dispersion_terms(eta)(alpha)
        inverse = positive_inverse(self.dispersion_information(terms))
        if self.method == "brooks":
            return inverse
        step = 1e-6 * (1.0 if self.family.link.is_unitless else np.abs(eta))
        up, down = (self.dispersion_terms(eta + sign * step)(alpha).score for sign in (1, -1))
        by_beta = auxiliary.per_row(weighted(np.nan_to_num((up - down) / (2 * step)))[None])
        pull = self.X.combine(self.X.project(by_beta) @ of_beta) * self.row_scores(
            eta, self.phi(alpha)
        )
        influence = auxiliary.per_row(terms.score[None]) + pull
        return inverse @ weighted(influence) @ influence.T @ inverse * (self.n_rows / self.df)


def _advance(score: Callable[[Array], Array], x: Array, step: Array, gradient: Array) -> Array:
    """Halve the step until it stays in range and does not overshoot much."""
    for _ in range(40):
        if step @ score(x + step) >= -0.5 * (step @ gradient):
            return x + step
        step = step / 2
    return x


@dataclass(frozen=True, kw_only=True)
class QuasiEstimate(Estimate):
    """With what the analysis of deviance needs."""

    df_resid: float
    #: Whether the equation for the dispersion had no root, so that it was set to zero.
    is_collapsed: bool


def check_excess(model: Model, method: str | None) -> None:
    """Raise unless f can be computed wherever the method needs it, and gives phi an effect."""
    family, obs = model.family, model.observations
    assert isinstance(family, Quasi)
    call = "f(mu)" if family.support.is_count else "f(p, m)"
    try:
        excess = family.excess(obs, family.start_mean(obs))
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"variance= is called as {call} with arrays, and must give a number per row: {error}"
        ) from error
    if excess.shape != obs.y.shape or not (np.isfinite(excess) & (excess >= 0)).all():
        raise ModelError(f"In the variance, {call} must be finite and at least 0 in every row.")
    if family.held is None and not excess.any():
        raise ModelError(f"In the variance, {call} is 0 in every row, so phi has no effect.")
    if method == "eql_variance" and not np.isfinite(family.excess_at_response(obs)).all():
        raise ModelError(
            f'method="eql_variance" needs {call} to be finite at every response. Use method="eql".'
        )


def estimate(model: Model, settings: Settings, start: Array | None = None) -> QuasiEstimate:
    """Fit a model whose family is `Quasi`, from the coefficients in `start` if there are any."""
    layout = model.layout
    equations = _Equations(model, settings, None if start is None else start[layout.beta])
    family, notes = equations.family, []
    is_held = family.held is not None
    if not is_held and equations.df < 1:
        raise DataError(
            "The model fits every row exactly, so the dispersion cannot be estimated. "
            "Fit fewer terms, or hold it with dispersion=."
        )
    solution = equations.solve(family.phi(()) if is_held else None)
    is_collapsed = solution is None
    if solution is None:
        if model.auxiliary.designs[0].matrix is not None:
            raise DataError(
                "The dispersion formula takes the variance of some rows to zero. Use "
                'dispersion_link="log", which stops at the nominal variance, or a simpler formula.'
            )
        solution = equations.solve(np.zeros(1))
        assert solution is not None
        solution = solution._replace(alpha=np.zeros(1))
        notes.append(_NO_ROOT)
    beta, alpha, failure, n_iterations = solution
    eta, phi = equations.eta(beta), equations.phi(alpha)
    if not family.form.is_constant and (least := equations.ratio(eta, phi).min()) < 0.25:
        notes.append(
            f"The negative phi leaves some rows only {least:.1%} of their nominal variance, so "
            'they dominate the fit. Compare variance="constant".'
        )
    covariance = np.zeros((layout.size, layout.size))
    covariance[layout.beta, layout.beta] = of_beta = equations.inverse_information(eta, phi)
    unbounded = np.pad(equations.start.unbounded, [(0, 0), (0, len(alpha))])
    if not (is_held or is_collapsed):
        of_alpha = equations.dispersion_covariance(eta, alpha, of_beta)
        covariance[layout.alpha, layout.alpha] = of_alpha
        if family.dispersion_link != "identity":
            unbounded = np.vstack([unbounded, vanished_auxiliary(layout, covariance)])
    source = "held" if is_held else f"by {DESCRIPTIONS[equations.method]}"
    correction = ", corrected for degrees of freedom" * bool(settings.options["df_correction"])
    return QuasiEstimate(
        x=np.concatenate([beta, alpha]),
        covariance=covariance,
        loglik=None,
        description=f"quasi-likelihood; dispersion {source}{correction}",
        failure=failure,
        n_iterations=n_iterations,
        eta=eta,
        unbounded=unbounded,
        dispersion=family.held,
        df=math.inf if is_held else equations.df,
        notes=tuple(notes),
        df_resid=equations.df,
        is_collapsed=is_collapsed,
    )


def scaled_deviance_at(model: Model, settings: Settings, phi: Array) -> float:
    """The scaled deviance of a model that is fitted with this dispersion held."""
    equations = _Equations(model, settings)
    solution = equations.solve(phi)
    assert solution is not None
    if solution.failure:
        raise ModelError(f"The refit with the dispersion held failed: {solution.failure}.")
    rows = equations.family.scaled_deviance(equations.obs, equations.eta(solution.beta), phi)
    return float(equations.obs.weighted(rows).sum())


METHOD = Method("quasi", estimate, refit=estimate)
