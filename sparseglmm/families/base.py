"""What every family gives the engine: a log-likelihood and its derivatives, unit by unit.

Shapes. There are n data rows and M linear predictors per row (M = 1 but for multinomial rows).
`eta` and the score have length N = M n, predictor by predictor. Extra parameters such as
dispersions and thresholds reach a family as *auxiliary predictors*: one array each, of length n,
or of length 1 where it is the same for every row.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from importlib import import_module
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.families.links import Link, get_link
from sparseglmm.families.support import Support

Predictors = Sequence[Array]
T = TypeVar("T")

#: The variance of the latent error behind each link of a categorical response.
_LATENT_VARIANCES = {
    "logit": math.pi**2 / 3,
    "probit": 1.0,
    "cloglog": math.pi**2 / 6,
    "loglog": math.pi**2 / 6,
}


@dataclass(frozen=True)
class Observations:
    """The response and whatever else is known per data row."""

    y: Array
    trials: Array | None = None
    #: Multiplies a row's log-likelihood; constant within a set.
    weights: Array | None = None
    #: Codes of the units that span several rows. The engine makes a set's rows adjacent.
    sets: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Array | slice) -> "Observations":
        """The given rows only."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[rows] for k, v in columns.items() if v is not None})

    @cached_property
    def unit_starts(self) -> Array:
        """The first row of each unit, then n."""
        if self.sets is None:
            return np.arange(len(self) + 1)
        return np.concatenate([[0], np.flatnonzero(np.diff(self.sets)) + 1, [len(self)]])

    @property
    def total_weight(self) -> float:
        """The number of rows that these stand for."""
        return float(len(self) if self.weights is None else self.weights.sum())

    def weighted(self, values: Array) -> Array:
        """Per-row values (last axis n) times the weights."""
        return values if self.weights is None else values * self.weights

    def remember(self, compute: Callable[..., T], *arguments: Array) -> T:
        """`compute(self, *arguments)`, which is kept until the arguments change.

        It saves work that does not depend on eta from being repeated at each step to a mode.
        """
        memory = self.__dict__.setdefault("_memory", {})
        last = memory.get(compute)
        if last is None or not all(map(np.array_equal, last[0], arguments)):
            last = memory[compute] = [a.copy() for a in arguments], compute(self, *arguments)
        return last[1]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_memory"}


class AuxiliaryDerivatives(NamedTuple):
    """Per-row derivatives with respect to the m auxiliary predictors a."""

    score: Array  #: dl/da, (m, n)
    cross: Array  #: dt/da, (m, n)
    slope: Array  #: dB/da, (m, n)
    #: -d2l/da_j da_k by (j, k) with j >= k, each (n,); a pair that is left out is zero.
    information: dict[tuple[int, int], Array]


class Derivatives(ABC):
    """A log-likelihood at one eta, with its score t and observed information B.

    B is an operator, so a unit of many rows never needs its block written out.
    """

    #: (n,), without `Family.constant`; a set's value may be spread over its rows in any way.
    #: NaN or -inf marks a predictor outside the family's range.
    loglik: Array
    #: dl/d eta, (N,)
    score: Array
    #: Where B is diagonal, its entries and their derivatives in eta; otherwise None.
    information: Any = None
    third: Any = None

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """B applied to each row of a (k, N) array."""

    @abstractmethod
    def slope(self, left: Array, right: Array) -> Array:
        """The gradient in eta of the sum over k of left[k]' B right[k], shape (N,)."""

    def positive_times(self, vectors: Array) -> Array:
        """As `times`, with a positive semi-definite stand-in where B is indefinite."""
        return self.times(vectors)

    def auxiliary(self) -> AuxiliaryDerivatives:
        """Derivatives in the auxiliary predictors; only one-row units can have them."""
        raise NotImplementedError

    def auxiliary_score(self) -> Array:
        """dl/da alone, (m, n); a family overrides it where that is much cheaper."""
        return self.auxiliary().score


class _Weighted(Derivatives):
    def __init__(self, plain: Derivatives, weights: Array) -> None:
        self._plain, self._weights = plain, weights
        n_predictors = len(plain.score) // len(weights)
        self._long = weights if n_predictors == 1 else np.tile(weights, n_predictors)
        self.loglik = plain.loglik * weights
        self.score = plain.score * self._long
        if plain.information is not None and plain.third is not None:
            self.information, self.third = plain.information * weights, plain.third * weights

    def times(self, vectors: Array) -> Array:
        return self._plain.times(vectors) * self._long

    def positive_times(self, vectors: Array) -> Array:
        return self._plain.positive_times(vectors) * self._long

    def slope(self, left: Array, right: Array) -> Array:
        return self._plain.slope(left, right) * self._long

    def auxiliary_score(self) -> Array:
        return self._plain.auxiliary_score() * self._weights

    def auxiliary(self) -> AuxiliaryDerivatives:
        score, cross, slope, information = self._plain.auxiliary()
        w = self._weights
        weighted = {pair: values * w for pair, values in information.items()}
        return AuxiliaryDerivatives(score * w, cross * w, slope * w, weighted)


class Family(ABC):
    """A response distribution with its link.

    Parameters
    ----------
    link : str, optional
        The name of the link function. The default depends on the family.
    """

    name: ClassVar[str]
    #: The links that the family takes; the first is the default.
    links: ClassVar[tuple[str, ...]]
    #: The values that the response can take.
    support: Support
    #: The `sg.fit` argument that gives each auxiliary predictor its own formula.
    auxiliary_names: tuple[str, ...] = ()
    #: The link to each auxiliary predictor that takes no formula and is reported on its own scale.
    shape_links: ClassVar[Mapping[str, Link]] = {}
    #: The value of each of those that the user held fixed.
    fixed_shapes: Mapping[str, float] = {}
    #: True if the auxiliary predictors are estimated as coefficients are, as thresholds must be.
    auxiliary_is_location: ClassVar[bool] = False
    #: For each of those, how far it moves when the origin of eta moves by one.
    auxiliary_shifts: tuple[float, ...] = ()
    #: The auxiliary predictors whose level the model cannot tell, so that they have no intercept.
    relative_auxiliary: ClassVar[tuple[str, ...]] = ()
    #: True for the exponential families, whose plain fits use the expected information.
    is_glm: ClassVar[bool] = False
    #: The link from the reported dispersion to its auxiliary predictor.
    dispersion_link: ClassVar[str] = "log"
    #: False where thresholds or conditioning take the place of an intercept.
    has_intercept: ClassVar[bool] = True
    #: False if only a mean and a variance are given, whose dispersion is then in the derivatives.
    is_distribution: ClassVar[bool] = True
    #: False where extra zeros, say, move the mean away from the inverse link of the predictor.
    mean_is_inverse_link: ClassVar[bool] = True
    #: Whether the mean is at least a multiple of the inverse link.
    mean_follows_link: ClassVar[bool] = True
    #: Whether the response is a latent one, cut at thresholds, with the link's error distribution.
    has_latent_response: ClassVar[bool] = False
    #: Whether the dispersion is the variance of an error that adds to the mean.
    has_residual_variance: ClassVar[bool] = False
    #: The families that this one contains, and for each whether it lies on the edge of the range.
    special_cases: ClassVar[Mapping[str, bool]] = {}
    #: What exp(beta) is called, if the summary should show it.
    ratio_name: ClassVar[str | None] = None
    #: The name of each linear predictor, if a row has its own for each of several categories.
    predictor_names: tuple[str, ...] = ()

    def __init__(self, link: str | None = None) -> None:
        name = self.links[0] if link is None else link
        if name not in self.links:
            raise ModelError(
                f"The {self.name} family has no link {link!r}; choose from {', '.join(self.links)}."
            )
        self.link: Link = get_link(name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(link={self.link.name!r})"

    @property
    def response_kind(self) -> str:
        """How `design.code_response` reads the response."""
        return self.support.kind

    @property
    def latent_variance(self) -> float | None:
        """The variance of the error on the scale of the predictor, if that is a constant."""
        return _LATENT_VARIANCES.get(self.link.name) if self.has_latent_response else None

    def link_variance(self, eta: Array, auxiliary: Predictors) -> Array | float | None:
        """As `latent_variance`, for each row where it varies; None if there is no such error."""
        return self.latent_variance

    @property
    def without_extra_zeros(self) -> "Family":
        """The family that `zero_inflation=` was added to, or else this one."""
        return self

    @property
    def tie_rule(self) -> str | None:
        """How tied responses enter the likelihood, if there is a choice."""
        return None

    @property
    def dispersion_multiplies_variance(self) -> bool:
        """Whether the mean of m responses follows the family, with the dispersion over m."""
        return self.is_glm and "dispersion" in self.auxiliary_names

    @property
    def restrictions(self) -> Mapping[str, Any]:
        """The parameters that the user constrained, and how; a larger model has no others."""
        return self.fixed_shapes

    @property
    def n_predictors(self) -> int:
        """M, the number of linear predictors per row."""
        return len(self.predictor_names) or 1

    @property
    def is_quadratic(self) -> bool:
        """True if B does not depend on eta, so that Laplace's method is exact."""
        return False

    def title(self, *, is_mixed: bool) -> str:
        """What the summary calls a model of this family."""
        return (
            f"{'Linear' if self.is_quadratic else 'Generalized linear'}{' mixed' * is_mixed} model"
        )

    def with_formulas(self, names: Collection[str]) -> "Family":
        """This family with the auxiliary predictors that it has only when they get a formula."""
        if "zero_inflation" not in names:
            return self
        family = self.without_extra_zeros
        if family.support.with_zeros is not None:
            return import_module("sparseglmm.families.hurdle").Hurdle(family)
        if not family.support.has_zeros:
            raise ModelError(
                f"zero_inflation= does not apply to the {family.name} family; it needs counts, "
                "amounts, proportions or successes out of trials."
            )
        return import_module("sparseglmm.families.zero_inflated").ZeroInflated(family)

    def for_empirical_variance(self) -> "Family":
        """This family for a fit whose standard errors do not rest on the distribution.

        Shares and amounts can then stand for successes and counts, and weights are no counts.
        """
        return self

    def for_categories(self, categories: Sequence[Any]) -> "Family":
        """This family for a response with these labels."""
        return self

    def for_counts(self) -> "Family":
        """This family, once it has its categories, for rows that hold a count of each."""
        return self

    def describe_categories(self, categories: Sequence[Any]) -> str:
        """The labels of the response, for the summary."""
        return ", ".join(map(str, categories))

    def auxiliary_label(self, j: int, column: str, categories: Sequence[Any]) -> tuple[str, str]:
        """The submodel and the name of the coefficient of a column in auxiliary predictor j."""
        name = self.auxiliary_names[j]
        return name, name if name in self.shape_links else column

    def all_thresholds(self, estimates: Array, categories: Sequence[Any]) -> dict[str, float]:
        """Each threshold by its name, from the estimates of the submodel "thresholds"."""
        raise ModelError(f"Only an ordinal model has thresholds; this one is {self.name}.")

    def evaluate(self, obs: Observations, eta: Array, auxiliary: Predictors = ()) -> Derivatives:
        """The weighted log-likelihood and its derivatives."""
        plain = self.derivatives(obs, eta, auxiliary)
        return plain if obs.weights is None else _Weighted(plain, obs.weights)

    @abstractmethod
    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Derivatives:
        """The log-likelihood and its derivatives, without `obs.weights`."""

    def check_observations(self, obs: Observations) -> None:  # noqa: B027
        """Raise if these responses cannot identify the family's parameters."""

    def cautions(self, auxiliary: Predictors) -> list[str]:
        """What the user must know if a fit has ended at these auxiliary predictors."""
        return []

    def constant(self, obs: Observations) -> Array:
        """The part of each row's log-likelihood that no parameter enters."""
        return np.zeros(len(obs))

    def start_eta(self, obs: Observations) -> Array:
        """A rough, valid eta for each row, to which the first coefficients are fitted."""
        return np.zeros(len(obs) * self.n_predictors)

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        """A rough value of each auxiliary predictor, common to all rows."""
        return np.zeros(len(self.auxiliary_names))

    @abstractmethod
    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        """The expected response per trial, (n,), or the category probabilities, (n, K)."""

    def fitted(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        """As `mean`, for families in which it depends on the other rows of a set."""
        return self.mean(eta, auxiliary)

    def response(self, obs: Observations) -> Array:
        """The response on the scale of `fitted`; NaN for a row with no trials."""
        return obs.y if obs.trials is None else (obs.y.T / obs.trials).T

    def pearson_residuals(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        """Response minus fitted value, over its standard deviation, without `obs.weights`.

        For K categories the squares of a row's K residuals add up to its Pearson statistic.
        """
        fitted = self.fitted(obs, eta, auxiliary)
        variance = fitted if fitted.ndim > 1 else fitted * (1 - fitted)
        if obs.trials is not None:
            variance = (variance.T / obs.trials).T
        return np.nan_to_num((self.response(obs) - fitted) / np.sqrt(variance))

    def pearson_squares(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        """Each row's share of Pearson's statistic, without `obs.weights`."""
        squares = self.pearson_residuals(obs, eta, auxiliary) ** 2
        return squares if squares.ndim == 1 else squares.sum(axis=1)

    def degrees_of_freedom(self, obs: Observations) -> float:
        """The mean of Pearson's statistic at the true parameters."""
        counted = np.ones(len(obs)) if obs.trials is None else obs.trials > 0
        return float(obs.weighted(counted).sum()) * self.n_predictors

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        """Twice each row's shortfall from its saturated log-likelihood, without weights."""
        return -2 * self.derivatives(obs, eta, auxiliary).loglik

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        """A random response, coded as `obs.y` is."""
        raise ModelError(f"Responses of the {self.name} family cannot be simulated.")
