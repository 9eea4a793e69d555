"""Threshold models for ordered categories: P(Y <= j) = G(threshold_j - eta).

With psi the logit of G at a row's upper and lower threshold, its probability is the product
expit(upper) expit(-lower) (1 - exp(lower - upper)), which does not cancel in either tail.
"""

import copy
from collections.abc import Collection, Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np
from scipy import special

from sparseglmm._checks import check_choice
from sparseglmm._jit import kernel
from sparseglmm._types import Array
from sparseglmm._vecmath import exp, log
from sparseglmm.families.base import AuxiliaryDerivatives, Family, Observations, Predictors
from sparseglmm.families.links import LATENT_LINKS, Link
from sparseglmm.families.rows import RowDerivatives
from sparseglmm.families.support import ORDERED, ORDERED_COUNTS

#: Stands for the infinite logit beyond the first and last threshold.
_BEYOND = 1e300


class Ordinal(Family):
    """Ordered categories. A positive coefficient moves the response towards the higher ones.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "loglog", "cauchit"}
    thresholds : {"flexible", "equidistant"}
        Whether each threshold is free, or they have a common spacing.
    """

    name = "ordinal"
    has_latent_response = True
    links = LATENT_LINKS
    support = ORDERED
    #: One per parameter of the thresholds, once the categories are known; then any log scale.
    auxiliary_names: tuple[str, ...] = ("nominal",)
    auxiliary_is_location = True
    relative_auxiliary = ("dispersion",)
    has_intercept = False
    n_thresholds = 1

    def __init__(self, link: str | None = None, *, thresholds: str = "flexible") -> None:
        super().__init__(link)
        self.thresholds = check_choice("thresholds", thresholds, ("flexible", "equidistant"))

    def __repr__(self) -> str:
        return f"Ordinal(link={self.link.name!r}, thresholds={self.thresholds!r})"

    @property
    def has_scale(self) -> bool:
        """Whether the latent error has a formula for its scale."""
        return self.auxiliary_names[-1] == "dispersion"

    @property
    def restrictions(self) -> Mapping[str, Any]:
        return {} if self.thresholds == "flexible" else {"thresholds": self.thresholds}

    def with_formulas(self, names: Collection[str]) -> Family:
        plain = Ordinal(self.link.name, thresholds=self.thresholds)
        if "dispersion" in names:
            plain = plain._general(auxiliary_names=("nominal", "dispersion"))
        return Family.with_formulas(plain, names)

    def for_categories(self, categories: Sequence[Any]) -> "Ordinal":
        family, count = copy.copy(self), len(categories) - 1
        shifts = [1.0] * count
        if self.thresholds == "equidistant" and count > 1:
            family = self._general(basis=np.vander(np.arange(float(count)), 2, increasing=True))
            shifts = [1.0, 0.0]
        family.n_thresholds = count
        family.auxiliary_names = ("nominal",) * len(shifts) + ("dispersion",) * self.has_scale
        family.auxiliary_shifts = (*shifts, *[0.0] * self.has_scale)
        return family

    def for_counts(self) -> "Ordinal":
        return self._general(support=ORDERED_COUNTS)

    def _general(self, **traits: Any) -> "Ordinal":
        family = import_module("sparseglmm.families.threshold_models").ThresholdModel()
        vars(family).update(vars(self), **traits)
        return family

    def describe_categories(self, categories: Sequence[Any]) -> str:
        return " < ".join(map(str, categories))

    def auxiliary_label(self, j: int, column: str, categories: Sequence[Any]) -> tuple[str, str]:
        cut = f"{categories[j]}|{categories[j + 1]}"
        return ("thresholds", cut) if column == "Intercept" else ("nominal", f"{cut}:{column}")

    def all_thresholds(self, estimates: Array, categories: Sequence[Any]) -> dict[str, float]:
        return {f"{a}|{b}": value for a, b, value in zip(categories, categories[1:], estimates)}

    def derivatives(self, obs: Observations, eta: Array, auxiliary: Predictors) -> RowDerivatives:
        return ThresholdDerivatives(self.link, obs.y, eta, np.array(auxiliary))

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        if obs.y.ndim == 1:
            counts = np.bincount(obs.y.astype(np.intp), obs.weights, self.n_thresholds + 1) + 0.5
        else:
            counts = obs.weighted(obs.y.T).sum(axis=1) + 0.5
        return self.link(np.cumsum(counts)[:-1] / counts.sum()) + eta.mean()

    def mean(self, eta: Array, auxiliary: Predictors = ()) -> Array:
        cuts = np.array(auxiliary) - eta
        expansion = self.link.expand("logit", cuts)
        logits = cuts if expansion is None else expansion[0]
        beyond = np.full((1, len(eta)), _BEYOND)
        upper, lower = np.vstack([logits, beyond]), np.vstack([-beyond, logits])
        probabilities = special.expit(upper) * special.expit(-lower) * -np.expm1(lower - upper)
        # Effects that differ by threshold can cross outside the fitted data.
        probabilities[:, (upper < lower).any(axis=0)] = np.nan
        return probabilities.T

    def response(self, obs: Observations) -> Array:
        return np.eye(self.n_thresholds + 1)[obs.y.astype(np.intp)]

    def degrees_of_freedom(self, obs: Observations) -> float:
        return super().degrees_of_freedom(obs) * self.n_thresholds

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        cumulative = self.link.inverse(np.array(auxiliary) - eta)
        return (rng.random(len(eta)) > cumulative).sum(axis=0).astype(float)


class ThresholdDerivatives(RowDerivatives):
    """Of single responses `y`, given thresholds of shape (K - 1, n) or (K - 1, 1)."""

    def __init__(self, link: Link, y: Array, eta: Array, thresholds: Array) -> None:
        self.y, self._n_thresholds, n_rows = y, len(thresholds), len(eta)
        #: Each row's upper and lower threshold, less eta.
        self.cuts = np.empty((2, n_rows))
        _cuts(y, thresholds, eta, *self.cuts)
        expansion = link.expand("logit", self.cuts)
        #: At those cuts: d log(probability) / d cut, g'/g and g''/g, with g = G'.
        self.edges = edges = np.empty((3, 2, n_rows))
        table, logits = np.empty((4, n_rows)), self.cuts if expansion is None else expansion[0]
        _logistic(y, float(len(thresholds)), *logits, table[0], *edges[0], *edges[1])
        if expansion is None:
            np.subtract(1.5 * np.square(edges[1], out=edges[2]), 0.5, out=edges[2])
        else:
            _through_link(
                *edges.reshape(3, -1), *(derivative.ravel() for derivative in expansion[1:])
            )
        _in_eta(edges, *table[1:])
        if not (thresholds[1:] > thresholds[:-1]).all():
            table[0] = -np.inf
        self.loglik, self.score, self.information, self.third = table

    def auxiliary_score(self) -> Array:
        out = np.zeros((1, self._n_thresholds, len(self.y)))
        _in_thresholds(self.y, self.edges, out)
        return out[0]

    def auxiliary(self) -> AuxiliaryDerivatives:
        out = np.zeros((5, self._n_thresholds, len(self.y)))
        _in_thresholds(self.y, self.edges, out)
        information = {(j, j): diagonal for j, diagonal in enumerate(out[3])}
        information.update({(j, j - 1): out[4, j] for j in range(1, self._n_thresholds)})
        return AuxiliaryDerivatives(out[0], out[1], out[2], information)


@kernel
def _cuts(y: Array, thresholds: Array, eta: Array, upper: Array, lower: Array) -> None:
    last, last_row = len(thresholds) - 1, thresholds.shape[1] - 1
    for i in range(len(y)):
        category, row = int(y[i]), min(i, last_row)
        upper[i] = thresholds[min(category, last), row] - eta[i]
        lower[i] = thresholds[max(category - 1, 0), row] - eta[i]


@kernel
def _logistic(
    y: Array,
    top: float,
    upper: Array,
    lower: Array,
    loglik: Array,
    upper_ratio: Array,
    lower_ratio: Array,
    upper_slope: Array,
    lower_slope: Array,
) -> None:
    for i in range(len(y)):
        u = _BEYOND if y[i] == top else upper[i]
        v = -_BEYOND if y[i] == 0.0 else lower[i]
        odds_u, odds_v, overlap = exp(-abs(u)), exp(-abs(v)), exp(v - u)
        large_u, large_v, gap = 1.0 / (1.0 + odds_u), 1.0 / (1.0 + odds_v), 1.0 - overlap
        below_u = large_u if u > 0 else odds_u * large_u
        above_u = odds_u * large_u if u > 0 else large_u
        below_v = large_v if v > 0 else odds_v * large_v
        above_v = odds_v * large_v if v > 0 else large_v
        loglik[i] = log(gap * large_u * large_v) + (0.0 if u > 0 else u) - (v if v > 0 else 0.0)
        upper_ratio[i] = (above_u + below_u * overlap) / gap
        lower_ratio[i] = -(below_v + above_v * overlap) / gap
        upper_slope[i] = above_u - below_u
        lower_slope[i] = above_v - below_v


@kernel
def _through_link(
    ratio: Array, slope: Array, bend: Array, first: Array, second: Array, third: Array
) -> None:
    for i in range(len(ratio)):
        tilt, a = slope[i], first[i]
        ratio[i] *= a
        slope[i] = tilt * a + second[i] / a
        bend[i] = (1.5 * tilt * tilt - 0.5) * a * a + 3.0 * tilt * second[i] + third[i] / a


@kernel
def _in_eta(edges: Array, t: Array, b: Array, db: Array) -> None:
    for i in range(len(t)):
        upper, lower = edges[0, 0, i], edges[0, 1, i]
        first = upper + lower
        second = upper * edges[1, 0, i] + lower * edges[1, 1, i]
        third = upper * edges[2, 0, i] + lower * edges[2, 1, i]
        t[i] = -first
        b[i] = first * first - second
        db[i] = third - 3.0 * first * second + 2.0 * first**3


@kernel
def _in_thresholds(y: Array, edges: Array, out: Array) -> None:
    """Fill the score; with room, also cross, slope, and two diagonals of the information."""
    for i in range(len(y)):
        first = edges[0, 0, i] + edges[0, 1, i]
        second = edges[0, 0, i] * edges[1, 0, i] + edges[0, 1, i] * edges[1, 1, i]
        for side in range(2):
            j = int(y[i]) - side
            if 0 <= j < out.shape[1]:
                ratio, slope, bend = edges[0, side, i], edges[1, side, i], edges[2, side, i]
                out[0, j, i] = ratio
                if len(out) == 1:
                    continue
                out[1, j, i] = ratio * (first - slope)
                out[2, j, i] = ratio * (2.0 * first * (slope - first) - bend + second)
                out[3, j, i] = ratio * (ratio - slope)
                if side == 0:
                    out[4, j, i] = ratio * edges[0, 1, i]
