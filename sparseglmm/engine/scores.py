"""Each row's share of a gradient, for sandwiches, without a row of X written out for each."""

from dataclasses import dataclass

import numpy as np

from sparseglmm._groups import group_totals
from sparseglmm._types import Array
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.part import Part
from sparseglmm.linalg.wide.design import Design


@dataclass(frozen=True, eq=False)
class RowScores:
    """Shares for some leading coefficients, as multiples of the rows of X, then for the rest."""

    fixed: Design
    by_eta: Array  #: (predictors, n)
    others: Array  #: (parameters, n)

    def totals(self, codes: Array, n_groups: int) -> Array:
        """The (groups, parameters) sums of the rows with each code."""
        of_beta = [self.fixed.totals(codes, row, n_groups).columns.T for row in self.by_eta]
        return np.hstack([*of_beta, group_totals(codes, n_groups, self.others)])


def share_out(
    part: Part,
    parameters: Parameters | None,
    by_eta: Array,
    by_slot: Array | None,
    by_auxiliary: Array | None,
) -> RowScores:
    """From gradients in eta, minus those in the slot values, and in the auxiliary predictors."""
    layout, n_rows = part.layout, len(part.obs)
    first = layout.beta.stop
    others = np.zeros((layout.size - first, n_rows))
    if by_auxiliary is not None:
        others[: layout.alpha.stop - first] = part.auxiliary.per_row(by_auxiliary)
    if parameters is not None and by_slot is not None:
        for block in part.blocks:
            slopes, theta = parameters.factor_derivatives[block.term], layout.theta[block.term]
            pair = block.of_slots(part.z), block.of_slots(by_slot)
            shares = np.einsum("kab,wan,wbn->kn", slopes, *pair)
            shares = shares.reshape(len(slopes), part.n_predictors, n_rows)
            others[theta.start - first : theta.stop - first] = -shares.sum(axis=1)
    return RowScores(part.fixed, by_eta.reshape(-1, n_rows), others)
