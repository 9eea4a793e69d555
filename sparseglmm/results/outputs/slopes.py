"""The values between which each row's slope in a covariate is taken."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.grid import Covariates
from sparseglmm.results.outputs.rows import Rows

#: The first step, in standard deviations. A row's step shrinks until its slope settles.
_FIRST_STEP, _SHRINKAGE, _MOST_ROUNDS = 1e-4, 30.0, 9
_SETTLED = 1e-5


def either_side(fit: Fitted, data: Covariates, name: str) -> tuple[Rows, Rows, Array]:
    """The fitted rows with a covariate a little higher and a little lower, and each distance.

    One step cannot serve all rows: log(1 + income) bends near zero, whatever the spread.
    """
    values = data.frame[name].to_numpy(dtype=float)
    steps = np.full(len(values), _FIRST_STEP * values.std())

    def around(steps: Array) -> tuple[Rows, Rows, Array]:
        # Splines and logarithms may not exist beyond the range of the data.
        high, low = (
            np.minimum(values + steps, values.max()),
            np.maximum(values - steps, values.min()),
        )
        return data.observed({name: high}), data.observed({name: low}), high - low

    rounds = _MOST_ROUNDS if steps[0] and not data.is_cut(name) else 0
    for _ in range(rounds):
        sides = around(steps)
        (slopes, _), (finer, noise) = (_slopes(fit, *pair) for pair in (sides, around(steps / 2)))
        allowed = (
            _SETTLED * (np.abs(finer) + np.median(np.abs(finer), axis=1, keepdims=True)) + noise
        )
        is_settled = (np.abs(slopes - finer) <= allowed).all(axis=0)
        if is_settled.all():
            if not slopes.any():
                break
            return sides
        steps = np.where(is_settled, steps, steps / _SHRINKAGE)
    raise ModelError(
        f"{name!r} is constant, enters the model in steps or has an infinite slope in some row, so "
        "it has no mean slope. Leave it out of variables=, or compare values with "
        f"marginal_means({name!r}, at={{{name!r}: [...]}})."
    )


def _slopes(fit: Fitted, above: Rows, below: Rows, distances: Array) -> tuple[Array, Array]:
    """The slope of everything through which a row reaches its mean, and the rounding in that."""
    high, low = _inputs(fit, above), _inputs(fit, below)
    terms = fit.model.whitening.sizes @ np.abs(_probe(fit))
    noise = 1e-14 * (np.abs(high) + np.abs(low) + terms)
    return (high - low) / distances, noise / distances


def _probe(fit: Fitted) -> Array:
    """Coefficients under which every column shows, the dropped ones too."""
    sizes = fit.model.whitening.sizes
    return np.random.default_rng(0).uniform(1, 2, len(sizes)) / sizes


def _inputs(fit: Fitted, rows: Rows) -> Array:
    side = [part for design in rows.side for part in (design.matrix, design.offset)]
    others = [rows.offset, *side, *(rows.slopes or ())]
    return np.vstack([rows.X @ _probe(fit), *(v.T for v in others if v is not None)])
