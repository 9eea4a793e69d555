"""Estimates as sums of ratios of weighted totals, with their derivatives in those totals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.design import Factor
from sparseglmm.survey import sums
from sparseglmm.survey.descriptive.rows import Rows, recoded
from sparseglmm.survey.sums import Matrix


class Statistic(NamedTuple):
    """Each cell of a domain and a standard class has one total for each level of each column."""

    domains: pd.Index
    #: The standard population's share of each class; a single 1 without one.
    shares: Array
    #: For each column, its levels or None, and what is subtracted from it.
    levels: Sequence[pd.Index | None]
    origins: Array
    #: For each of a domain's estimates, the total that it is divided by. None for totals.
    bottoms: Array | None

    @property
    def starts(self) -> Array:
        """Where each column's totals start in a cell. Last comes the cell's width."""
        return np.cumsum([0, *(1 if levels is None else len(levels) for levels in self.levels)])

    @property
    def per_domain(self) -> int:
        """The number of estimates. Their numerators are the first totals of a cell."""
        return int(self.starts[-1]) if self.bottoms is None else len(self.bottoms)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the totals: domains, classes, and the width of a cell."""
        return len(self.domains), len(self.shares), int(self.starts[-1])

    def values(self, rows: Rows, columns: Sequence[Array | Factor | float]) -> Matrix:
        """The unweighted (n, totals) matrix of a partition."""
        size, starts = len(rows.table), self.starts.astype(np.int32)
        cells = rows.domain_codes(self.domains) * len(self.shares) + rows.standard
        positions = (cells * starts[-1])[:, None] + starts[:-1]
        values, numeric = np.empty(positions.shape), []
        for j, column in enumerate(columns if size else ()):
            if isinstance(column, Factor):
                positions[:, j] += recoded(column, self.levels[j])
            numeric.append(np.broadcast_to(1.0 if isinstance(column, Factor) else column, size))
        for chunk in row_chunks(size, 4096):  # a transposition is quick only within the cache
            np.subtract(np.stack([v[chunk] for v in numeric]).T, self.origins, out=values[chunk])
        shape = len(rows.sample.frame), int(np.prod(self.shape))
        return sums.from_slots(positions, values, rows.table.rows, shape)

    def estimates(self, totals: Array) -> Array:
        """From (..., totals) to (..., estimates); NaN where a denominator is zero."""
        if self.bottoms is None:
            return totals
        tops, bottoms = self._sides(totals)
        found = (
            np.where(self.shares[:, None] > 0, tops / bottoms, 0.0).swapaxes(-1, -2) @ self.shares
        )
        found += np.repeat(self.origins, np.diff(self.starts))[: self.per_domain]
        return found.reshape(*totals.shape[:-1], -1)

    def _sides(self, totals: Array) -> tuple[Array, Array]:
        cells = totals.reshape(*totals.shape[:-1], *self.shape)
        bottoms = cells[..., self.bottoms]
        return cells[..., : self.per_domain], np.where(bottoms != 0, bottoms, np.nan)

    def slopes(self, totals: Array) -> Matrix:
        """The sparse (estimates, totals) derivatives."""
        if self.bottoms is None:
            return sparse.eye_array(len(totals), format="csr")
        tops, bottoms = self._sides(totals)
        by_top = self.shares[:, None] / bottoms
        n_domains, n_classes, width = self.shape
        cells = np.arange(n_domains * n_classes).reshape(n_domains, n_classes, 1) * width
        own = np.arange(n_domains * self.per_domain).reshape(n_domains, 1, -1)
        entries = np.nan_to_num(np.stack([by_top, -by_top * tops / bottoms]))
        positions = np.stack([cells + np.arange(self.per_domain), cells + self.bottoms])
        places = np.broadcast_to(own, entries.shape).ravel(), positions.ravel()
        return sparse.csr_array((entries.ravel(), places), shape=(own.size, len(totals)))
