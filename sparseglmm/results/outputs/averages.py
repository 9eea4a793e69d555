"""Weighted sums of predictions, with all that their variances need."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sparseglmm._checks import check_choice
from sparseglmm._progress import advance
from sparseglmm._types import Array
from sparseglmm.errors import ModelError, SeparationWarning, warn
from sparseglmm.inference.delta import delta_covariance, jacobian
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.estimable import nominal_gaps
from sparseglmm.results.outputs.prediction import Predictor, warn_of_range
from sparseglmm.results.outputs.rows import Rows, has_nominal_effects
from sparseglmm.results.support import separated_directions


class Sums(NamedTuple):
    """k sums of predictions. Every field is linear in them, with k as its first axis."""

    values: Array
    #: Their derivatives in x.
    slopes: Array
    #: (k, M, ...): those in the coefficients of all columns of X, then in a constant, and then in
    #: those of the `nominal_gaps`.
    by_coefficient: Array
    #: How they vary with the rows that a survey sampled; (k, 0) if the rows are taken as given.
    sampling: Array

    def less(self, other: "Sums") -> "Sums":
        """The differences from as many other sums."""
        return Sums(*map(np.subtract, self, other))

    def differences(self, first: Array, second: Array) -> "Sums":
        """The differences between the sums at some positions."""
        return Sums(*(field[first] - field[second] for field in self))

    def covariance(self, fit: Fitted) -> Array:
        """From the uncertainty of the parameters, and in a survey that of the covariates."""
        if fit.sample is None or not self.sampling.size:
            return delta_covariance(self.slopes, fit.estimate.covariance)
        return fit.sample.covariance(self.slopes, self.sampling)


def interleave(groups: Sequence[Sums]) -> Sums:
    """The first sum of each group, then the second of each, and so on."""
    return Sums(*(np.concatenate(np.stack(field, axis=1)) for field in zip(*groups)))


def parameter_slopes(
    fit: Fitted, by_column: Array, by_shift: Array, at_same_eta: Callable[[Array], Array] | None
) -> Array:
    """The derivatives in x of k sums of predictions.

    They are given in the coefficients of X's columns, (k, M, columns), and in a shift of each
    predictor, (k, M). `at_same_eta` gives the sums as a function of the other parameters.
    """
    layout, transform = fit.model.layout, fit.model.whitening.transform
    slopes, others = np.zeros((len(by_column), layout.size)), slice(layout.beta.stop, None)
    slopes[:, layout.beta] = (by_column @ transform).reshape(len(slopes), -1)
    if at_same_eta is not None and layout.size > layout.beta.stop:
        slopes[:, others] = jacobian(at_same_eta, fit.x, fit.estimate, layout, others)
        if (shift := fit.model.auxiliary.shift) is not None:
            # Thresholds hold the mean of X beta, and raising them all is lowering eta.
            slopes[:, layout.beta] -= np.outer(by_shift, shift[np.abs(shift).sum(axis=1).argmax()])
    return slopes


class Averages:
    """Averages the predictions of a fit over some rows: one sum, or one for each category."""

    def __init__(self, fit: Fitted, scale: str, effects: str) -> None:
        self._fit, self._scale = fit, check_choice("scale", scale, ("response", "link"))
        self._effects, support = (
            check_choice("effects", effects, ("average", "zero")),
            fit.family.support,
        )
        if scale == "response" and not support.has_response_scale:
            raise ModelError(
                f"The likelihood of the {fit.family.name} family leaves out the baseline risk, so "
                'there is no mean response to average. Use scale="link".'
            )
        if scale == "link" and has_nominal_effects(fit):
            raise ModelError(
                'With nominal=, each threshold has a predictor of its own. Use scale="response".'
            )
        if len(separated_directions(fit)):
            warn(
                "Some coefficients are infinite (separation). Margins that involve their rows "
                "have no standard error, or one that is too small.",
                SeparationWarning,
            )
        names = fit.family.predictor_names if scale == "link" else fit.labels.response.categories
        self.categories = (
            [f"{name}:" for name in names] if support.has_categories and names else [""]
        )
        self.bounds = support.mean_range if scale == "response" else (-np.inf, np.inf)
        held = "averaged over" if effects == "average" else "at zero"
        self.note = f"On the {scale} scale" + f", {held} random effects" * bool(fit.model.terms)

    def names(self, sums: Sequence[str]) -> list[str]:
        """The names of some averages, in the order of `interleave`."""
        return [category + name for category in self.categories for name in sums]

    def __call__(
        self, weights: Array, rows: Rows, *, per: Array | float = 1.0, is_sample: bool = True
    ) -> Sums:
        """The mean of each row's prediction over `per`, for weights that add up to 1.

        If `is_sample`, the rows are the fitted ones, which a survey drew at random.
        """
        fit, factors = self._fit, weights / per
        predict = Predictor(fit, rows, self._scale, self._effects)
        means = predict(fit.x).reshape(len(weights), -1)
        if self._scale == "response":
            warn_of_range(fit, means)
        values = factors @ means

        # The coefficients act through eta alone, so their cost does not grow with their number.
        by_eta = predict.eta_slopes(fit.x) * factors
        by_column = by_eta.reshape(-1, len(weights)) @ rows.X
        by_column = by_column.reshape(*by_eta.shape[:2], -1)
        by_shift, by_gap = by_eta.sum(axis=2), by_eta @ nominal_gaps(fit, rows)
        by_coefficient = np.concatenate([by_column, by_shift[:, :, None], by_gap], axis=2)
        eta = rows.fixed_predictor(fit.x)
        slopes = parameter_slopes(
            fit,
            by_column,
            by_shift,
            None
            if self._scale == "link"
            else lambda x: np.atleast_1d(factors @ predict.at(x, eta)),
        )

        sampling = np.zeros((len(values), 0))
        if fit.sample is not None and is_sample:
            sampling = fit.sample.reduce((means.T / per - values[:, None]) * weights)
        advance("averages")
        return Sums(values, slopes, by_coefficient, sampling)
