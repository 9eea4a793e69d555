"""Model matrices: dense, or with their factors as codes where the dummies would be many."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparseglmm import _lent
from sparseglmm._coded import CodedMatrix, codes_pay
from sparseglmm._entries import Entries, index_type
from sparseglmm._memory import require_memory
from sparseglmm.design.coded import Cells, Product, find_cells
from sparseglmm.design.expressions import Expression
from sparseglmm.design.frames import Table, all_finite, row_error
from sparseglmm.design.terms import INTERCEPT, Term, full_rank_blocks, term_label
from sparseglmm.design.variables import Learnt, Values
from sparseglmm.errors import FormulaError

#: A fit holds this many matrices over all the coefficients at once.
_SQUARE_COPIES = 8


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A model matrix.

    Attributes
    ----------
    values : ndarray of float64, CodedMatrix or LentMatrix, shape (n, p)
        An array is in Fortran order. Treat it as read-only.
    names : tuple of str
        Column names, in formulaic's order and spelling.
    terms : tuple of str
        The label of the term that each column belongs to.
    """

    values: Any
    names: tuple[str, ...]
    terms: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class MatrixSpec:
    """The recipe of a model matrix: each column is a product of columns of variables."""

    names: tuple[str, ...]
    terms: tuple[str, ...]
    products: tuple[Product, ...]
    #: The columns that may stay codes.
    cells: tuple[Cells, ...] = ()

    def fill(
        self, table: Table, values: dict[Expression, Values], *, lend: bool = False
    ) -> ModelMatrix:
        """Build the matrix from the values of its variables; with `lend`, perhaps not yet."""
        n_spared = sum(len(cells.columns) - 1 for cells in self.cells)
        if codes_pay(len(table), n_spared):
            return ModelMatrix(self._coded(table, values), self.names, self.terms)
        if lend and len(table) * len(self.names) >= _lent.FEWEST_ENTRIES:
            return ModelMatrix(self._lend(table, values), self.names, self.terms)
        dense = self._dense(range(len(self.names)), table, values)
        return ModelMatrix(dense.T, self.names, self.terms)

    def _require_columns(self, columns: Sequence[int], n_rows: int) -> None:
        if columns:
            # A fit holds a whitened copy as well.
            widths = Counter(self.terms[j] for j in columns)
            _require_room(16.0 * n_rows * len(columns), "The model matrix", widths)

    def _lend(self, table: Table, values: dict[Expression, Values]) -> _lent.LentMatrix:
        self._require_columns(range(len(self.names)), len(table))
        columns: list[np.ndarray] = []
        for j, product in enumerate(self.products):
            if len(product) > 1:
                columns.append(self._dense([j], table, values)[0])
            else:
                column = next(_factors(product, values), 1.0)
                columns.append(np.broadcast_to(column, len(table)))
        return _lent.LentMatrix(columns)

    def _dense(self, columns: Sequence[int], table: Table, values: dict[Expression, Values]) -> Any:
        self._require_columns(columns, len(table))
        matrix = np.empty((len(columns), len(table)))
        for out, j in zip(matrix, columns if len(table) else ()):
            _multiply(self.products[j], self.names[j], table, values, out)
        return matrix

    def _coded(self, table: Table, values: dict[Expression, Values]) -> CodedMatrix:
        columns = np.array([j for cells in self.cells for j in (*cells.columns.values(), -1)])
        kind, first = index_type(len(columns)), 0
        codes: np.ndarray = np.empty((len(table), len(self.cells)), kind)
        data = np.empty(codes.shape) if any(cells.multiplier for cells in self.cells) else None
        for slot, cells in enumerate(self.cells):
            codes[:, slot] = cells.codes(values, first, kind)
            if data is not None:
                _multiply(
                    cells.multiplier, self.terms[columns[first]], table, values, data[:, slot]
                )
            first += len(cells.columns) + 1
        others = np.setdiff1d(np.arange(len(self.names)), columns)
        dense = self._dense(others.tolist(), table, values)
        entries = Entries.of_codes(codes, data, len(columns))
        return CodedMatrix(len(self.names), dense, others, entries, columns)


def _factors(product: Product, values: dict[Expression, Values]) -> Iterator[np.ndarray]:
    return (v.column(values[v.expression], selector) for v, selector in product)


def _multiply(
    product: Product, name: str, table: Table, values: dict[Expression, Values], out: np.ndarray
) -> None:
    columns = _factors(product, values)
    out[:] = next(columns, 1.0)
    if len(product) > 1:
        with np.errstate(all="ignore"):
            for column in columns:
                out *= column
        if not all_finite(out):
            raise row_error(f"'{name}' is not finite", ~np.isfinite(out), out, table.index)


def plan_matrix(
    terms: tuple[Term, ...],
    learnt: dict[Expression, Learnt],
    *,
    implicit_intercept: bool = False,
    keep_codes: bool = False,
) -> MatrixSpec:
    """Work out the columns of a model matrix, and with `keep_codes` which may stay codes."""
    if implicit_intercept and INTERCEPT not in terms:
        terms = (INTERCEPT, *terms)
    spanning = frozenset(v for term in terms for v in term if learnt[v].spans_intercept)
    blocks = [
        (term_label(term), block)
        for term, term_blocks in zip(terms, full_rank_blocks(terms, spanning), strict=True)
        if term or not implicit_intercept
        for block in term_blocks
    ]
    widths: Counter[str] = Counter()
    for label, block in blocks:
        widths[label] += math.prod(learnt[v].width(reduced) for v, reduced in block)
    if widths:
        size = 8.0 * _SQUARE_COPIES * widths.total() ** 2
        _require_room(size, "The covariance matrix of the coefficients", widths)

    names, labels, products = [], [], []
    for label, block in blocks:
        variables = [learnt[v].variable for v, _ in block]
        choices = [learnt[v].columns(reduced) for v, reduced in block]
        # The first variable of an interaction varies fastest.
        for backwards in itertools.product(*reversed(choices)):
            chosen = backwards[::-1]
            names.append(":".join(name for name, _ in chosen) or "Intercept")
            labels.append(label)
            products.append(tuple(zip(variables, (s for _, s in chosen), strict=True)))
    for name, count in Counter(names).items():
        if count > 1:
            raise FormulaError(f"Two columns of the model would be named '{name}'. Rename one.")
    cells = tuple(find_cells(products)) if keep_codes else ()
    return MatrixSpec(tuple(names), tuple(labels), tuple(products), cells)


def _require_room(n_bytes: float, what: str, widths: Counter[str]) -> None:
    label, width = widths.most_common(1)[0]
    advice = f"A factor with many levels fits as a random term: (1 | {label})."
    require_memory(
        n_bytes,
        f"{what}, in which '{label}' has {width:,} columns," if width > 1 else what,
        advice if width > 1 else "Use fewer rows or columns, or a Dask frame.",
    )
