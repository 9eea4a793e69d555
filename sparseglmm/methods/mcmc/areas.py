"""Area means from the draws of a posterior."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_alpha
from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.results.areas.population import Population
from sparseglmm.results.areas.result import AreaEstimates
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.prediction import Predictor
from sparseglmm.results.outputs.rows import population_covariance

#: Further draws change the limits little, and each costs a pass over the cells.
_MOST_DRAWS = 2000


class PosteriorAreas(AreaEstimates):
    """Posterior means of areas, with their standard deviations and credible limits."""

    def __init__(self, fit: Fitted, areas: pd.Index, draws: Array) -> None:
        note = f"From {len(draws):,} draws of the posterior."
        super().__init__(fit, areas, draws.mean(axis=0), np.atleast_2d(np.cov(draws.T)), [note])
        self._fit, self._draws = fit, draws

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible limits."""
        limits = np.quantile(self._draws, [check_alpha(alpha) / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame(limits.T, self._names.copy(), ["lower", "upper"])

    def transform(self, function: Callable[[pd.Series], Any]) -> "PosteriorAreas":
        """The posterior of any function of the means, such as the ratio of two."""
        names = pd.Index(self._evaluate(function, self._values)[0])
        return PosteriorAreas(
            self._fit, names, np.array([self._evaluate(function, draw)[1] for draw in self._draws])
        )


def posterior_areas(
    fit: Fitted, population: Population, draws: Array, effect_draws: Sequence[Array]
) -> PosteriorAreas:
    """From (chains, draws, ...) arrays. Unsampled groups get new effects in each draw."""
    count = len(population.sizes)
    require_memory(
        16.0 * count**2, f"The covariance of {count:,} estimates", "Take fewer areas at a time."
    )
    rng, averaging, model = np.random.default_rng(0), population.weighted(), fit.model
    rows = population.averaged_over(0.0)
    predict = Predictor(fit, rows, "response", "average" if population.unnamed else "zero")
    places = list(np.ndindex(draws.shape[:2]))
    means = []
    for place in places[:: -(-len(places) // _MOST_DRAWS)]:
        x, random = draws[place], rows.random_predictor([term[place] for term in effect_draws])
        for term, Z in population.unsampled:
            G = population_covariance(model, term, x)
            random += Z @ rng.multivariate_normal(np.zeros(len(G)), G, Z.shape[1] // len(G)).ravel()
        means.append(averaging @ predict(x, random))
    return PosteriorAreas(fit, population.areas.labels, np.array(means))
