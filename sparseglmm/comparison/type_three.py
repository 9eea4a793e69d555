"""Type III hypotheses, which do not depend on how the factors are coded.

A term's hypothesis is about the fitted function: its contrasts in the term's own factors, averaged
with equal weights over the levels of all other factors, with all other numbers at zero.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from scipy.linalg import null_space

from sparseglmm._types import Array
from sparseglmm.design.coded import Product
from sparseglmm.design.variables import Selector, Variable
from sparseglmm.results.fitted import Fitted

#: Columns were dropped if they repeat the others to 1e-7.
_INESTIMABLE = 1e-6


def hypotheses(fit: Fitted) -> dict[str, tuple[Array, int]]:
    """For each term, independent rows over the kept columns, and how many it has in full data."""
    fixed, design, whitening = fit.labels.fixed, fit.labels.design, fit.model.whitening
    terms = np.array(fixed.terms, dtype=object)
    aliases = whitening.aliases * whitening.sizes[:, None]
    aliases = aliases / np.linalg.norm(aliases, axis=0)
    found = {}
    for label in dict.fromkeys(fixed.terms):
        if label == "Intercept":
            continue
        (own,) = np.nonzero(terms == label)
        rows = 1.0 * (own[:, None] == np.arange(len(terms)))
        if design is not None:
            rows = _rows(design.spec.fixed.products, own)
        if aliases.size:  # keep what the data determine, whichever columns were dropped
            basis = np.linalg.qr((rows / whitening.sizes).T)[0].T
            left, sizes, _ = np.linalg.svd(basis @ aliases)
            if n_lost := (sizes > _INESTIMABLE).sum():
                rows = left.T[n_lost:] @ basis * whitening.sizes
        found[label] = rows[:, fixed.kept], len(own)
    return found


def restricted_columns(rows: Array, sizes: Array) -> Array:
    """Combinations of columns of these sizes that span the model in which the rows are zero."""
    return null_space(rows / sizes) / sizes[:, None]


def _rows(products: tuple[Product, ...], own: Array) -> Array:
    """A row for each of a term's columns."""
    columns = [dict(product) for product in products]
    numbers = _numbered(
        frozenset((v, s) for v, s in product if v.levels is None) for product in products
    )
    blocks: dict[Any, list[int]] = defaultdict(list)
    for j in own:
        blocks[frozenset(columns[j])].append(j)
    factors = dict.fromkeys(v for column in columns for v in column if v.levels is not None)
    pieces = []
    for variables, members in blocks.items():
        rows = 1.0 * (numbers[members, None] == numbers)
        for factor in factors:
            codings = np.array([_coding(factor, column.get(factor)) for column in columns])
            if factor in variables:
                rows *= _compared(codings, members)
            else:
                rows *= codings.mean(axis=1)
        pieces.append(rows)
    rows = np.vstack(pieces)
    return np.where(np.abs(rows) > 1e-12 * np.abs(rows).max(axis=1, keepdims=True), rows, 0.0)


def _compared(codings: Array, members: list[int]) -> Array:
    """For each member, a comparison of the levels of a factor, applied to every column."""
    kinds = _numbered(codings[j].tobytes() for j in members)
    n_missing = codings.shape[1] - 1 - kinds.max()
    if n_missing == 0:  # as for a in a + a:b, where b is tested at each level of a
        return codings.T[kinds]
    if n_missing == 1:
        return codings.T[kinds + 1] - codings.T[0]
    chosen = codings[members]  # the user's contrasts leave some differences out
    return (chosen - chosen.mean(axis=1, keepdims=True)) @ codings.T


def _numbered(keys: Iterable[Hashable]) -> Array:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _coding(factor: Variable, selector: Selector | None) -> Array:
    """What a column is multiplied by at each level of a factor."""
    assert factor.levels is not None
    levels = np.arange(len(factor.levels))
    return np.ones(len(levels)) if selector is None else 1.0 * factor.column([levels], selector)
