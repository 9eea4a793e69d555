"""Generalized estimating equations (Liang and Zeger), by Fisher scoring.

Once the derivatives D of the mean and the residuals e of a cluster are standardised and
decorrelated, the equations are those of least squares: the sum of D' e over clusters is zero.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparseglmm._progress import advance
from sparseglmm._threads import parallel_map
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.glm import fixed_predictors, maximise_fixed
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem, add_up, count_parts
from sparseglmm.engine.simulation import fixed_predictor
from sparseglmm.errors import DataError
from sparseglmm.families.rows import RowFamily
from sparseglmm.inference.sandwich import leverage_factors
from sparseglmm.linalg.dense import inverse_root
from sparseglmm.linalg.wide.design import DenseDesign, Design
from sparseglmm.linalg.wide.gram import Symmetric
from sparseglmm.population_average.correlation import Clusters, Precision, WorkingCorrelation

#: The power of I - H by which each kind of sandwich inflates a cluster's residuals.
SANDWICHES = {"robust": 0.0, "kauermann_carroll": -0.5, "mancl_derouen": -1.0}
#: Below the first of these conditional variances R counts as singular; it is shrunk to the second.
_SINGULAR, _SAFE = 1e-6, 0.05


class Block(NamedTuple):
    """Some whole clusters."""

    part: Part
    clusters: Clusters


class Standardised(NamedTuple):
    """A block's rows at one beta, with a dispersion of 1."""

    slopes: Array  #: d mean / d eta over the standard deviation
    residuals: Array  #: Pearson's


class Equations:
    """The estimating equations of a model, for rows `order` that `clusters` divides up."""

    def __init__(
        self, model: Model, order: Array, clusters: Clusters, structure: WorkingCorrelation
    ) -> None:
        self.structure, self.n_rows = structure, len(order)
        self.blocks = parallel_map(
            lambda bounds: _block(model, order, clusters, *bounds), _bounds(clusters.starts)
        )
        self.parameters = np.zeros(0)
        #: True once an impossible estimate of R has been shrunk; it is then held there.
        self.is_shrunk = False

    def move_to(self, x: Array) -> bool:
        """Go to the parameters x, unless they put a mean outside its range."""
        rows = parallel_map(lambda block: _standardise(block.part, x), self.blocks)
        self.rows = [block_rows for block_rows in rows if block_rows is not None]
        return len(self.rows) == len(rows)

    @property
    def pearson(self) -> float:
        """Pearson's statistic."""
        return float(sum(block_rows.residuals @ block_rows.residuals for block_rows in self.rows))

    def update_correlation(self) -> None:
        """Estimate R from the residuals."""
        if self.is_shrunk:
            return
        scale = math.sqrt(self.pearson / self.n_rows) or 1.0
        parts = [block.clusters for block in self.blocks]
        self.parameters = self.structure.estimate(parts, [r.residuals / scale for r in self.rows])
        while self._least_variance() < (_SAFE if self.is_shrunk else _SINGULAR):
            self.parameters, self.is_shrunk = 0.95 * self.parameters, True

    def _least_variance(self) -> float:
        return min(
            self.structure.decorrelate(
                self.parameters, clusters, np.empty((0, len(clusters.codes)))
            )
            for _, clusters in self.blocks
        )

    def _standardised(self, position: int) -> Array:
        part, rows = self.blocks[position].part, self.rows[position]
        values = np.empty((len(part.X) + 1, len(part.obs)))
        np.multiply(part.X, rows.slopes, out=values[:-1])
        values[-1] = rows.residuals
        return values

    def decorrelated(self, position: int) -> Array:
        """D' of a block, with e as one more row."""
        values = self._standardised(position)
        self.structure.decorrelate(self.parameters, self.blocks[position].clusters, values)
        return values

    def least_squares(self, position: int) -> tuple[Array, Array]:
        """As `decorrelated`, with every column that a cluster has, and where each one starts."""
        return self.decorrelated(position), self.blocks[position].clusters.starts

    def independent_information(self) -> Array:
        """D'D without the working correlation."""
        pairs = zip(self.blocks, self.rows)
        return np.asarray(add_up([block.part.fixed.gram(rows.slopes**2) for block, rows in pairs]))

    def normal_equations(self) -> tuple[Array, Array]:
        """D'D and D'e."""

        def cross_products(position: int) -> tuple[Symmetric, Array]:
            fixed, (slopes, residuals) = self.blocks[position].part.fixed, self.rows[position]
            if (inverse := self._precision(position)) is None:
                values = self.decorrelated(position)
                products = values @ values.T
                return products[:-1, :-1], products[:-1, -1]
            grams = [fixed.gram(inverse.diagonal * slopes**2)] if inverse.diagonal else []
            if len(inverse.weights):
                totals = fixed.totals(inverse.codes, inverse.factors * slopes, len(inverse.weights))
                grams.append(totals.gram(inverse.weights))
            return sum(grams), fixed.project(slopes * inverse.times(residuals))

        information, score = add_up(parallel_map(cross_products, range(len(self.blocks))))
        return information, score

    def sandwich(self, root: Array, power: float) -> Array:
        """The covariance of beta from the clusters' scores, where root root' = inv(D'D)."""

        def meat(position: int) -> Array:
            if not power:
                return root.T @ np.asarray(self.cluster_scores(position).gram()) @ root
            values, starts = self.least_squares(position)
            scores = _cluster_scores(root.T @ values[:-1], values[-1], starts, power)
            return scores.T @ scores

        return root @ np.sum(parallel_map(meat, range(len(self.blocks))), axis=0) @ root.T

    def cluster_scores(self, position: int) -> Design:
        """D'e of each cluster of a block, as the rows of a design."""
        (part, clusters), (slopes, residuals) = self.blocks[position], self.rows[position]
        if (inverse := self._precision(position)) is not None:
            return _cluster_totals(part, clusters, slopes * inverse.times(residuals))
        values = self.decorrelated(position)
        return DenseDesign(np.add.reduceat(values[:-1] * values[-1], clusters.starts[:-1], axis=1))

    def _precision(self, position: int) -> Precision | None:
        """A block's sparse inv(R), where that saves writing out a coded X."""
        part, clusters = self.blocks[position]
        return self.structure.precision(self.parameters, clusters) if part.fixed.is_coded else None


class Arrangement(NamedTuple):
    """The rows by cluster and time, their working correlation, and their kind of equations."""

    order: Array
    clusters: Clusters
    structure: WorkingCorrelation
    kind: type[Equations] = Equations


@dataclass(frozen=True, kw_only=True)
class GeeEstimate(Estimate):
    """With the working correlation and the pieces of the information criteria."""

    correlation: Array
    is_shrunk: bool
    independence_loglik: float
    cic: float


def estimate(
    model: Model, settings: Settings, use: Callable[[Equations, Array], None] | None = None
) -> GeeEstimate:
    """Solve the equations, starting from the fit under independence.

    `use` is given them at their solution, with inv(D'D).
    """
    order, clusters, structure, kind = settings.options["arrangement"]
    se, max_iterations = settings.options["se"], settings.max_iterations
    start, beta = maximise_fixed(Problem(model), 200), model.layout.location
    equations = kind(model, order, clusters, structure)
    x = np.zeros(model.layout.size)  # the log dispersion stays at zero
    x[beta] = start.x[beta]
    root, failure, n_iterations = _solve(equations, x, start.unbounded[:, beta], max_iterations)

    if use is not None:
        use(equations, root @ root.T)

    obs = model.observations
    is_binary = model.family.support.has_trials and (obs.trials is None or obs.trials.max() == 1)
    has_no_scale = is_binary or model.family.support.is_ordered
    dispersion = 1.0 if has_no_scale else equations.pearson / (len(order) - beta.stop)
    robust = equations.sandwich(root, 0.0)
    covariance, df = np.zeros((len(x), len(x))), math.inf
    if se == "model":
        covariance[beta, beta] = dispersion * root @ root.T
    elif se == "robust":
        covariance[beta, beta] = robust
    else:
        covariance[beta, beta] = equations.sandwich(root, SANDWICHES[se])
        n_between = _n_between(equations.blocks) + (not model.family.has_intercept)
        df = max(len(clusters.starts) - 1 - max(n_between, 1), 1)

    eta = fixed_predictor(model, x)
    log_phi = np.zeros(0) if has_no_scale else model.family.start_auxiliary(obs, eta)
    auxiliary = list(log_phi[:, None]) or model.auxiliary.predictors(x[model.layout.alpha])
    loglik = model.family.evaluate(obs, eta, auxiliary).loglik.sum()
    return GeeEstimate(
        x=x,
        covariance=covariance,
        loglik=None,
        description="generalized estimating equations",
        failure=failure,
        n_iterations=n_iterations,
        eta=eta,
        unbounded=start.unbounded,
        dispersion=None if has_no_scale else dispersion,
        df=df,
        covariance_kind="robust",
        correlation=equations.parameters,
        is_shrunk=equations.is_shrunk,
        independence_loglik=float(
            loglik + obs.weighted(model.family.constant(obs) + np.zeros(len(obs))).sum()
        ),
        cic=float(np.sum(equations.independent_information() * robust) / np.exp(log_phi.sum())),
    )


def _solve(
    equations: Equations, x: Array, unbounded: Array, max_iterations: int
) -> tuple[Array, str | None, int]:
    """Move x to the solution. Returns a root of inv(D'D), any failure, and the number of steps."""
    if not equations.move_to(x):
        raise DataError("The fit under independence has means outside the range of the link.")
    previous, length, iteration = math.inf, 1.0, 0
    while True:
        equations.update_correlation()
        information, score = equations.normal_equations()
        # Infinite coefficients stay where the start left them.
        score = score - unbounded.T @ (unbounded @ score)
        root = inverse_root(information + unbounded.T @ unbounded)
        step = root @ (root.T @ score)
        decrement = float(step @ score) / (equations.pearson / equations.n_rows or 1.0)
        if decrement < 1e-12 or previous <= decrement < 1e-8:
            return root, None, iteration
        if iteration == max_iterations:
            return root, f"it reached max_iterations={max_iterations}", iteration
        # There is no objective to search along, so steps shorten when they stop shrinking.
        length = max(length / 2, 1 / 8) if decrement > previous else length
        for halvings in range(30):
            trial = x.copy()
            trial[: len(step)] += length * step / 2**halvings
            if equations.move_to(trial):
                x[:] = trial
                break
        else:
            equations.move_to(x)
            return root, "the solution lies outside the range that the link allows", iteration
        previous, iteration = decrement, iteration + 1
        advance(f"step of {math.sqrt(decrement):.2g} standard errors")


def _bounds(starts: Array) -> list[tuple[int, int]]:
    """Ranges of clusters with about equal numbers of rows."""
    n_blocks = count_parts(int(starts[-1]))
    cuts = np.unique(np.searchsorted(starts, np.linspace(0, starts[-1], n_blocks + 1)))
    return list(zip(cuts, cuts[1:]))


def _block(model: Model, order: Array, clusters: Clusters, first: int, stop: int) -> Block:
    starts = clusters.starts[first : stop + 1]
    rows = slice(starts[0], starts[-1])
    part = Part(model, "auto", order[rows])
    roots = None if part.obs.weights is None else np.sqrt(part.obs.weights)
    return Block(part, Clusters(starts - starts[0], clusters.codes[rows], roots))


def _standardise(part: Part, x: Array) -> Standardised | None:
    family, (eta, auxiliary) = part.family, fixed_predictors(part, x)
    assert isinstance(family, RowFamily)
    derivatives = family.derivatives(part.obs, eta, auxiliary)
    if not np.isfinite(derivatives.loglik.sum()):
        return None
    slopes = np.sqrt(family.expected_information(part.obs, eta, auxiliary))
    # The score is slope times residual, and unlike y - mean it keeps its digits in the tails.
    residuals = np.where(slopes > 0, derivatives.score / slopes, 0.0)
    roots = 1.0 if part.obs.weights is None else np.sqrt(part.obs.weights)
    return Standardised(slopes * roots, residuals * roots)


def _cluster_scores(D: Array, e: Array, starts: Array, power: float) -> Array:
    """D_g' (I - H_g)^power e_g for each cluster g, where H_g = D_g D_g' as D is orthonormal."""
    scores = np.add.reduceat(D * e, starts[:-1], axis=1).T
    sizes = np.diff(starts)
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        cluster_rows = D.T[starts[chosen, None] + np.arange(size)]
        _, singular, directions = np.linalg.svd(cluster_rows, full_matrices=False)
        factors = leverage_factors(singular**2, power)
        along = np.einsum("gkp,gp->gk", directions, scores[chosen])
        scores[chosen] = np.einsum("gkp,gk->gp", directions, factors * along)
    return scores


def _cluster_totals(part: Part, clusters: Clusters, factors: Array) -> Design:
    sizes = np.diff(clusters.starts)
    return part.fixed.totals(np.repeat(np.arange(len(sizes)), sizes), factors, len(sizes))


def _n_between(blocks: Sequence[Block]) -> int:
    """The number of independent combinations of X's columns that are constant within clusters."""
    within, n_rows = np.zeros(()), 0
    for part, clusters in blocks:
        sizes = np.diff(clusters.starts)
        between = _cluster_totals(part, clusters, np.ones(len(part.obs))).gram(1 / sizes)
        within, n_rows = within + np.asarray(part.fixed.gram() - between), n_rows + len(part.obs)
    return int(np.sum(np.linalg.eigvalsh(within) < 1e-10 * n_rows))


METHOD = Method("gee", estimate, allows_for_clusters=True)
