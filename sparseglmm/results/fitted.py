"""The record of a fit from which all its outputs are computed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.model import Model
from sparseglmm.engine.refit import reported_parameters
from sparseglmm.families.base import Family
from sparseglmm.inference.linear import Linear
from sparseglmm.results.labels import Labels


class Sample(Protocol):
    """The design of a survey, for statistics that are sums over the fitted rows."""

    def reduce(self, values: Array) -> Array:
        """What `covariance` needs of (k, n) weighted values. It is linear in them."""

    def covariance(self, slopes: Array, reduced: Array) -> Array:
        """The covariance of `slopes @ x` plus the totals of those values."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model, its names, how it was estimated and what came of that."""

    model: Model
    labels: Labels
    settings: Settings
    estimate: Estimate
    #: The coefficients as linear functions of x, with the reference of their joint tests.
    linear: Callable[[], Linear]
    #: The degrees of freedom of functions of x, from their derivatives.
    df_of_each: Callable[[Array], Array | float]
    #: None unless the rows were drawn by a known design.
    sample: Sample | None = None

    @property
    def family(self) -> Family:
        """The model's family."""
        return self.model.family

    @property
    def method(self) -> str:
        """The name of the method, for messages."""
        return self.settings.method.name

    @property
    def formula(self) -> str | None:
        """None for a fit from arrays."""
        return None if self.labels.design is None else self.labels.design.formula

    @cached_property
    def x(self) -> Array:
        """The parameter vector, with the reported dispersion in it."""
        return reported_parameters(self.model, self.estimate)

    @property
    def predictors(self) -> tuple[Array, list[Array]]:
        """eta given the random effects, and the auxiliary predictors, of the fitted rows."""
        return self.estimate.eta, self.model.auxiliary.predictors(self.x[self.model.layout.alpha])
