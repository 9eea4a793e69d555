"""What every estimator is given besides the model, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.layout import Layout
from sparseglmm.engine.model import Model

CovarianceKind = Literal["model", "robust", "survey"]


@dataclass(frozen=True, eq=False)
class Method:
    """All that the rest of the package knows of a way to estimate a model.

    An optional function that is None means that the method cannot serve what needs it.
    """

    #: What `FitResult.method` reports.
    name: str
    estimate: Callable[[Model, "Settings"], "Estimate"]
    #: For which mixed models REML exists; it is then the default.
    reml: Literal["none", "gaussian", "all"] = "none"
    #: Its own keyword arguments, with their defaults.
    options: dict[str, Any] = field(default_factory=dict)
    #: `estimate` for a model that is reached only through its parts, as on Dask's workers.
    estimate_problem: Callable[..., "Estimate"] | None = None
    #: The likelihood, from (problem, start, settings), for profiles and warm refits.
    make_objective: Callable[..., Any] | None = None
    #: Where its search begins, from (problem, settings), if the fit without random terms is no
    #: plain one. `make_objective` then serves that model too.
    find_start: Callable[..., Any] | None = None
    #: The gradient as `RowScores`, from (part, x, settings), for sandwiches.
    row_scores: Callable[..., Any] | None = None
    #: `estimate` from given parameters, where a plain search of an objective will not do.
    refit: Callable[[Model, "Settings", Array | None], "Estimate"] | None = None
    #: Which likelihood a mixed fit has, from (family, settings); None from it if the exact one.
    approximation: Callable[..., str | None] | None = None
    #: From (labels, settings), the settings with positions in place of the user's names.
    resolve_names: Callable[..., "Settings"] | None = None
    #: A subclass of `FitResult`, if the method has outputs of its own.
    result_class: type | None = None

    #: Whether it maximises a weighted likelihood, and whether whole groups can have weights.
    takes_survey: bool = False
    weights_groups: bool = False
    #: The method that stands in for this one where groups have weights.
    for_weighted_groups: "Method | None" = None
    #: Whether a mixed fit's coefficients solve the score equations given the random effects.
    has_conditional_scores: bool = False
    #: Whether the method itself allows for clusters, with no model of their joint distribution.
    allows_for_clusters: bool = False
    #: Whether it draws from a posterior, and so has no estimating equations.
    is_bayesian: bool = False
    #: Whether the effects lie on points, whose number is part of the model.
    has_mass_points: bool = False
    #: What goes wrong, unknown to the method, for categorical responses in small clusters.
    small_cluster_fault: str = ""

    def __repr__(self) -> str:
        return f"Method({self.name!r})"


@dataclass(frozen=True)
class Settings:
    """The user's choices about estimation, already checked against the method."""

    method: Method
    reml: bool = False
    solver: str = "auto"
    max_iterations: int = 200
    #: Arguments that only this method takes, such as `nodes`.
    options: dict[str, Any] = field(default_factory=dict)

    def run(self, model: Model) -> "Estimate":
        """Fit a model with these settings."""
        return self.method.estimate(model, self)

    def of(self, estimate: "Estimate") -> "Settings":
        """The settings behind an estimate that these gave, which may have chosen another method."""
        return estimate.chosen or self


@dataclass(frozen=True)
class Ridge:
    """Variance parameters that can change together and leave the likelihood as it is."""

    #: For each term, which entries of its G change, and whether its levels' correlation does.
    entries: tuple[Array, ...]
    level_correlations: tuple[bool, ...]
    #: Whether the residual variance changes, or the scale behind a categorical response.
    residual: bool
    latent_error: bool
    #: Whether it is flat only because the fixed effects absorb the change.
    fixed_effects: bool


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Estimates on the internal scale of `Layout`. A method with more to say has a subclass."""

    x: Array
    covariance: Array
    #: With all constants; None for a method that has no likelihood.
    loglik: float | None
    #: How the summary names the method, such as "maximum likelihood (Laplace)".
    description: str
    #: Why the fit did not converge; None if it did.
    failure: str | None
    n_iterations: int
    #: The linear predictor with the random effects at their modes, (N,).
    eta: Array
    solver: str | None = None
    #: For each term on the user's scale: conditional modes (levels, D), covariances (levels, D, D).
    effects: tuple[Array, ...] = ()
    effect_covariances: tuple[Array, ...] = ()
    #: Directions of x, as rows, in which the likelihood rises for ever (separation).
    unbounded: Array = field(default_factory=lambda: np.zeros((0, 0)))
    #: The variances that the design cannot identify.
    ridges: tuple[Ridge, ...] = ()
    #: A moment estimate of the dispersion, which is reported in place of the one in x.
    dispersion: float | None = None
    #: Its standard error, where the method has one.
    dispersion_error: float = np.nan
    #: Degrees of freedom of t statistics; infinite for z statistics.
    df: float = np.inf
    #: Sentences for the foot of the summary.
    notes: tuple[str, ...] = ()
    #: Where `covariance` comes from.
    covariance_kind: CovarianceKind = "model"
    #: The estimate as its method returned it, if the covariance has been replaced since.
    model_based: "Estimate | None" = None
    #: The distribution of the random effects, if it is not normal.
    effect_distribution: str | None = None
    #: The number of quadrature nodes or mass points, which the method may have chosen.
    nodes: int | tuple[int, ...] | None = None
    #: Whether the coefficients of a mixed model describe the mean over all groups.
    is_marginal: bool = False
    #: The weighted number of trials, where the rows are not at hand to count them.
    n_responses: float | None = None
    #: The settings of the method that made this estimate, if another method chose it.
    chosen: Settings | None = None


def vanished_auxiliary(layout: Layout, covariance: Array) -> Array:
    """Directions of x in which a dispersion or a zero inflation has run off towards its limit.

    Their predictors are logs or logits, on which scale no real estimate is this uncertain.
    """
    auxiliary = slice(layout.location.stop, layout.alpha.stop)
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance[auxiliary, auxiliary]))
    directions = np.zeros((int((values > 1e4).sum()), layout.size))
    directions[:, auxiliary] = vectors[:, values > 1e4].T
    return directions
