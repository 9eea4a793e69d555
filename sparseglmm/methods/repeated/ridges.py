"""Variance parameters that the design cannot identify, whose variates are linearly dependent."""

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Ridge
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import Start
from sparseglmm.linalg.dense import positive_inverse
from sparseglmm.methods.repeated.objective import RepeatedObjective

#: Information below this, where each parameter alone has 1, is none.
_NONE = 1e-10
#: A parameter with less than this share of a flat direction plays no part in it.
_INVOLVED = 1e-4
#: A step along a flat direction, as a share of the longest that a search takes.
_STEP = 1e-5


def identified(problem: Problem, start: Start) -> tuple[Start, tuple[Ridge, ...]]:
    """The start after a step of least squares, and what cannot be identified there.

    A term that the errors can wholly imitate starts from zero, where it stays. Otherwise the
    search could slide along the ridge until the errors' covariance was singular.
    """
    layout, x = problem.layout, start.x.copy()
    objective, first = RepeatedObjective(problem, start, reml=False), layout.beta.stop
    if (at := objective.evaluate(x, 0.0)) is None:
        return start, ()
    inverse = positive_inverse(objective.exact_block(x))
    x[layout.beta] += inverse @ at.gradient[layout.beta]
    whole, with_fixed = objective.variate_products(x)
    scale = np.sqrt(np.where(whole.diagonal() > 0, whole.diagonal(), 1.0))
    adjusted = np.nan_to_num((whole - with_fixed @ inverse @ with_fixed.T) / scale / scale[:, None])
    values, vectors = np.linalg.eigh(adjusted)
    flat = np.pad(vectors[:, values < _NONE], [(first, 0), (0, 0)])
    if not flat.size:
        return start._replace(x=x), ()

    is_flat = np.linalg.norm(flat, axis=1) > _INVOLVED
    entries = [
        structure.covariance(x[theta], np.eye(structure.dim))[1][is_flat[theta]].any(axis=0)
        for structure, theta in zip(layout.structures, layout.theta, strict=True)
    ]
    direction = np.append(np.zeros(first), flat[first:].sum(axis=1) / scale)
    ridge = Ridge(
        entries=tuple(entries),
        level_correlations=tuple(bool(is_flat[rho].any()) for rho in layout.rho),
        residual=bool(is_flat[layout.alpha].any()),
        latent_error=False,
        fixed_effects=_moves_errors(objective, x, direction, inverse),
    )
    rank = _rank(adjusted, np.r_[layout.alpha] - first)
    for theta in layout.theta:
        if _rank(adjusted, np.r_[layout.alpha, theta] - first) == rank:
            x[theta] = 0.0
    return start._replace(x=x), (ridge,)


def _rank(information: Array, chosen: Array) -> int:
    return int((np.linalg.eigvalsh(information[np.ix_(chosen, chosen)]) > _NONE).sum())


def _moves_errors(objective: RepeatedObjective, x: Array, direction: Array, inverse: Array) -> bool:
    """Whether the covariance `inverse` of the coefficients changes along a direction."""
    step = _STEP * direction / np.abs(direction / objective.step_limits(x)).max()
    change = objective.exact_block(x + step) @ inverse - np.eye(len(inverse))
    return bool(np.abs(change).max(initial=0.0) > 1e-3 * _STEP)
