"""Threshold models beyond free thresholds on single responses.

P(Y <= j) = G((threshold_j - eta) / exp(zeta)). The thresholds are linear in the first auxiliary
predictors, and the log scale zeta is the last. A row may hold a count for each category. Each of
these transforms the derivatives of the plain model.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from sparseglmm._types import Array
from sparseglmm.families.base import AuxiliaryDerivatives, Observations, Predictors
from sparseglmm.families.ordinal import Ordinal, ThresholdDerivatives
from sparseglmm.families.rows import RowDerivatives


class ThresholdModel(Ordinal):
    """An ordinal family with equidistant thresholds, scale effects or counts."""

    #: (thresholds, their auxiliary predictors); None if each has its own.
    basis: Array | None = None

    def auxiliary_label(self, j: int, column: str, categories: Sequence[Any]) -> tuple[str, str]:
        if self.auxiliary_names[j] == "dispersion":
            return "dispersion", column
        if self.basis is not None and j == 1:
            is_constant = column == "Intercept"
            return ("thresholds", "spacing") if is_constant else ("nominal", f"spacing:{column}")
        return super().auxiliary_label(j, column, categories)

    def all_thresholds(self, estimates: Array, categories: Sequence[Any]) -> dict[str, float]:
        return super().all_thresholds(self._thresholds(estimates), categories)

    def _thresholds(self, parameters: Array) -> Array:
        return parameters if self.basis is None else self.basis @ parameters

    def _standardised(self, auxiliary: Predictors) -> tuple[Array, Array]:
        """The thresholds over the scale, and one over the scale."""
        shrink = np.exp(-auxiliary[-1]) if self.has_scale else np.ones(1)
        parameters = np.array(auxiliary[: len(auxiliary) - self.has_scale])
        return self._thresholds(parameters) * shrink, shrink

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> RowDerivatives:
        thresholds, shrink = self._standardised(auxiliary)

        def of_responses(y: Array) -> RowDerivatives:
            plain = ThresholdDerivatives(self.link, y, eta * shrink, thresholds)
            return _scaled(plain, shrink) if self.has_scale else plain

        found = of_responses(obs.y) if obs.y.ndim == 1 else _summed(of_responses, obs.y.T)
        if (basis := self.basis) is None:
            return found
        table: Any = found.loglik, found.score, found.information, found.third
        return RowDerivatives(table, lambda: _in_basis(found.auxiliary(), basis))

    def constant(self, obs: Observations) -> Array:
        if obs.trials is None:
            return super().constant(obs)
        return special.gammaln(obs.trials + 1) - special.gammaln(obs.y + 1).sum(axis=1)

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        start = super().start_auxiliary(obs, eta)
        if self.basis is not None:
            start = np.array([start[0], np.diff(start).mean()])
        return np.append(start, np.zeros(int(self.has_scale)))

    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        thresholds, shrink = self._standardised(auxiliary)
        return super().mean(eta * shrink, list(thresholds))

    def link_variance(self, eta: Array, auxiliary: Predictors) -> Array | float | None:
        variance = self.latent_variance
        return None if variance is None else variance / self._standardised(auxiliary)[1] ** 2

    def response(self, obs: Observations) -> Array:
        return super().response(obs) if obs.trials is None else obs.y / obs.trials[:, None]

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        deviance = super().unit_deviance(obs, eta, auxiliary)
        if obs.trials is None:
            return deviance
        saturated = special.rel_entr(obs.y, obs.trials[:, None]).sum(axis=1)
        return np.maximum(deviance + 2 * saturated, 0.0)

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        if obs.trials is not None:
            counts = rng.multinomial(obs.trials.astype(np.int64), self.mean(eta, auxiliary))
            return counts.astype(float)
        thresholds, shrink = self._standardised(auxiliary)
        return super().simulate(obs, eta * shrink, list(thresholds), rng)


def _scaled(plain: ThresholdDerivatives, shrink: Array) -> RowDerivatives:
    """From the derivatives in the standardised eta and thresholds; zeta comes last."""
    square, cube = shrink**2, shrink**3
    t, b = plain.score * shrink, plain.information * square

    def by_auxiliary() -> AuxiliaryDerivatives:
        inner, (ratio, tilt, bend), cuts = plain.auxiliary(), plain.edges, plain.cuts
        # The probability's derivatives over itself: e shifts both cuts, and c stretches them.
        pulls, turns = ratio * cuts, ratio * tilt
        e, c, ee = ratio.sum(axis=0), pulls.sum(axis=0), turns.sum(axis=0)
        ec, cc, eec = ((pulls * factor).sum(axis=0) for factor in (tilt, tilt * cuts, bend))
        third = eec - ee * c - 2 * e * (ec - e * c)
        last = len(inner.score)
        information = {pair: values * square for pair, values in inner.information.items()}
        information[last, last] = c * (c - 1) - cc
        mixed = shrink * (1 + tilt * cuts - c)
        for j, score in enumerate(inner.score):
            information[last, j] = score * np.where(plain.y == j, *mixed)
        return AuxiliaryDerivatives(
            np.vstack([inner.score * shrink, -c]),
            np.vstack([inner.cross * square, shrink * (ec - e * c) - t]),
            np.vstack([inner.slope * cube, square * third - 2 * b]),
            information,
        )

    table: Any = plain.loglik, t, b, plain.third * cube
    return RowDerivatives(table, by_auxiliary)


def _summed(of_responses: Callable[[Array], RowDerivatives], counts: Array) -> RowDerivatives:
    """The sum over the categories of the derivatives of one response, times the (K, n) counts."""
    each = [of_responses(np.full(counts.shape[1], float(k))) for k in range(len(counts))]

    def total(terms: Sequence[Any]) -> Any:
        # A category without responses may have no probability left, and no finite derivatives.
        return sum(np.where(n > 0, n * term, 0.0) for n, term in zip(counts, terms, strict=True))

    def by_auxiliary() -> AuxiliaryDerivatives:
        *rows, informations = zip(*(found.auxiliary() for found in each))
        pairs = {pair: total([found[pair] for found in informations]) for pair in informations[0]}
        return AuxiliaryDerivatives(total(rows[0]), total(rows[1]), total(rows[2]), pairs)

    tables = [np.array([one.loglik, one.score, one.information, one.third]) for one in each]
    return RowDerivatives(total(tables), by_auxiliary)


def _in_basis(free: AuxiliaryDerivatives, basis: Array) -> AuxiliaryDerivatives:
    """From derivatives in each threshold to those in their parameters; any others are kept."""
    n_others = len(free.score) - len(basis)
    matrix = np.pad(basis, (0, n_others))
    matrix[len(basis) :, basis.shape[1] :] = np.eye(n_others)
    information: dict[tuple[int, int], Any] = {}
    for (j, k), values in free.information.items():
        weights = np.outer(matrix[j], matrix[k])
        for a, b in np.argwhere(weights := np.tril(weights + weights.T * (j != k))).tolist():
            information[a, b] = information.get((a, b), 0.0) + weights[a, b] * values
    score, cross, slope = (matrix.T @ rows for rows in free[:3])
    return AuxiliaryDerivatives(score, cross, slope, information)
