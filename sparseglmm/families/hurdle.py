"""Zeros beside a family that has none of its own.

The last auxiliary predictor is the logit of a zero. The two parts share no parameter, so a zero
says nothing about the linear predictor.
"""

import numpy as np
from scipy import special

from sparseglmm._types import Array
from sparseglmm.families.base import AuxiliaryDerivatives, Observations, Predictors
from sparseglmm.families.binomial import Binomial
from sparseglmm.families.extended import VANISHED
from sparseglmm.families.rows import RowFamily, Tails, per_row
from sparseglmm.families.zero_inflated import ExtraZeros


class Hurdle(ExtraZeros):
    """With probability pi a zero, and otherwise a draw from `family`, which is never zero."""

    def __init__(self, family: RowFamily) -> None:
        assert family.support.with_zeros is not None
        super().__init__(family, f"hurdle_{family.name}")
        self.support = family.support.with_zeros

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        rows, arguments = _beyond(obs, psi, auxiliary)
        table = np.zeros((4, len(psi)))
        if len(rows):
            for target, values in zip(table, self.nominal.natural_derivatives(*arguments)):
                target[rows] = values
        table[0] += _crossing(obs, auxiliary)[0]
        return table

    def natural_auxiliary(
        self, obs: Observations, psi: Array, auxiliary: Predictors
    ) -> AuxiliaryDerivatives:
        (rows, arguments), last = _beyond(obs, psi, auxiliary), len(auxiliary) - 1
        out, (_, score, own) = np.zeros((3, last + 1, len(psi))), _crossing(obs, auxiliary)
        out[0, last], information = score, {(last, last): own}
        if last and len(rows):
            inner = self.nominal.natural_auxiliary(*arguments)
            for target, values in zip(out, inner[:3]):
                for j in range(last):
                    target[j][rows] = values[j]
            for pair, values in inner.information.items():
                information[pair] = _spread(values, rows, obs)
        return AuxiliaryDerivatives(out[0], out[1], out[2], information)

    def constant(self, obs: Observations) -> Array:
        rows, positive = obs.remember(_positive)
        return _spread(self.nominal.constant(positive) if len(rows) else 0.0, rows, obs)

    def start_mean(self, obs: Observations) -> Array:
        rows, positive = obs.remember(_positive)
        means = self.nominal.start_mean(positive) if len(rows) else np.array([0.5])
        return np.where(obs.y == 0, np.median(means), _spread(means[: len(rows)], rows, obs))

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        rows, positive = obs.remember(_positive)
        inner = np.zeros(len(self.nominal.auxiliary_names))
        if positive.total_weight:
            inner = self.nominal.start_auxiliary(positive, eta[rows])
        share = np.clip(np.average(obs.y == 0, weights=obs.weights), 0.001, 0.999)
        return np.append(inner, special.logit(share))

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        rows, arguments = _beyond(obs, eta, auxiliary)
        deviance = -2 * _crossing(obs, auxiliary)[0] * self.deviance_scale(auxiliary)
        if len(rows):
            deviance[rows] = self.nominal.unit_deviance(*arguments)
        return deviance

    def drawn_tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        rows, arguments = _beyond(obs, eta, auxiliary)
        tails = self.nominal.tails(*arguments) if len(rows) else Tails(eta[:0], 0.0, eta[:0])
        below, at, above = (_spread(part, rows, obs) for part in tails)
        return Tails(below, at, above + (obs.y == 0))


def _positive(obs: Observations) -> tuple[Array, Observations]:
    rows = np.flatnonzero(obs.y)
    return rows, obs.take(rows)


def _beyond(
    obs: Observations, eta: Array, auxiliary: Predictors
) -> tuple[Array, tuple[Observations, Array, Predictors]]:
    """The rows that are not zero, and what the inner family needs for them."""
    rows, positive = obs.remember(_positive)
    inner = [values if len(values) == 1 else values[rows] for values in auxiliary[:-1]]
    return rows, (positive, eta[rows], inner)


def _spread(values: Array | float, rows: Array, obs: Observations) -> Array:
    out = np.zeros(len(obs))
    out[rows] = values
    return out


def _crossing(obs: Observations, auxiliary: Predictors) -> Array:
    """The log-likelihood of being zero or not, and its score and information in the logit."""
    return obs.remember(_logistic, auxiliary[-1])


def _logistic(obs: Observations, logit: Array) -> Array:
    zeros, logit = Observations((obs.y == 0) * 1.0), np.maximum(logit, VANISHED)
    return Binomial().natural_derivatives(zeros, per_row(logit, obs.y), ())[:3]
