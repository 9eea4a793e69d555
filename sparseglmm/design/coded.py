"""Which columns of a model matrix are the cells of some factors, and can stay one code a row."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparseglmm.design.expressions import Expression
from sparseglmm.design.variables import Selector, Values, Variable

Product = tuple[tuple[Variable, Selector], ...]


class Cells(NamedTuple):
    """Columns of which each is one cell of the same factors, times the same other columns."""

    factors: tuple[Variable, ...]
    multiplier: Product
    #: The column of each cell, by the factors' levels.
    columns: dict[tuple[int, ...], int]

    def codes(self, values: dict[Expression, Values], first: int, kind: type) -> np.ndarray:
        """Each row's place among the columns, from `first`; one past them if its cell has none."""
        shape = [len(factor.levels) for factor in self.factors if factor.levels is not None]
        places: np.ndarray = np.full(math.prod(shape), first + len(self.columns), kind)
        cells = np.ravel_multi_index(tuple(zip(*self.columns, strict=True)), shape)
        places[cells] = first + np.arange(len(cells))
        codes = [values[factor.expression][0] for factor in self.factors]
        return places.take(np.ravel_multi_index(codes, shape) if codes[1:] else codes[0])


def find_cells(products: Sequence[Product]) -> list[Cells]:
    """The sets of at least two such columns, with the widest last."""
    found: dict[Any, Cells] = {}
    for j, product in enumerate(products):
        levels = [_level(variable, selector) for variable, selector in product]
        factors = tuple(v for (v, _), level in zip(product, levels) if level is not None)
        rest = tuple(pair for pair, level in zip(product, levels) if level is None)
        if factors:
            key = factors, tuple((v, s if isinstance(s, int) else id(s)) for v, s in rest)
            columns = found.setdefault(key, Cells(factors, rest, {})).columns
            columns.setdefault(tuple(level for level in levels if level is not None), j)
    wide = (cells for cells in found.values() if len(cells.columns) > 1)
    return sorted(wide, key=lambda cells: len(cells.columns))


def _level(variable: Variable, selector: Selector) -> int | None:
    """The level of which a column is the indicator, if it is one."""
    if variable.levels is None:
        return None
    if not isinstance(selector, np.ndarray):
        return selector
    (marked,) = np.nonzero(selector)
    return int(marked[0]) if len(marked) == 1 and selector[marked[0]] == 1 else None
