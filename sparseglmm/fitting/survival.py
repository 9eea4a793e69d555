"""From a design to a Cox model."""

from dataclasses import replace

import numpy as np

from sparseglmm._types import Array
from sparseglmm.design import Design, code_response
from sparseglmm.engine.model import Model
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.cox import Cox, Lifetimes
from sparseglmm.fitting.build import build_model, within_sets
from sparseglmm.fitting.request import Request
from sparseglmm.results.labels import Labels


def build(design: Design, request: Request) -> tuple[Model, Labels]:
    """The model of ``Surv(...)``, with a baseline hazard for each level of ``strata()``."""
    assert isinstance(request.family, Cox)
    response = code_response(design, "survival")
    strata = np.zeros(len(response.y), np.int32)
    if design.strata is not None:
        strata = design.strata.codes
        _check_random_effects(design, strata)
    model, labels = build_model(design, request, response, strata)
    obs = Lifetimes(response.y, None, model.observations.weights, strata)
    if not (n_events := obs.weighted(obs.y[:, 1]).sum()):
        raise DataError(f"{response.name} has no event, so there is nothing to fit.")
    notes = [f"Events: {n_events:,.0f}; ties by {request.family.ties.capitalize()}'s method."]
    if design.strata is not None:
        notes.append(f"Strata with their own baseline hazard: {len(design.strata.labels):,}.")
    return replace(model, observations=obs), replace(labels, notes=(*labels.notes, *notes))


def _check_random_effects(design: Design, strata: Array) -> None:
    for term in design.random:
        if within_sets(term.factor.codes[:, None], strata).any():
            continue
        for name, differences in zip(term.names, within_sets(term.values, strata).T):
            if not differences.any():
                raise ModelError(
                    f"The random effect '{name}' for '{term.factor.name}' is constant within every "
                    "stratum, so the baseline hazards absorb it. Remove the effect or strata()."
                )
