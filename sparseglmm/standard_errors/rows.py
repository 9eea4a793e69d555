"""The working model of a fit without random terms: its scores t and information B, by chunk."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.engine.glm import fixed_predictors
from sparseglmm.engine.information import conditional_curvature
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.families.base import Observations, Predictors
from sparseglmm.families.rows import RowFamily
from sparseglmm.families.working import FisherWeights
from sparseglmm.linalg.whitening import Whitening
from sparseglmm.linalg.wide.design import Design, Whitened
from sparseglmm.linalg.wide.gram import Symmetric

_CHUNK = 16_384


class Working(NamedTuple):
    """Some whole units of the working model, for its k location parameters."""

    information: Symmetric  #: X' B X, (k, k)
    responses: Array  #: (B X)', (k, N); without rows where X is coded
    score: Array  #: (N,)
    times: Callable[[Array], Array]  #: B applied to each row of an array
    #: The first row of each unit; None if units are rows.
    unit_starts: Array | None = None


class WorkingRows(ABC):
    """The rows of a working model."""

    n_rows: int
    n_location: int
    n_predictors = 1
    sets: Array | None = None
    #: The number of rows if a dispersion was estimated from them.
    n_dispersion_rows = 0.0

    @abstractmethod
    def at(self, rows: Array | slice) -> Working:
        """Evaluate one of the chunks."""

    @abstractmethod
    def own_shares(self, rows: Array | slice) -> Array | float:
        """How much of the variance that a random effect gives each row is already in B.

        A single categorical response cannot be overdispersed, and an estimated dispersion has
        taken that variance up: 1. Of m trials it is 1 / m, and of a Poisson count none.
        """

    def coded(self) -> Design | None:
        """X, if it keeps its factors as codes and B is diagonal."""
        return None

    def sizes(self) -> Array | None:
        """A measure of each row's information, where B itself depends on the response."""
        return None

    def own_excess(self) -> Array | None:
        """Each row's squared score less its B, where that is too noisy to leave in a moment."""
        return None

    def chunks(self) -> Sequence[Array | slice]:
        """Rows in whole units, few enough to stay in cache."""
        if self.sets is None:
            return row_chunks(self.n_rows, _CHUNK)
        order = np.argsort(self.sets, kind="stable")
        ordered = self.sets[order]
        return np.split(order, np.unique(np.searchsorted(ordered, ordered[::_CHUNK]))[1:])


def _diagonal(X: Design, weights: Array, score: Array) -> Working:
    responses = np.zeros((0, len(weights))) if X.is_coded else X.columns * weights
    information = X.gram(weights) if X.is_coded else X.columns @ responses.T
    return Working(information, responses, score, lambda vectors: vectors * weights)


def _weights_and_score(
    family: RowFamily, obs: Observations, eta: Array, auxiliary: Predictors
) -> tuple[Array, Array]:
    """Working weights, and the score whose variance they are."""
    if family.is_glm:
        derivatives = FisherWeights(family).derivatives(obs, eta, auxiliary)
        return derivatives.times(np.ones((1, 1)))[0], derivatives.score
    weights = family.expected_information(obs, eta, auxiliary)
    return weights, family.pearson_residuals(obs, eta, auxiliary) * np.sqrt(weights)


class ModelRows(WorkingRows):
    """One of our models at x."""

    def __init__(self, model: Model, x: Array) -> None:
        self.model, self.x = model, x
        self.n_rows, self.sets = len(model.observations), model.observations.sets
        self.n_predictors, self.n_location = model.family.n_predictors, model.layout.location.stop
        if "dispersion" in model.family.auxiliary_names:
            self.n_dispersion_rows = model.observations.total_weight

    def at(self, rows: Array | slice) -> Working:
        part, family = Part(self.model, "auto", rows), self.model.family
        predictors = fixed_predictors(part, self.x)
        if isinstance(family, RowFamily):
            weights, score = _weights_and_score(family, part.obs, *predictors)
            return _diagonal(part.fixed, part.obs.weighted(weights), part.obs.weighted(score))
        derivatives = family.evaluate(part.obs, *predictors)
        location = part.layout.location
        information, responses = conditional_curvature(part, derivatives)
        return Working(
            information[location, location],
            responses[location],
            derivatives.score,
            derivatives.positive_times,
            None if self.sets is None else part.obs.unit_starts[:-1],
        )

    def coded(self) -> Design | None:
        is_coded = isinstance(self.model.family, RowFamily) and self.model.whitened.is_coded
        return self.model.whitened.take() if is_coded else None

    def sizes(self) -> Array | None:
        family, obs = self.model.family, self.model.observations
        is_expected = isinstance(family, RowFamily) or self.n_predictors > 1
        return None if is_expected or self.sets is not None else obs.weighted(np.ones(len(obs)))

    def own_shares(self, rows: Array | slice) -> Array | float:
        family, obs = self.model.family, self.model.observations.take(rows)
        counts = obs.weighted(np.ones(len(obs)))
        if self.sets is not None or "dispersion" in family.auxiliary_names:
            return 1 / np.maximum(counts, 1)
        if not family.support.is_categorical:
            return 0.0
        return 1 / np.maximum(counts if obs.trials is None else counts * obs.trials, 1)


class CoxRows(ModelRows):
    """A Cox model. Z' B Z takes the baseline hazard as known, which keeps it sparse."""

    def __init__(self, model: Model, x: Array) -> None:
        super().__init__(model, x)
        self.sets = None

    def chunks(self) -> list[slice]:
        return [slice(None)]

    def own_shares(self, rows: Array | slice) -> Array:
        obs = self.model.observations
        return 1 / np.maximum(obs.weighted(np.ones(len(obs))), 1)

    def own_excess(self) -> Array:
        # Martingale residuals have no lower bound: one long survivor's square can outweigh all.
        working = self.at(slice(None))
        information = working.times(np.ones((1, self.n_rows)))[0]
        return self.own_shares(slice(None)) * working.score**2 - information


@dataclass(eq=False)
class ArrayRows(WorkingRows):
    """A model matrix with working weights. Its parameters are those of the whitened columns."""

    X: Array
    whitening: Whitening
    weights: Array
    score: Array
    shares: Array
    n_dispersion_rows: float = 0.0

    def __post_init__(self) -> None:
        self.n_rows, self.n_location = self.X.shape
        self._whitened = Whitened(self.X, self.whitening)

    def at(self, rows: Array | slice) -> Working:
        return _diagonal(self._whitened.take(rows), self.weights[rows], self.score[rows])

    def coded(self) -> Design | None:
        return self._whitened.take() if self._whitened.is_coded else None

    def own_shares(self, rows: Array | slice) -> Array:
        return self.shares[rows]
