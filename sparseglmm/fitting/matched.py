"""From a design to a conditional-logit model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparseglmm.design import Design, code_response
from sparseglmm.engine.model import Model
from sparseglmm.errors import DataError, ModelError
from sparseglmm.fitting.build import build_model, read_design, within_sets
from sparseglmm.fitting.request import Request
from sparseglmm.results.labels import Labels

#: A per-row argument that is missing in the rows to drop, so that one mask drops them.
INFORMATIVE = "informative sets"


def build(design: Design, request: Request) -> tuple[Model, Labels]:
    """The model of the matched sets that have both a case and a control."""
    check_design(design)
    assert design.strata is not None
    response, sets = code_response(design, "binary"), design.strata.codes
    informative = informative_sets(sets, response.y)
    if not informative.any():
        raise DataError(f"No level of '{design.strata.name}' has both a case and a control.")
    if not informative.all():
        marks = np.zeros(len(design.frame))
        marks[design.rows[~informative[sets]]] = np.nan
        request = replace(request, row_args={**request.row_args, INFORMATIVE: marks})
        model, labels = build(read_design(design.formula, design.frame, request), request)
        note = dropped_note((~informative).sum())
        return model, replace(labels, notes=(*labels.notes, note))
    check_random_effects(design, varying_effects(design, sets))
    model, labels = build_model(design, request, response, sets)
    return model, replace(labels, notes=(f"Matched sets used: {len(informative):,}.",))


def check_design(design: Design) -> None:
    """Raise unless the design has matched sets, and no frequencies."""
    if design.strata is None:
        raise ModelError(
            "The conditional_logit family needs the matched sets: add strata(set) to the formula."
        )
    if "freq_weights" in design.row_args:
        raise ModelError(
            "freq_weights= does not apply to the conditional_logit family. Repeat the rows, as "
            "with data.loc[data.index.repeat(counts)]."
        )


def informative_sets(sets: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether each set has both a case and a control."""
    cases = np.bincount(sets, y)
    return (cases > 0) & (cases < np.bincount(sets))


def dropped_note(count: int) -> str:
    """The summary's sentence on the other sets."""
    return f"Sets with no case or no control were dropped: {count:,}."


def varying_effects(design: Design, sets: np.ndarray) -> list[np.ndarray]:
    """For each term, whether each of its effects differs between the rows of some set."""
    return [
        np.asarray(within_sets(term.values, sets).any(axis=0))
        | within_sets(term.factor.codes[:, None], sets).any()
        for term in design.random
    ]


def check_random_effects(design: Design, varying: Sequence[np.ndarray]) -> None:
    """Raise if conditioning removes a random effect."""
    for term, flags in zip(design.random, varying):
        for name, varies in zip(term.names, flags):
            if not varies:
                raise ModelError(
                    f"The random effect '{name}' for '{term.factor.name}' is constant within every "
                    "matched set, so conditioning removes it. A random exposure effect is written "
                    f"(0 + exposure | {term.factor.name})."
                )
