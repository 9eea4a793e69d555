"""Kenward and Roger's (1997) covariance and F tests for the coefficients of a linear model.

With V_i the derivatives of the responses' covariance V, it rests on P_i = X' inv(V) V_i inv(V) X,
on Q_ij = X' inv(V) V_i inv(V) V_j inv(V) X, and on the inverse W of the expected information of
the variance parameters. The term in the second derivatives of V is left out. It is zero where V is
linear in its parameters, and without it the result does not depend on how V is parametrised.

V is only ever applied to vectors. The traces of inv(V) V_i inv(V) V_j are differences of the
traces of inv(V) V_i, which the selected inverse gives.
"""

from collections.abc import Sequence

import numpy as np

from sparseglmm._progress import advance
from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.linear.errors import Errors
from sparseglmm.engine.linear.response import Change, ResponseCovariance, parameter_changes
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.simulation import repeat_rows
from sparseglmm.errors import ModelError
from sparseglmm.linalg.dense import inverse_root

#: The step of the differences, as a share of the variance of a level's estimated effect.
_STEP = 1e-4
#: The share of that variance's noise that is added to G, so that it has an inverse root.
_NUDGE = 1e-8
#: Information below this, where each parameter alone has 1, is the error of the differences.
_NONE = 1e-6


class KenwardRoger:
    """The adjusted `covariance` of beta, and the tests that go with it."""

    def __init__(self, model: Model, settings: Settings, estimate: Estimate) -> None:
        if model.observations.weights is not None:
            model = repeat_rows(model, model.observations.weights)[0]
        problem, self._beta = Problem(model, settings.solver), model.layout.beta
        if any(part.blocks and part.solver.n_probes for part in problem.parts):
            raise ModelError(
                "The Krylov solver only estimates the traces that Kenward and Roger's method "
                "needs. Use satterthwaite(), or fit with another solver=."
            )
        parameters = model.layout.unpack(estimate.x)
        noises = _noises(problem, parameters)
        changes = _changes(model, estimate.x, noises)
        #: Takes beta to coefficients with the identity for their unadjusted covariance.
        self._root = root = inverse_root(problem.sum(_information, parameters))
        slopes, of_q = problem.sum(_products, parameters, changes, root)
        traces = problem.sum(_traces, parameters, changes, noises)
        information = 0.5 * (traces - 2 * of_q + np.einsum("iab,jab->ij", slopes, slopes))
        # Combinations of the changes whose estimates are independent, with variance 1.
        mixing = _inverse_root(information, 0.5 * traces.diagonal())
        self._slopes = np.tensordot(mixing, slopes, 1)
        excess = problem.sum(_mixed_products, parameters, changes, root, mixing)
        excess = excess - (self._slopes @ self._slopes).sum(axis=0)
        self.covariance = root @ (np.eye(len(root)) + excess + excess.T) @ root.T

    def each(self, rows: Array) -> Array:
        """The degrees of freedom of each function of x; infinite if beta does not enter it."""
        rows = rows[:, self._beta] @ self._root
        spreads = (((rows @ self._slopes) * rows).sum(axis=2) ** 2).sum(axis=0)
        return np.where(spreads > 0, 2 * (rows**2).sum(axis=1) ** 2 / spreads, np.inf)

    def joint(self, rows: Array) -> float:
        """The denominator degrees of freedom of a test of several functions."""
        return self.reference(rows)[1]

    def reference(self, rows: Array) -> tuple[float, float]:
        """The factor that gives Wald's F the mean and variance of an F law, and that law's df."""
        basis, q = np.linalg.qr((rows[:, self._beta] @ self._root).T)[0], len(rows)
        slopes = basis.T @ self._slopes @ basis
        a1, a2 = float((np.einsum("iaa->i", slopes) ** 2).sum()), float((slopes**2).sum())
        if a1 >= (1 - 1e-9) * q * a2:  # one restriction, or an exact F test
            return 1.0, 2 * q / a2 if a2 else np.inf
        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        ratio = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b)
        df = 4 + (q + 2) / (ratio - 1)
        scale = df * (1 - a2 / q) / (df - 2)
        if not (df > 0 and scale > 0):
            raise ModelError(
                "The data are too few for Kenward and Roger's approximation to this joint test. "
                "Test fewer coefficients at a time, or use satterthwaite()."
            )
        return float(scale), float(df)


def _inverse_root(information: Array, sizes: Array) -> Array:
    """A root, as rows, of the inverse of the information in the directions that have any."""
    scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return (vectors[:, values > _NONE] / np.sqrt(values[values > _NONE])).T / scale


def _errors(part: Part, parameters: Parameters) -> Errors:
    predictors = part.auxiliary.predictors(parameters.alpha)
    return Errors(part.family, part.obs, predictors, part.auxiliary)


def _noises(problem: Problem, parameters: Parameters) -> list[Array]:
    """For each term, about the covariance that the errors give a level's own estimate."""
    if not problem.level_counts:
        return []
    totals = zip(problem.sum(_design_information, parameters), problem.level_counts, strict=True)
    return [np.diag(count / np.where(total > 0, total, count)) for total, count in totals]


def _design_information(part: Part, parameters: Parameters) -> tuple[Array, ...]:
    squares = part.z * _errors(part, parameters).solve(part.z)
    return tuple(block.of_slots(squares).sum(axis=(0, 2)) for block in sorted(part.blocks))


def _changes(model: Model, x: Array, noises: Sequence[Array]) -> list[Change]:
    """A basis of the changes of V. It keeps a variance that was estimated as zero."""
    layout, x = model.layout, x.copy()
    factors = layout.unpack(x).factors
    for structure, theta in zip(layout.structures, layout.theta, strict=True):
        if structure.is_linear:
            x[theta] = structure.start(np.ones(structure.dim))
    changes = parameter_changes(layout, x)
    for k, (_, term, slope, _) in enumerate(changes):
        if slope is not None and layout.structures[term].is_free:
            root = np.linalg.cholesky(factors[term] @ factors[term].T + noises[term])
            changes[k] = Change(term=term, covariance=root @ slope @ root.T)
    return changes


def _information(part: Part, parameters: Parameters) -> Array:
    return ResponseCovariance(part, parameters).information()


def _products(
    part: Part, parameters: Parameters, changes: Sequence[Change], root: Array
) -> tuple[Array, Array]:
    """Each P, and the trace of each Q, for the columns X root."""
    V, count = ResponseCovariance(part, parameters), len(changes)
    slopes, traces = np.empty((count, len(root), len(root))), np.zeros((count, count))
    for batch, columns in V.solve_columns(root.T, count):
        moved = np.concatenate([V.change_times(change, columns.values) for change in changes])
        solved = V.solve(moved).values
        slopes[:, batch] = (part.fixed.project(solved) @ root).reshape(count, -1, len(root))
        traces += moved.reshape(count, -1) @ solved.reshape(count, -1).T
        advance("Kenward-Roger")
    return slopes, traces


def _mixed_products(
    part: Part, parameters: Parameters, changes: Sequence[Change], root: Array, mixing: Array
) -> Array:
    """The sum of W_ij Q_ij, where W = mixing' mixing."""
    V, total = ResponseCovariance(part, parameters), np.empty((len(root), len(root)))
    for batch, columns in V.solve_columns(root.T, len(changes)):
        moved = np.array([V.change_times(change, columns.values) for change in changes])
        mixed = np.tensordot(mixing.T @ mixing, moved, 1)
        back = np.zeros_like(columns.values)
        for change, vectors in zip(changes, mixed, strict=True):
            back += V.change_times(change, V.solve(vectors).values)
        total[batch] = part.fixed.project(V.solve(back).values) @ root
        advance("Kenward-Roger")
    return total


def _traces(
    part: Part, parameters: Parameters, changes: Sequence[Change], noises: Sequence[Array]
) -> Array:
    """trace(inv(V) V_i inv(V) V_j): how trace(inv(V) V_i) falls as V moves by V_j."""
    held, size = _errors(part, parameters), len(parameters.alpha)
    traces = np.zeros((len(changes), len(changes)))
    traces[:size, :size] = held.traces()
    if not part.blocks:
        return traces
    pairs = zip(parameters.factors, noises, strict=True)
    covariances = [factor @ factor.T + _NUDGE * noise for factor, noise in pairs]
    slopes = [
        np.reshape([change.covariance for change in changes if change.term == term], (-1, *G.shape))
        for term, G in enumerate(covariances)
    ]

    def at(alpha: Array | float = 0.0, term: int = -1, shift: Array | float = 0.0) -> Array:
        factors = [np.linalg.cholesky(G + shift * (t == term)) for t, G in enumerate(covariances)]
        derivatives = [0.5 * dG @ np.linalg.inv(root).T for dG, root in zip(slopes, factors)]
        moved = Parameters(
            parameters.beta, parameters.alpha + alpha, factors, derivatives, parameters.rho
        )
        return ResponseCovariance(part, moved).effects_gradient(held)[part.layout.beta.stop :]

    base = at()
    for row, (alpha, term, slope, _) in zip(traces, changes, strict=True):
        if alpha is not None:
            row -= (at(_STEP * alpha) - at(-_STEP * alpha)) / (2 * _STEP)
            continue
        assert slope is not None
        # G may be singular, so it is only ever made larger.
        root = np.linalg.cholesky(covariances[term] + noises[term])
        values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, slope).T))
        for sign in (1, -1):
            if (largest := (sign * values).max()) > 1e-12 * np.abs(values).max():
                axes = root @ vectors * np.sqrt(np.maximum(sign * values, 0.0) * _STEP / largest)
                near, far = (at(term=term, shift=k * axes @ axes.T) for k in (1, 2))
                row -= sign * largest * (4 * near - far - 3 * base) / (2 * _STEP)
    return 0.5 * (traces + traces.T)
