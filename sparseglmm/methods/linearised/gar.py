"""The quasi-score method of Gilmour, Anderson and Rae, in Trottier's (1998) general form.

With a = Var(z'u), a row's marginal mean is mu = h(m eta + c), where m and c depend on a and on the
link. The working model has the mean mu + L z'u, with L = m h', and as its residual variance the
expectation of the family's variance function there.
"""

import math

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part, Point
from sparseglmm.engine.prior import Prior
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Family
from sparseglmm.families.rows import RowFamily
from sparseglmm.families.working import RowTangent, working_derivatives
from sparseglmm.methods.linearised import equations as linearised
from sparseglmm.methods.linearised.result import LinearisedResult

#: m = (1 + k a) ** -0.5. The logistic curve is close to Phi(sqrt(k) eta).
_ATTENUATION = {"probit": 1.0, "logit": (16 * math.sqrt(3) / (15 * math.pi)) ** 2}
#: For variances proportional to mu ** p, p (p - 1) / 2.
_CURVATURE = {"gaussian": 0, "poisson": 0, "exponential": 1, "gamma": 1, "inverse_gaussian": 3}


def estimate(model: Model, settings: Settings) -> Estimate:
    """Fit by GAR, with ML or REML variance components."""
    family = model.family
    links = (*_ATTENUATION, "identity") if family.support.has_trials else ("log", "identity")
    if not family.is_glm or family.link.name not in links:
        raise ModelError(
            f'method="gar" has no marginal mean for the {family.name} family with the '
            f"{family.link.name} link. It takes binomial responses with a logit, probit or "
            f"identity link, and {', '.join(_CURVATURE)} ones with a log or identity link. "
            'Use method="pql" or method="laplace".'
        )
    return linearised.estimate(model, settings, _Linearisation(), "marginal quasi-score (GAR)")


class _Linearisation:
    def __init__(self) -> None:
        self._covariances: dict[Part, tuple[Prior, Array]] = {}

    def __call__(self, family: Family, part: Part, parameters: Parameters) -> Family:
        assert isinstance(family, RowFamily)
        obs, point, link = part.obs, part.at(parameters), family.link
        spread = self._row_variances(part, point)
        shrink = 1 / np.sqrt(1 + _ATTENUATION.get(link.name, 0.0) * spread)
        marginal = shrink * point.fixed + (0.5 * spread if link.name == "log" else 0.0)
        exact = family.derivatives(obs, marginal, point.auxiliary)
        weights = family.expected_information(obs, marginal, point.auxiliary)
        if family.support.has_trials:
            bend = -weights if obs.trials is None else -weights / np.maximum(obs.trials, 1)
        elif link.name == "log" or not _CURVATURE[family.name]:
            bend = np.full(1, _CURVATURE[family.name])
        else:
            bend = _CURVATURE[family.name] / marginal**2
        inflation = 1 + bend * shrink**2 * spread  # E v(mu + L z'u) / v(mu)
        at = working_derivatives(
            np.where(inflation > 0, exact.loglik, np.nan),
            exact.score * shrink / inflation,
            weights * shrink**2 / inflation,
        )
        return RowTangent(family, point.fixed, at)

    def _row_variances(self, part: Part, point: Point) -> Array:
        """Var(z'u). Related levels need not have unit variances, as with inbred animals."""
        design = point.design
        if all(precision is None for precision in part.layout.precisions):
            return np.einsum("sn,sn->n", design, design)
        if part not in self._covariances or self._covariances[part][0] is not point.prior:
            values = np.zeros(len(part.slots.pattern.indices))
            point.prior.add_to(values)
            part.is_factored = False
            is_valid = part.solver.factor(values)
            inverse = part.solver.selected_inverse().copy() if is_valid else values * np.nan
            self._covariances[part] = point.prior, inverse
        products = part.slots.times_symmetric(design, self._covariances[part][1])
        return np.einsum("sn,sn->n", design, products)


METHOD = Method(
    "gar",
    estimate,
    reml="all",
    options=linearised.OPTIONS,
    result_class=LinearisedResult,
    small_cluster_fault="GAR then understates coefficients and their standard errors",
)
