"""A part's rows evaluated at several values of their random effects in one call."""

from dataclasses import replace

import numpy as np

from sparseglmm._types import Array
from sparseglmm.families.base import Family, Observations, Predictors

#: Small parts are repeated up to this many rows, which hides Python's overhead.
_BATCH_ROWS = 20_000


class Copies:
    """Evaluates a family on at most `limit` copies of some observations, end to end."""

    def __init__(self, family: Family, obs: Observations) -> None:
        self._family, self._n_rows = family, len(obs)
        self._repeated = {1: obs}
        self.limit = max(1, _BATCH_ROWS // len(obs))
        constants = obs.weighted(family.constant(obs))
        self._constants = constants if constants.any() else None

    def batches(self, count: int) -> list[slice]:
        """`count` values split into batches."""
        return [slice(k, min(k + self.limit, count)) for k in range(0, count, self.limit)]

    def evaluate(self, eta: Array, auxiliary: Predictors) -> tuple[Array, Array]:
        """The log-likelihoods (c, n) at eta, (M, c, n), and the scores (1 + m, M, c, n).

        The score in eta comes first, then that in each auxiliary predictor.
        """
        count = eta.shape[1]
        if count > 1:
            auxiliary = [
                values if len(values) == 1 else np.tile(values, count) for values in auxiliary
            ]
        derivatives = self._family.evaluate(self._observations(count), eta.ravel(), auxiliary)
        scores = derivatives.score[None]
        if len(auxiliary):
            scores = np.concatenate([scores, derivatives.auxiliary_score()])
        loglik = derivatives.loglik.reshape(count, -1)
        if self._constants is not None:  # row by row, since large counts cancel against them
            loglik = loglik + self._constants
        return loglik, scores.reshape(-1, *eta.shape)

    def _observations(self, count: int) -> Observations:
        if count not in self._repeated:
            obs = self._repeated[1].take(np.tile(np.arange(self._n_rows), count))
            if obs.sets is not None:
                offsets = np.repeat(np.arange(count), self._n_rows) * (int(obs.sets.max()) + 1)
                obs = replace(obs, sets=obs.sets + offsets)
            self._repeated[count] = obs
        return self._repeated[count]
