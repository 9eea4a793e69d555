"""Dense model matrices, written column by column into one allocation."""

import itertools
import math
import os
from collections import Counter
from dataclasses import dataclass

import numpy as np

from sparseglmm.design.expressions import Expression
from sparseglmm.design.frames import Table, all_finite, row_error
from sparseglmm.design.terms import INTERCEPT, Term, full_rank_blocks, term_label
from sparseglmm.design.variables import Learnt, Selector, Values, Variable
from sparseglmm.errors import FormulaError, TooLargeError


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A dense model matrix.

    Attributes
    ----------
    values : ndarray of float64, shape (n, p)
        In Fortran order. Treat it as read-only.
    names : tuple of str
        Column names, in formulaic's order and spelling.
    terms : tuple of str
        The label of the term that each column belongs to.
    """

    values: np.ndarray
    names: tuple[str, ...]
    terms: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class MatrixSpec:
    """The recipe of a model matrix: each column is a product of columns of variables."""

    names: tuple[str, ...]
    terms: tuple[str, ...]
    products: tuple[tuple[tuple[Variable, Selector], ...], ...]

    def fill(self, table: Table, values: dict[Expression, Values]) -> ModelMatrix:
        """Build the matrix from the values of its variables."""
        matrix = np.empty((len(table), len(self.names)), order="F")
        for j, product in enumerate(self.products if len(table) else ()):
            out = matrix[:, j]
            columns = (v.column(values[v.expression], selector) for v, selector in product)
            out[:] = next(columns, 1.0)
            if len(product) > 1:
                with np.errstate(all="ignore"):
                    for column in columns:
                        out *= column
                if not all_finite(out):
                    problem = f"'{self.names[j]}' is not finite"
                    raise row_error(problem, ~np.isfinite(out), out, table.index)
        return ModelMatrix(matrix, self.names, self.terms)


def plan_matrix(
    terms: tuple[Term, ...],
    learnt: dict[Expression, Learnt],
    n: int,
    *,
    implicit_intercept: bool = False,
) -> MatrixSpec:
    """Work out the columns of a model matrix of `n` rows."""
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
    _check_size(widths, n)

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
    return MatrixSpec(tuple(names), tuple(labels), tuple(products))


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def _check_size(widths: Counter[str], n: int) -> None:
    size = 8 * n * widths.total()
    if size > 2**28 and size > _physical_memory():
        label, width = widths.most_common(1)[0]
        raise TooLargeError(
            f"The model matrix would take {size / 1e9:,.0f} GB, because '{label}' has {width:,} "
            f"columns. A factor with many levels fits as a random term: (1 | {label})."
        )
