"""The Gaussian family whose units are subjects, with B the inverse covariance of their errors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.linear.errors import CorrelatedErrors, Correlation, Errors
from sparseglmm.families.base import Derivatives, Observations, Predictors
from sparseglmm.families.support import REAL
from sparseglmm.methods.repeated.structures import ErrorStructure
from sparseglmm.methods.repeated.visits import Visits


class _Derivatives(Derivatives):
    def __init__(self, errors: Errors, residuals: Array) -> None:
        self._errors, self.score = errors, errors.solve(residuals[None])[0]
        self.loglik = -0.5 * (residuals * self.score + errors.logdet / len(residuals))

    def times(self, vectors: Array) -> Array:
        return self._errors.solve(vectors)

    def slope(self, left: Array, right: Array) -> Array:
        return np.zeros(len(self.score))


@dataclass(eq=False, repr=False)
class RepeatedGaussian(CorrelatedErrors):
    """Its observations are `Visits`."""

    structure: ErrorStructure
    #: The columns that hold the times, and that name the subjects.
    time: str | None
    subject: tuple[str, ...]
    ranges: Mapping[str, Array] = field(default_factory=dict)
    variances: Mapping[str, Array] = field(default_factory=dict)

    name = "gaussian"
    links = ("identity",)
    support = REAL
    auxiliary_names = ("dispersion",)
    has_residual_variance = True

    def __post_init__(self) -> None:
        super().__init__()
        within = " | " + ":".join(self.subject) if self.subject else ""
        self.description = f"{self.structure.name}({self.time or 1}{within})"

    @property
    def is_quadratic(self) -> bool:
        return True

    def title(self, *, is_mixed: bool) -> str:
        return f"{super().title(is_mixed=is_mixed)} with correlated errors"

    def correlation(self, obs: Observations, psi: Array) -> tuple[Correlation, Array | None]:
        visits = cast(Visits, obs)
        return self.structure.correlation(visits, psi), visits.order

    def between(self, obs: Observations, psi: Array, rows: Array) -> Array:
        visits = cast(Visits, obs)
        times, subjects = visits.times[rows], visits.sets[rows]
        values = self.structure.between(psi, times[:, :, None], times[:, None])
        values *= subjects[:, :, None] == subjects[:, None]
        return np.where(np.eye(rows.shape[1], dtype=bool), 1.0, values)

    def named_parameters(self, psi: Array) -> dict[str, tuple[float, Array]]:
        return self.structure.named_parameters(psi)

    def contains(self, other: CorrelatedErrors) -> bool:
        inner, outer = cast(RepeatedGaussian, other), self.structure
        has_times = inner.structure.reads is None or inner.time == self.time
        return has_times and inner.structure.name in (outer.name, *outer.special_cases)

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Derivatives:
        return _Derivatives(Errors(self, obs, auxiliary), obs.y - eta)

    def constant(self, obs: Observations) -> Array:
        return np.full(len(obs), -0.5 * math.log(2 * math.pi))

    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        return eta.copy()

    def link_variance(self, eta: Array, auxiliary: Predictors) -> Array:
        return np.exp(auxiliary[0])

    def pearson_residuals(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        return (obs.y - eta) * np.exp(-0.5 * auxiliary[0])

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        return (obs.y - eta) ** 2

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        return eta + Errors(self, obs, auxiliary).correlate(rng.standard_normal((1, len(obs))))[0]
