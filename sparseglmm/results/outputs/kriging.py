"""The effects at new locations, as weighted sums of the fitted ones and an independent rest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.design import NewDesign, code_factor
from sparseglmm.design.frames import Table
from sparseglmm.design.locations import coordinates, peers
from sparseglmm.design.spec import DesignSpec, source_columns
from sparseglmm.engine.model import Model


@dataclass(frozen=True)
class NewLocations:
    """The rows whose level of one term is a new location in a fitted group."""

    term: int
    #: The term's (n, 1) design, and each row's fitted level or -1.
    slopes: Array
    codes: Array
    rows: Array
    #: For each of `rows`: a fitted level of its group, and its coordinates.
    peers: Array
    coordinates: Array

    def design(self, model: Model, x: Array) -> tuple[sparse.bsr_array, Array]:
        """The term's Z for all rows, and the share of each row's variance that it leaves out."""
        term, size = model.terms[self.term], len(self.codes)
        assert term.precision is not None
        fresh, known = (self.codes < 0) * 1.0, np.flatnonzero(self.codes >= 0)
        weights, fresh[self.rows] = term.precision.interpolation(
            x[model.layout.rho[self.term]], self.peers, self.coordinates
        )
        slopes = self.slopes[:, 0]
        placed = slopes[self.rows], (self.rows, np.arange(len(self.rows)))
        Z = sparse.csr_array(placed, (size, len(self.rows))) @ weights
        Z += sparse.csr_array((slopes[known], (known, self.codes[known])), Z.shape)
        return Z.tobsr(blocksize=(1, 1)), fresh


def new_locations(model: Model, spec: DesignSpec, new: NewDesign) -> Iterator[NewLocations]:
    """One for each term over locations that has new ones."""
    for position, (term, random, read) in enumerate(zip(model.terms, spec.random, new.random)):
        if term.precision is None or not any(axes := term.precision.axes):
            continue
        group, frame = random.group, new.frame
        table = Table.without_missing(frame, [frame[c] for c in source_columns(group.sources)])
        rows = np.flatnonzero((read.factor.codes < 0) & np.isin(new.rows, table.rows))
        if not len(rows):
            continue
        named = code_factor(group.name, [source.read(table) for source in group.sources])
        levels = named.codes[np.searchsorted(table.rows, new.rows[rows])]
        found = peers(named.labels, group.labels, axes)[levels]
        if (is_placed := found >= 0).any():
            places = coordinates(named.labels, axes)[levels[is_placed]]
            yield NewLocations(
                position, read.values, read.factor.codes, rows[is_placed], found[is_placed], places
            )
