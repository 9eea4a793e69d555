"""What every estimator is given besides the model, and what it returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.layout import Layout


@dataclass(frozen=True)
class Method:
    """Which arguments a method takes. Its module holds one as `METHOD`, beside `estimate`."""

    #: For which mixed models REML exists; it is then the default.
    reml: Literal["none", "gaussian", "all"] = "none"
    #: Its own keyword arguments, with their defaults.
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Settings:
    """The user's choices about estimation, already checked against the method."""

    method: str = "laplace"
    reml: bool = False
    solver: str = "auto"
    max_iterations: int = 200
    #: Arguments that only this method takes, such as `nodes`.
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Estimate:
    """Estimates on the internal scale of `Layout`."""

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
    #: A moment estimate of the dispersion, which is reported in place of the one in x.
    dispersion: float | None = None
    #: Degrees of freedom of t statistics; infinite for z statistics.
    df: float = np.inf
    #: Sentences for the foot of the summary.
    notes: tuple[str, ...] = ()
    #: Outputs that only this method has.
    extras: dict[str, Any] = field(default_factory=dict)


def vanished_auxiliary(layout: Layout, covariance: Array) -> Array:
    """Directions of x in which a dispersion or a zero inflation has run off towards its limit.

    Their predictors are logs or logits, on which scale no real estimate is this uncertain.
    """
    auxiliary = slice(layout.location.stop, layout.alpha.stop)
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance[auxiliary, auxiliary]))
    directions = np.zeros((int((values > 1e4).sum()), layout.size))
    directions[:, auxiliary] = vectors[:, values > 1e4].T
    return directions
