"""Fits by `method="auto"`, brought to one approximation so that their likelihoods compare."""

from collections.abc import Sequence
from dataclasses import replace

from sparseglmm.engine.estimate import Settings
from sparseglmm.errors import ModelError, TooLargeError
from sparseglmm.fitting.finish import labelled
from sparseglmm.results.fit import FitResult

Numbered = tuple[int, FitResult]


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
        targets = [named[0]._settings] if named[0]._settings.method in CANDIDATES else []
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


def _refit(fit: FitResult, target: Settings) -> FitResult:
    settings = fit._settings
    is_alike = settings.method is target.method and settings.options == target.options
    if is_alike or fit._estimate.chosen is None or approximation(fit) is None:
        return fit
    settings = replace(settings, method=target.method, options=target.options)
    return labelled(fit._model, fit._labels, settings, settings.run(fit._model))
