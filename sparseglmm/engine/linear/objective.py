"""The likelihood of a linear mixed model, at a cost by the level and not by the row."""

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.linear.sums import LevelSums, Solved, can_sum
from sparseglmm.engine.marginal import Contribution, MarginalObjective
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.reml import RestrictedObjective, restriction_value
from sparseglmm.engine.start import Start
from sparseglmm.linalg.dense import inverse_root

#: Cross-products lose the digits by which the residual variance is below that of the fixed-effects
#: fit. Beyond this fall in its log, the rows are used.
_LARGEST_FALL = 9.0
#: Z'WX is dense. It may hold this many numbers for each row, or this many in all.
_MOST_PER_ROW, _ALWAYS_AFFORDABLE = 48, 2e7

#: The sums stay where their part is, which may be on another machine, and go when it goes.
_sums: WeakKeyDictionary[Part, LevelSums] = WeakKeyDictionary()


def gaussian_objective(
    problem: Problem, start: Start, by_rows: Contribution, *, reml: bool
) -> MarginalObjective:
    """The fastest objective for a quadratic family that its design allows."""
    layout, designs = problem.layout, problem.model.auxiliary.designs
    n_effects = sum(n * s.dim for n, s in zip(problem.level_counts, layout.structures, strict=True))
    most = max(_MOST_PER_ROW * len(problem.model.observations), _ALWAYS_AFFORDABLE)
    if (
        len(designs) == 1
        and designs[0].matrix is None
        and n_effects * layout.beta.stop <= most
        and all(problem.map(can_sum, start.x))
    ):
        return (RestrictedLinearObjective if reml else LinearObjective)(problem, start, by_rows)
    return (RestrictedObjective if reml else MarginalObjective)(problem, start, by_rows)


class LinearObjective(MarginalObjective):
    """The log-likelihood from the cross-products at the start."""

    def __init__(self, problem: Problem, start: Start, contribution: Contribution) -> None:
        super().__init__(problem, start, contribution)
        self._reference = start.x
        # A refit starts from an estimate, whose residual variance may be far below the total.
        excess = math.log(max(self._sum(_squares) / problem.total_weight, 1.0))
        self._lowest = start.x[problem.layout.alpha.start] + excess - _LARGEST_FALL

    def likelihood(self, x: Array, tolerance: float) -> tuple[float, float, Array] | None:
        if not self._is_accurate(x):
            return super().likelihood(x, tolerance)
        return self._by_level(self.problem.layout.unpack(x))

    def information(self, x: Array) -> Array:
        if self._is_accurate(x):
            found = self._sum(_information, self.problem.layout.unpack(x))
            if found is not None:
                return found
        return super().information(x)

    def exact_block(self, x: Array) -> Array:
        if self._is_accurate(x):
            products = self._sum(_products, self.problem.layout.unpack(x))
            if products is not None:
                return products[:-1, :-1]
        return super().exact_block(x)

    def _by_level(self, parameters: Parameters) -> tuple[float, float, Array] | None:
        return self._sum(_likelihood, parameters)

    def _sum(self, function: Any, *arguments: Any) -> Any:
        return self.problem.sum(function, self._reference, *arguments)

    def _is_accurate(self, x: Array) -> bool:
        return bool(x[self.problem.layout.alpha.start] > self._lowest)


class RestrictedLinearObjective(LinearObjective, RestrictedObjective):
    """The same for REML."""

    def _by_level(self, parameters: Parameters) -> tuple[float, float, Array] | None:
        products = self._sum(_products, parameters)
        if products is None or not np.isfinite(products).all():
            return None
        root = inverse_root(products[:-1, :-1])
        total = self._sum(_likelihood, parameters, root)
        if total is None:
            return None
        return total[0] + restriction_value(self.problem, root), *total[1:]


def _sums_of(part: Part, reference: Array) -> LevelSums:
    sums = _sums.get(part)
    if sums is None or sums.obs is not part.obs or not np.array_equal(sums.reference, reference):
        sums = _sums[part] = LevelSums(part, reference)
    return sums


def _squares(part: Part, reference: Array) -> float:
    return _sums_of(part, reference).squares


def _solve(
    part: Part, reference: Array, parameters: Parameters, *, with_beta: bool
) -> tuple[LevelSums, Solved | None]:
    sums = _sums_of(part, reference)
    last = sums.solved
    if (
        last is not None
        and last.parameters is parameters
        and part.is_factored
        and last.combinations.shape[0] == (len(last.residual) if with_beta else 1)
    ):
        return sums, last
    return sums, sums.solve(part, parameters, with_beta=with_beta)


def _products(part: Part, reference: Array, parameters: Parameters) -> Array | None:
    """F' inv(V) F."""
    solved = _solve(part, reference, parameters, with_beta=True)[1]
    return None if solved is None else solved.products


def _likelihood(
    part: Part, reference: Array, parameters: Parameters, root: Array | None = None
) -> tuple[float, float, Array] | None:
    """With the root of inv(X' inv(V) X), the gradient is that of REML."""
    sums, solved = _solve(part, reference, parameters, with_beta=root is not None)
    if solved is None:
        return None
    mixing = np.ones((1, 1))
    if root is not None:
        mixing = np.zeros_like(solved.products)
        mixing[:-1, :-1], mixing[-1] = root.T, solved.residual
    value = -0.5 * (solved.logdet + mixing[-1] @ solved.products @ mixing[-1])
    if not math.isfinite(value):
        return None
    return value, 1e-14 * sums.magnitude(solved), sums.gradient(part, solved, mixing)


def _information(part: Part, reference: Array, parameters: Parameters) -> Array | None:
    sums, solved = _solve(part, reference, parameters, with_beta=True)
    return None if solved is None else sums.average_information(part, solved)
