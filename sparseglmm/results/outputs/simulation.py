"""Responses drawn from a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice, check_count
from sparseglmm._memory import require_memory
from sparseglmm.engine.refit import generators
from sparseglmm.engine.simulation import RandomPredictor, fixed_predictor, repeat_rows
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Observations
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.support import refuse_survey, require_normal_effects


class Simulator:
    """Draws new observations for `model`, in which no row stands for several identical ones.

    `rows` gives the fitted row behind each row of `model`; it is None if they are the same.
    """

    def __init__(self, fit: Fitted, effects: str = "new") -> None:
        is_new = check_choice("effects", effects, ("new", "fitted")) == "new"
        _require_distribution(fit)
        self.model, self.rows = fit.model, None
        self._random = None
        self._eta = fit.estimate.eta
        counts = fit.model.observations.weights
        if counts is not None and (counts != 1).any():
            self.model, self.rows = repeat_rows(fit.model, counts)
        if is_new and self.model.terms:
            require_normal_effects(fit, "Drawing new random effects", 'Use effects="fitted".')
            self._eta = fixed_predictor(fit.model, fit.x)
            self._random = RandomPredictor(self.model, fit.x)
        if self.rows is not None:
            self._eta = self._eta.reshape(fit.family.n_predictors, -1)[:, self.rows].ravel()
        self._auxiliary = self.model.auxiliary.predictors(fit.x[self.model.layout.alpha])

    def draw(self, rng: np.random.Generator) -> Observations:
        """The observations with one new response."""
        eta = self._eta if self._random is None else self._eta + self._random.draw(rng)
        obs = self.model.observations
        try:
            return replace(obs, y=self.model.family.simulate(obs, eta, self._auxiliary, rng))
        except ValueError as error:
            if isinstance(error, ModelError) or self._random is None:
                raise
            raise ModelError(
                f"New random effects took a mean outside its range under the "
                f'{self.model.family.link.name} link. Use effects="fitted", or another link.'
            ) from error


def _require_distribution(fit: Fitted) -> None:
    """Draws from the family alone would lack variation that these fits allow for."""
    refuse_survey(fit, "Simulating from the model")
    if fit.settings.method.allows_for_clusters:
        raise ModelError(
            "A GEE fit gives no joint distribution of a cluster's responses to simulate from. "
            "Fit a mixed model instead."
        )
    scale = fit.estimate.dispersion if fit.family.is_distribution else None
    if scale not in (None, 1.0) and "dispersion" not in fit.family.auxiliary_names:
        raise ModelError(
            f"No {fit.family.name} distribution has this fit's scale of {scale:.3g}, so it cannot "
            "be simulated. Use a family with a dispersion, such as negative_binomial."
        )


def simulate(fit: Fitted, draws: int, effects: str, seed: Any) -> pd.DataFrame:
    """See `FitResult.simulate`."""
    check_count("draws", draws)
    simulator = Simulator(fit, effects)
    size = simulator.model.observations.y.size
    require_memory(16.0 * draws * size, f"{draws:,} simulated responses", "Draw them in batches.")
    y = np.stack([simulator.draw(rng).y for rng in generators(seed, draws)], axis=1)
    index = fit.labels.index if simulator.rows is None else fit.labels.index[simulator.rows]
    response, columns = fit.labels.response, pd.RangeIndex(draws, name="draw")
    if y.ndim == 3 and not _is_one_label_per_row(fit):
        columns = pd.MultiIndex.from_product([columns, response.categories or ()])
        return pd.DataFrame(y.reshape(len(index), -1).astype(np.int64), index, columns)
    # The draws of an underdispersed quasi fit are fractions, even where the response had labels.
    if not fit.family.support.is_discrete or not np.array_equal(y, np.rint(y)):
        return pd.DataFrame(y, index, columns)
    if response.categories is None:
        return pd.DataFrame(y.astype(np.int64), index, columns)
    codes = y.argmax(axis=2) if y.ndim == 3 else y.astype(np.int64)
    kind = pd.CategoricalDtype(list(response.categories), fit.family.support.is_ordered)
    labelled = {k: pd.Categorical.from_codes(codes[:, k], dtype=kind) for k in columns}
    return pd.DataFrame(labelled).set_axis(index).set_axis(columns, axis=1)


def _is_one_label_per_row(fit: Fitted) -> bool:
    design = fit.labels.design
    if design is not None:
        return design.response.form == "single"
    return bool((fit.model.observations.y.sum(axis=1) == 1).all())
