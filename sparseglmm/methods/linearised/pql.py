"""Penalised quasi-likelihood: the model is linearised about the joint mode of beta and u."""

from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.layout import Parameters
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.families.base import Family
from sparseglmm.families.working import FisherWeights
from sparseglmm.methods.linearised import equations as linearised
from sparseglmm.methods.linearised.result import PqlResult


def estimate(model: Model, settings: Settings) -> Estimate:
    """Fit by PQL, with ML or REML variance components."""
    return linearised.estimate(model, settings, working_family, "penalised quasi-likelihood (PQL)")


def working_family(family: Family, part: Part, parameters: Parameters) -> Family:
    """The family itself, with expected weights where it has them."""
    return FisherWeights(family) if family.is_glm and not family.is_quadratic else family


METHOD = Method(
    "pql",
    estimate,
    reml="all",
    options=linearised.OPTIONS,
    has_conditional_scores=True,
    small_cluster_fault="PQL then draws coefficients and variances towards zero",
    result_class=PqlResult,
)
