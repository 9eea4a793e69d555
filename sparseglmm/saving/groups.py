"""The labels and effects of the groups, and when a file leaves them out."""

from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.errors import DataWarning, warn
from sparseglmm.methods.mcmc.result import McmcEstimate
from sparseglmm.methods.npml.result import NpmlEstimate
from sparseglmm.results import effects
from sparseglmm.results.fit import FitResult
from sparseglmm.saving.stand_ins import describe_locations
from sparseglmm.saving.values import Record

ON_REQUEST, SINGLE_ROWS = "on request", "single rows"


def left_out(name: str, count: int, reason: str) -> Record:
    """The record of a factor without its labels and effects."""
    return {"name": name, "count": count, "left_out": reason}


def describe_groups(result: FitResult, keep: bool | None) -> list[Record]:
    """A record for each grouping factor."""
    records = []
    for name, terms in effects.groups(result._fitted).items():
        count = len(result._labels.terms[terms[0]].levels)
        if keep is False:
            records.append(left_out(name, count, ON_REQUEST))
        elif keep is None and _are_single_rows(result, terms[0], count):
            records.append(left_out(name, count, SINGLE_ROWS))
        else:
            records.append({"name": name, "count": count, "left_out": None})
            records[-1].update(_describe_effects(result, name, terms))
    return records


def warn_of_single_rows(records: list[Record]) -> None:
    """Say which factors were left out without the user's asking."""
    if names := dict.fromkeys(r["name"] for r in records if r["left_out"] == SINGLE_ROWS):
        warn(
            f"The labels and effects of {', '.join(names)} were not saved: most of those groups "
            "are single rows, whose responses the effects would reveal. Use groups=True to save "
            "them all the same.",
            DataWarning,
        )


def _are_single_rows(result: FitResult, position: int, count: int) -> bool:
    if result._is_distributed:  # the sizes of its groups are not at hand
        return 2 * count > len(result._model.observations)
    sizes = np.bincount(result._model.terms[position].Z.indices)
    return bool(2 * (sizes == 1).sum() > (sizes > 0).sum())


def _describe_effects(result: FitResult, name: str, terms: list[int]) -> Record:
    modes, errors = result.random_effects[name], result.random_effects_se[name]
    if result._is_distributed:
        n_effects = len(effects.effect_names(result._fitted, terms))
        modes, errors = (_collected(frame, n_effects) for frame in (modes, errors))
    labels, estimate = modes.index, result._estimate
    found: Record = {
        "labels": labels.remove_unused_levels() if labels.nlevels > 1 else labels,
        "effects": modes.to_numpy(float),
        "std_errors": errors.to_numpy(float),
    }
    if isinstance(estimate, McmcEstimate) and estimate.effect_draws is not None:
        found["draws"] = np.concatenate([estimate.effect_draws[t] for t in terms], axis=3)
    if isinstance(estimate, NpmlEstimate):
        found["memberships"] = estimate.mixing.memberships
    if (locations := describe_locations(result._model.terms[terms[0]].precision)) is not None:
        found["locations"] = locations
    return found


def _collected(lazy: Any, n_effects: int) -> pd.DataFrame:
    """A Dask frame of effects as a fit in memory has it."""
    frame = lazy.compute()
    if frame.shape[1] > n_effects:
        labels = pd.MultiIndex.from_frame(frame.iloc[:, :-n_effects])
        frame = frame.iloc[:, -n_effects:].set_axis(labels)
    return frame.sort_index()
