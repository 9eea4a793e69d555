"""Which predictions the data determine, where columns were dropped as collinear."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.inference.residuals import counted_rows
from sparseglmm.linalg.whitening import whiten
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.labels import Relations
from sparseglmm.results.outputs.rows import Rows, fitted_rows, has_nominal_effects

WHY_INESTIMABLE = (
    "that needs a combination of predictors that the fitted rows lack, such as an empty cell of an "
    "interaction, and so depends on which collinear column was dropped."
)
#: A column was dropped if it repeats the others to 1e-7, so fitted rows stay well inside this.
_TOLERANCE = 1e-5


def find_relations(fit: Fitted) -> Relations:
    """The relations among the fitted rows' columns, for which some were dropped."""
    return Relations(*_aliases(fit), _nominal_aliases(fit))


def _aliases(fit: Fitted) -> tuple[Array, Array]:
    """Vectors v, as columns, for which x'v is the same in all fitted rows, and its values."""
    if (known := fit.labels.relations) is not None:
        return known.vectors, known.values
    whitening = fit.model.whitening
    aliases = whitening.aliases
    if not aliases.size or fit.family.support.rows_are_independent:
        return aliases, whitening.means @ aliases * whitening.centred
    # A column may be constant within each set and differ between them; the baselines absorb it.
    values = aliases.T @ fitted_rows(fit).X.T
    is_same = np.ptp(values, axis=1) <= _allowance(fit, aliases)
    return aliases[:, is_same], values[is_same, 0]


def _allowance(fit: Fitted, aliases: Array) -> Array:
    return _TOLERANCE * (fit.model.whitening.sizes @ np.abs(aliases))


def inestimable_rows(fit: Fitted, rows: Rows) -> Array:
    """Whether each row's fixed predictor depends on the coding of the model."""
    aliases, usual = _aliases(fit)
    beside_nominal = nominal_gaps(fit, rows).any(axis=1)
    if not aliases.size:
        return np.asarray(beside_nominal)
    gaps = np.abs(aliases.T @ rows.X.T - usual[:, None])
    return np.asarray((gaps > _allowance(fit, aliases)[:, None]).any(axis=0) | beside_nominal)


def nominal_gaps(fit: Fitted, rows: Rows) -> Array:
    """How far each row breaks each relation that ties the columns of X to those of nominal=."""
    if (aliases := _nominal_aliases(fit)) is None:
        return np.zeros((len(rows.obs), 0))
    gaps = np.c_[rows.side[0].matrix, rows.X] @ aliases
    return np.where(np.abs(gaps) > _TOLERANCE, gaps, 0.0)


def _nominal_aliases(fit: Fitted) -> Array | None:
    if not has_nominal_effects(fit) or fit.model.whitening.kept.all():
        return None
    if (known := fit.labels.relations) is not None:
        return known.nominal_vectors
    rows = fitted_rows(fit)
    joint = whiten(np.c_[rows.side[0].matrix, rows.X], used=counted_rows(fit.model.observations))
    return joint.aliases / (joint.sizes @ np.abs(joint.aliases))


def is_inestimable(fit: Fitted, by_coefficient: Array) -> Array:
    """The same for sums of predictions, from their derivatives as in `Sums.by_coefficient`."""
    aliases, usual = _aliases(fit)
    by_coefficient, beside_nominal = np.split(by_coefficient, [len(aliases) + 1], axis=2)
    gaps = np.abs(by_coefficient @ np.vstack([aliases, -usual]))
    reach = np.abs(by_coefficient / np.append(fit.model.whitening.sizes, 1.0)).max(axis=(1, 2))
    is_open = (gaps > reach[:, None, None] * _allowance(fit, aliases)).any(axis=(1, 2))
    return np.asarray(is_open | (np.abs(beside_nominal).sum(axis=(1, 2)) > reach * _TOLERANCE))
