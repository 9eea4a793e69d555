"""Fits by `method="auto"`, brought to one approximation so that their likelihoods compare."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from sparseglmm.engine.estimate import Settings
from sparseglmm.engine.identification import with_ridges
from sparseglmm.errors import ModelError, TooLargeError
from sparseglmm.fitting.finish import labelled, warn_about
from sparseglmm.results.fit import FitResult

Numbered = tuple[int, FitResult]
Result = TypeVar("Result")

_OBSERVED = {"y": "responses", "trials": "trials", "weights": "weights", "sets": "strata"}


def check_rows(fits: Sequence[Numbered]) -> None:
    """Refuse fits whose likelihoods are of different data."""
    for (i, first), (j, second) in pairwise(fits):
        a, b = first._model.observations, second._model.observations
        are_framed = first._labels.design is not None and second._labels.design is not None
        if len(a) != len(b) or (
            are_framed and not first._labels.index.equals(second._labels.index)
        ):
            raise ModelError(
                f"Fits {i} and {j} use different rows ({len(a):,} and {len(b):,}), so they cannot "
                "be compared. Drop the rows with missing values first, and fit both to the rest."
            )
        for name, what in _OBSERVED.items():
            if name == "sets" and first.family.has_residual_variance:
                continue  # subjects are part of the model, and not of the data
            observed, other = (
                np.ones(len(a)) if v is None else v for v in (getattr(a, name), getattr(b, name))
            )
            if not np.array_equal(observed, other):
                raise ModelError(
                    f"Fits {i} and {j} have different {what}, so they cannot be compared."
                )


def approximation(fit: FitResult) -> str | None:
    """Which likelihood a fit has; None for an exact one."""
    if not fit._model.terms:
        return None
    describe = fit._settings.method.approximation
    return fit.method if describe is None else describe(fit.family, fit._settings)


def to_common_method(fits: Sequence[Numbered]) -> tuple[list[Numbered], list[str]]:
    """The fits, with those whose method was chosen for them refitted if need be, and a note.

    They take the method that the user named for another fit, or else the most accurate of their
    own that suits them all. Where there is none, they come back unchanged.
    """
    inexact = [fit for _, fit in fits if approximation(fit) is not None]
    named = [fit for fit in inexact if fit._estimate.chosen is None]
    if len(set(map(approximation, inexact))) < 2 or len(set(map(approximation, named))) > 1:
        return list(fits), []
    from sparseglmm.methods.auto.estimate import CANDIDATES, with_method

    if named:
        is_candidate = any(named[0]._settings.method is method for method in CANDIDATES)
        targets = [named[0]._settings] if is_candidate else []
    else:
        best = min(CANDIDATES.index(fit._settings.method) for fit in inexact)
        targets = [with_method(inexact[0]._settings, method) for method in CANDIDATES[best:]]
    for target in targets:
        try:
            common = [(number, _refit(fit, target)) for number, fit in fits]
        except (ModelError, TooLargeError):  # as when quadrature meets crossed terms
            continue
        changed = [str(number) for (number, old), (_, new) in zip(fits, common) if new is not old]
        which = f"Fit {changed[0]} was" if len(changed) == 1 else f"Fits {', '.join(changed)} were"
        return common, [
            f'{which} refitted by method="{target.method.name}", so that all the likelihoods are '
            "approximated in one way."
        ]
    return list(fits), []


def with_comparable_likelihoods(results: Sequence[Result]) -> list[Result | FitResult]:
    """The results, of which those that share their data are brought to a common method."""
    groups: list[list[Numbered]] = []
    for number, fit in enumerate(results):
        if isinstance(fit, FitResult) and _has_plain_likelihood(fit):
            alike = [group for group in groups if _share_rows(group[0], (number, fit))]
            groups += [[]] * (not alike)
            (alike or groups)[-1].append((number, fit))
    common = {number: fit for group in groups for number, fit in to_common_method(group)[0]}
    return [common.get(number, result) for number, result in enumerate(results)]


def _has_plain_likelihood(fit: FitResult) -> bool:
    is_plain = fit._estimate.covariance_kind == "model" and fit._has_rows
    return is_plain and fit._estimate.loglik is not None


def _share_rows(first: Numbered, second: Numbered) -> bool:
    try:
        check_rows([first, second])
    except ModelError:
        return False
    return True


def _refit(fit: FitResult, target: Settings) -> FitResult:
    settings = fit._settings
    is_alike = settings.method is target.method and settings.options == target.options
    if is_alike or fit._estimate.chosen is None or approximation(fit) is None:
        return fit
    settings = replace(settings, method=target.method, options=target.options)
    estimate = with_ridges(fit._model, settings, settings.run(fit._model))
    refitted = labelled(fit._model, fit._labels, settings, estimate)
    if not refitted.converged:
        warn_about(refitted)
    return refitted
