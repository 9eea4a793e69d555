"""Maximum likelihood by adaptive Gauss-Hermite quadrature."""

from functools import partial

from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.model import Model
from sparseglmm.engine.problem import Problem
from sparseglmm.methods.quadrature import search

METHOD = Method(options={"nodes": None})

estimate_problem = partial(search.estimate_problem, adaptive=True)
make_objective = partial(search.make_objective, adaptive=True)
row_scores = partial(search.row_scores, adaptive=True)


def estimate(model: Model, settings: Settings) -> Estimate:
    """Fit a model whose random terms are nested."""
    return estimate_problem(Problem(model, settings.solver), settings)
