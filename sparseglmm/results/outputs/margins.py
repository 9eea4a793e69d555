"""Average marginal effects, and marginal means with their contrasts."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm.errors import ModelError
from sparseglmm.results.coefficients import listed
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.averages import Averages, interleave
from sparseglmm.results.outputs.grid import Covariates, show_value
from sparseglmm.results.outputs.margin_tables import MarginalMeans, Margins
from sparseglmm.results.outputs.slopes import either_side


def marginal_effects(fit: Fitted, variables: Any, scale: str, effects: str) -> Margins:
    """See `FitResult.marginal_effects`."""
    data, average = Covariates(fit, "marginal_effects"), Averages(fit, scale, effects)
    found = {}
    for name in data.predictors if variables is None else data.check("variables", variables):
        levels = data.levels(name)
        if levels is None:
            above, below, distances = either_side(fit, data, name)
            high, low = (average(data.weights, rows, per=distances) for rows in (above, below))
            found[name] = high.less(low)
            continue
        first, *others = (average(data.weights, data.observed({name: value})) for value in levels)
        for level, mean in zip(levels[1:], others):
            found[f"{name}[{show_value(level)} - {show_value(levels[0])}]"] = mean.less(first)
    # A predictor of the dispersion alone, say, moves no mean and so has nothing to test.
    idle = [name for name, effect in found.items() if not any(map(np.any, effect))]
    if idle and variables is not None:
        raise ModelError(f"In this model, {idle[0]} has no effect on the {scale} scale.")
    found = {name: effect for name, effect in found.items() if name not in idle}
    if not found:
        raise ModelError("The model has no predictor whose marginal effect could be given.")
    return Margins(
        fit,
        average.names(list(found)),
        interleave(list(found.values())),
        "Average marginal effects",
        average.note + ".",
    )


def marginal_means(
    fit: Fitted,
    by: Any,
    at: Mapping[str, Any] | None,
    over: str,
    scale: str,
    effects: str,
    data: Covariates | None = None,
) -> MarginalMeans:
    """See `FitResult.marginal_means`."""
    check_choice("over", over, ("grid", "data"))
    data, average = data or Covariates(fit, "marginal_means"), Averages(fit, scale, effects)
    by = data.check("by", () if by is None else by)
    shown, held = _settings(data, by, at)
    found = {}
    for cell in product(*shown.values()):
        values = {**held, **dict(zip(shown, cell))}
        rows = data.grid(values) if over == "grid" else data.observed(values)
        weights = np.full(len(rows.obs), 1 / len(rows.obs)) if over == "grid" else data.weights
        name = ":".join(f"{variable}[{show_value(value)}]" for variable, value in zip(shown, cell))
        found[name or "overall"] = average(weights, rows, is_sample=over == "data")
    cells = pd.DataFrame(product(average.categories, *shown.values()), columns=[None, *shown])
    others = "weighted equally, with numbers at their means" if over == "grid" else "as observed"
    fixed = "".join(f"; {name} = {show_value(value)}" for name, value in held.items())
    note = f"{average.note}; other predictors {others}{fixed}."
    return MarginalMeans(
        cells,
        average.bounds,
        fit,
        average.names(list(found)),
        interleave(list(found.values())),
        "Marginal means",
        note,
    )


def _settings(
    data: Covariates, by: Sequence[str], at: Mapping[str, Any] | None
) -> tuple[dict[str, list[Any]], dict[str, Any]]:
    """The values of the variables that split the means, and the value of those that are held."""
    if not isinstance(at, Mapping | None):
        raise ModelError('at must map columns to values, as in {"age": [30, 50]}.')
    given = {}
    for name, value in (at or {}).items():
        data.check("at", name)
        given[name] = list(dict.fromkeys(listed(value)))
        if not given[name]:
            raise ModelError(f"at gives no value for {name!r}.")
    shown = {}
    for name in [*by, *(name for name, values in given.items() if len(values) > 1)]:
        values = given.get(name) or data.levels(name)
        if values is None:
            raise ModelError(f"{name!r} is a number, so give its values: at={{{name!r}: [...]}}.")
        shown[name] = values
    return shown, {name: values[0] for name, values in given.items() if name not in shown}
