"""A part's rows evaluated at several values of their random effects in one call."""

from dataclasses import replace

import numpy as np

from sparseglmm._jit import kernel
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
        constants = family.constant(obs)
        self._constants = constants if constants.any() else None

    def evaluate(
        self, eta: Array, auxiliary: Predictors, codes: Array, logs: Array, values: Array
    ) -> None:
        """At eta, (M, c, n), add the log-likelihoods to those of their levels, (c, levels).

        `values`, (m, M, c, n), gets the score in eta, then that in each auxiliary predictor, then
        the rows' information if there is room for it.
        """
        count = eta.shape[1]
        if count > 1:
            auxiliary = [each if len(each) == 1 else np.tile(each, count) for each in auxiliary]
        derivatives = self._family.derivatives(self._observations(count), eta.ravel(), auxiliary)
        weights = self._repeated[1].weights
        _add_logs(derivatives.loglik.reshape(count, -1), self._constants, weights, codes, logs)
        found = [derivatives.score, *(derivatives.auxiliary_score() if len(auxiliary) else ())]
        for target, source in zip(values, [*found, derivatives.information]):
            if weights is None:
                target[:] = source.reshape(eta.shape)
            else:
                np.multiply(source.reshape(eta.shape), weights, out=target)

    def _observations(self, count: int) -> Observations:
        if count not in self._repeated:
            obs = self._repeated[1].take(np.tile(np.arange(self._n_rows), count))
            if obs.sets is not None:
                offsets = np.repeat(np.arange(count), self._n_rows) * (int(obs.sets.max()) + 1)
                obs = replace(obs, sets=obs.sets + offsets)
            self._repeated[count] = obs
        return self._repeated[count]


@kernel
def _add_logs(
    loglik: Array, constants: Array | None, weights: Array | None, codes: Array, out: Array
) -> None:
    for k in range(len(loglik)):
        source, target = loglik[k], out[k]
        for i in range(len(codes)):
            # Row by row, since large counts cancel against their constants.
            term = source[i] if constants is None else source[i] + constants[i]
            target[codes[i]] += term if weights is None else term * weights[i]
