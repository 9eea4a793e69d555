"""The likelihood of expectation propagation as a function to maximise."""

import math
from functools import partial

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.marginal import MarginalObjective
from sparseglmm.engine.optimise import Evaluation, Optimum
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import Start
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.methods.ep import curvature, likelihood

UNSETTLED = (
    "the sweeps of expectation propagation did not settle, as can happen with very large variances "
    'or a likelihood that is not log-concave; use method="agq", "mcmc" or "laplace"'
)
#: A search gives up after this many evaluations whose sweeps did not settle.
_MOST_UNSETTLED = 6
#: The nodes are counted again when a variance or an extra parameter has moved by this share.
_FAR = 0.1
#: The nodes stay over a step as short as this.
_DIFFERENCE = 5e-3
#: The decrement of the sites bounds the error of the gradient, which in practice is far smaller.
_SLACK, _MOST_SLACK = 1e4, 1e-6
#: The search ends at this multiple of the usual decrement, which spares it many sweeps.
_COARSENESS = 1e5
#: The decrement that ends the first stage of a search.
_NEAR = 1e-3
#: From this size on the coefficients' Hessian comes from a formula, and not from further sweeps.
_MANY_COEFFICIENTS, _MANY_ROWS = 30, 20_000


class _UnsettledError(Exception):
    """Ends a search in which the sweeps keep failing."""


class PropagationObjective(MarginalObjective):
    """A sum over parts, all with one number of nodes that stays while the variances do."""

    def __init__(self, problem: Problem, start: Start) -> None:
        self.nodes = likelihood.FIRST_NODES
        super().__init__(problem, start, partial(likelihood.contribution, nodes=self.nodes))
        size = problem.layout.beta.stop
        is_large = size >= _MANY_COEFFICIENTS or len(problem.model.observations) >= _MANY_ROWS
        self.n_exact = size if is_large else 0
        # The search is as precise as the sample is large, and need not reach rounding here.
        self.sample_size *= _COARSENESS
        self._counted_at: Array | None = None
        self._last: Evaluation | None = None
        self._n_unsettled, self._is_searching = 0, False

    def evaluate(self, x: Array, tolerance: float) -> Evaluation | None:
        tolerance = max(tolerance, min(_SLACK * tolerance, _MOST_SLACK))
        found = super().evaluate(x, tolerance)
        if found is not None and self._has_new_nodes(x):
            found = super().evaluate(x, tolerance)
        if found is None:
            return None
        self._last = found
        self._n_unsettled += math.isinf(found.noise)
        if self._is_searching and self._n_unsettled >= _MOST_UNSETTLED:
            raise _UnsettledError
        return found

    def _has_new_nodes(self, x: Array) -> bool:
        """Count the nodes that x needs, unless it is near the last point where that was done."""
        spread, last = slice(self.problem.layout.location.stop, None), self._counted_at
        if last is not None and (abs(x - last) <= _FAR * np.maximum(abs(last), 0.5))[spread].all():
            return False
        if self._last is not None and np.allclose(x, self._last.x, rtol=0, atol=_DIFFERENCE):
            return False  # a difference of gradients needs one rule at both ends
        arguments = self.problem.layout.unpack(x), self.problem.total_weight
        needed = self.problem.on_sample(likelihood.needed_nodes, *arguments)
        were_too_few, self.nodes, self._counted_at = needed > 1.5 * self.nodes, needed, x.copy()
        self.contribution = partial(likelihood.contribution, nodes=needed)
        return were_too_few

    def information(self, x: Array) -> Array:
        return self.problem.sum(curvature.information, self.problem.layout.unpack(x))

    def exact_block(self, x: Array) -> Array:
        layout = self.problem.layout
        block = self.problem.sum(curvature.coefficient_information, layout.unpack(x), self.nodes)
        if len(self.start.unbounded):
            block += self._pinned[layout.beta, layout.beta]
        return block

    def maximise(
        self,
        max_iterations: int,
        x: Array | None = None,
        inverse: Array | None = None,
        *,
        measure: bool = True,
        spent: int = 0,
    ) -> Optimum:
        """Search from x, and fail if the sweeps do not settle where it ends."""
        self._n_unsettled, self._is_searching = 0, True
        try:
            optimum = self._search(max_iterations, x, inverse, measure, spent)
        except _UnsettledError:
            assert self._last is not None
            last = self._last.x
            return Optimum(last, positive_inverse(self.metric(last)), UNSETTLED, spent)
        finally:
            self._is_searching = False
        is_settled = self._last is None or math.isfinite(self._last.noise)
        return optimum if is_settled else optimum._replace(failure=UNSETTLED)

    def _search(
        self, max_iterations: int, x: Array | None, inverse: Array | None, measure: bool, spent: int
    ) -> Optimum:
        """A rough stage comes first, since a precise evaluation takes three times the sweeps."""
        if not measure:
            return super().maximise(max_iterations, x, inverse, measure=False, spent=spent)
        usual, self.rough_decrement = self.rough_decrement, _NEAR
        try:
            rough = super().maximise(max_iterations, x, inverse, measure=False, spent=spent)
            if rough.failure is not None:
                return rough
            self.rough_decrement = _NEAR / 100
            spent = rough.n_iterations
            return super().maximise(max_iterations, rough.x, rough.covariance, spent=spent)
        finally:
            self.rough_decrement = usual
