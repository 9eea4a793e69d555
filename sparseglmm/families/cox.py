"""Cox's partial likelihood. Its units are the strata, so B is an operator over risk sets."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sparseglmm._checks import check_choice
from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Derivatives, Family, Observations, Predictors
from sparseglmm.families.sums.cox_risk import RiskSets, RiskSums
from sparseglmm.families.support import SURVIVAL


@dataclass(frozen=True)
class Lifetimes(Observations):
    """Rows of (time, event) or (time, event, start) in the strata `sets`."""

    @cached_property
    def risk_sets(self) -> RiskSets:
        """The order and the ties of the rows."""
        return RiskSets(self.sets, *self.y.T)


class Cox(Family):
    """Proportional hazards with a free baseline in each stratum.

    The response is ``Surv(time, event)``, or ``Surv(start, stop, event)`` for rows that are at risk
    after `start` and up to `stop`.

    Parameters
    ----------
    link : {"log"}
    ties : {"efron", "breslow"}
        The approximation for events at the same time.
    """

    name = "cox"
    links = ("log",)
    support = SURVIVAL
    has_intercept = False
    ratio_name = "Hazard ratios"
    #: Whether a weight counts identical rows, each of which is an event of its own in a tie.
    weights_are_copies = True

    def __init__(self, link: str | None = None, *, ties: str = "efron") -> None:
        super().__init__(link)
        self.ties = check_choice("ties", ties, ("efron", "breslow"))

    def __repr__(self) -> str:
        return f"Cox(ties={self.ties!r})"

    @property
    def latent_variance(self) -> float:
        return math.pi**2 / 6  # that of the log of an exponential time

    @property
    def tie_rule(self) -> str:
        return self.ties

    def for_empirical_variance(self) -> "Cox":
        family = copy.copy(self)
        family.weights_are_copies = False
        return family

    def title(self, *, is_mixed: bool) -> str:
        return "Cox frailty model" if is_mixed else "Cox model"

    def evaluate(
        self, obs: Observations, eta: Array, auxiliary: Predictors = ()
    ) -> "CoxDerivatives":
        # A weight counts a row's copies in the risk sets too, so it is no factor of the result.
        return self.derivatives(obs, eta, auxiliary)

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> "CoxDerivatives":
        assert isinstance(obs, Lifetimes)
        return CoxDerivatives(obs, eta, self.ties == "efron", self.weights_are_copies)

    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        """The hazard relative to the baseline."""
        return np.exp(eta)

    def response(self, obs: Observations) -> Array:
        raise ModelError(
            "A Cox model predicts relative hazards, which cannot be set against survival times. "
            'Use its residuals("martingale") or residuals("deviance").'
        )

    def expected_events(self, obs: Observations, eta: Array) -> Array:
        """The hazard that each row accrues while it is at risk."""
        assert isinstance(obs, Lifetimes)
        return obs.risk_sets.unsort(self.derivatives(obs, eta, ()).sums.hazard)

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        expected = self.expected_events(obs, eta)
        # Only a row of weight zero can have its event before any hazard has accrued.
        return np.maximum(2 * special.kl_div(obs.y[:, 1] * (expected > 0), expected), 0.0)


class CoxDerivatives(Derivatives):
    """The partial likelihood at one eta, with the weights in it."""

    def __init__(self, obs: Lifetimes, eta: Array, is_efron: bool, are_copies: bool) -> None:
        self._sets = sets = obs.risk_sets
        counts = None if obs.weights is None else sets.sort(obs.weights)
        self.sums = RiskSums(sets, sets.sort(eta), counts, is_efron, are_copies)
        events = obs.weighted(obs.y[:, 1])
        self.expected = sets.unsort(self.sums.expected)
        self.loglik = events * (eta - sets.unsort(self.sums.shift + self.sums.log_denominators))
        self.score = events - self.expected

    def times(self, vectors: Array) -> Array:
        return self._sets.unsort(self.sums.times(self._sets.sort(vectors)))

    def positive_times(self, vectors: Array) -> Array:
        """With the diagonal that B would be if the baseline hazard were known."""
        return vectors * self.expected

    def slope(self, left: Array, right: Array) -> Array:
        raise ModelError('The cox family has no Laplace approximation; use method="pql".')
