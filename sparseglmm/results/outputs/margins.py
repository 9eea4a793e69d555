"""Average marginal effects, and marginal means with their contrasts."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.errors import ModelError, SeparationWarning, warn
from sparseglmm.inference.delta import delta_covariance, is_unbounded, jacobian
from sparseglmm.inference.linear import Linear
from sparseglmm.results.coefficients import Coefficients, listed
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.grid import Covariates, show_value
from sparseglmm.results.outputs.prediction import Predictor, warn_of_range
from sparseglmm.results.outputs.rows import Rows, has_nominal_effects
from sparseglmm.results.summary import Summary
from sparseglmm.results.support import separated_directions

#: The step of a derivative in a covariate, in its standard deviations.
_STEP = 1e-4


class Margins(Coefficients):
    """Functions of a fit's parameters, with the delta method's covariance."""

    def __init__(
        self,
        fit: Fitted,
        names: Sequence[str],
        values: Array,
        slopes: Array,
        title: str,
        note: str,
    ) -> None:
        self._fit, self._slopes, self._note = fit, slopes, note
        covariance = delta_covariance(slopes, fit.estimate.covariance)
        unknown = is_unbounded(slopes, fit.estimate.unbounded)
        covariance[unknown] = covariance[:, unknown] = np.nan
        super().__init__(names, values, covariance, fit.df_of_each(slopes), title)

    @property
    def _is_empirical(self) -> bool:
        return self._fit.linear().is_empirical

    @property
    def _cluster_df(self) -> float:
        return self._fit.linear().cluster_df

    def _linear(self) -> Linear:
        system = super()._linear()
        to_x = np.linalg.solve(system.matrix, self._slopes)
        return system._replace(df=lambda rows: self._fit.linear().df(rows @ to_x))

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report to print, with 1 - `alpha` confidence limits."""
        return Summary(self._title, tables=[("Estimates", self._table(alpha))], notes=[self._note])


class MarginalMeans(Margins):
    """Marginal means, as `FitResult.marginal_means` returns them."""

    def __init__(self, cells: pd.DataFrame, *arguments: Any) -> None:
        super().__init__(*arguments)
        #: The label of each mean under each variable, and under None its category.
        self._cells = cells

    def _table(self, alpha: float) -> pd.DataFrame:
        return super()._table(alpha).iloc[:, [0, 1, 4, 5]]

    def pairwise(
        self, *, within: str | Sequence[str] | None = None, adjust: str = "tukey"
    ) -> "Contrasts":
        """The difference of every pair of means; for categories, within each category.

        Parameters
        ----------
        within : str or list of str, optional
            Compare only means that share these variables of `by`.
        adjust : {"tukey", "bonferroni", "none"}
            For the p-values and limits of each set of means that are compared.
        """
        check_choice("adjust", adjust, ("tukey", "bonferroni", "none"))
        within = [] if within is None else listed(within)
        if unknown := [name for name in within if name not in list(self._cells)[1:]]:
            raise ModelError(f"within names {unknown[0]!r}, which the means are not split by.")
        keys = self._cells[[self._cells.columns[0], *within]].itertuples(index=False, name=None)
        sets: dict[Any, list[int]] = {}
        for position, key in enumerate(keys):
            sets.setdefault(key, []).append(position)
        pairs = [pair for members in sets.values() for pair in combinations(members, 2)]
        if not pairs:
            raise ModelError("There are no two means to compare.")
        a, b = np.transpose(pairs)
        names = [f"{self._names[i]} - {self._names[j]}" for i, j in pairs]
        size = len(self._names) // len(sets)
        note = f"{self._note} Adjustment for {size * (size - 1) // 2} comparisons: {adjust}."
        differences = self._values[a] - self._values[b], self._slopes[a] - self._slopes[b]
        with computing():
            return Contrasts(
                adjust, size, self._fit, names, *differences, "Pairwise contrasts", note
            )


class Contrasts(Margins):
    """Differences within sets of `n_means` means, with adjusted p-values and limits."""

    def __init__(self, adjust: str, n_means: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._is_tukey, self._n_means = adjust == "tukey" and n_means > 2, n_means
        self._n_tests = n_means * (n_means - 1) // 2 if adjust == "bonferroni" else 1

    def _pvalues(self, statistics: Array, df: Array | float) -> Array:
        if not self._is_tukey:
            return np.minimum(super()._pvalues(statistics, df) * self._n_tests, 1.0)
        from scipy.stats import studentized_range

        return studentized_range.sf(np.sqrt(2) * np.abs(statistics), self._n_means, df)

    def _critical_values(self, alpha: float, df: Array | float) -> Array:
        if not self._is_tukey:
            return super()._critical_values(alpha / self._n_tests, df)
        from scipy.stats import studentized_range

        counts, which = np.unique(df, return_inverse=True)
        return studentized_range.isf(alpha, self._n_means, counts)[which] / np.sqrt(2)


class _Averages:
    """Weighted sums of predictions, each with its derivatives in the parameters."""

    def __init__(self, fit: Fitted, scale: str, effects: str) -> None:
        self._fit, self._scale = fit, check_choice("scale", scale, ("response", "link"))
        self._effects = check_choice("effects", effects, ("average", "zero"))
        if scale == "response" and not fit.family.support.has_response_scale:
            raise ModelError(
                f"The likelihood of the {fit.family.name} family leaves out the baseline risk, so "
                'there is no mean response to average. Use scale="link".'
            )
        if scale == "link" and has_nominal_effects(fit):
            raise ModelError(
                'With nominal=, each threshold has a predictor of its own. Use scale="response".'
            )
        if len(separated_directions(fit)):
            warn(
                "Some coefficients are infinite (separation). Margins that involve their rows "
                "have no standard error, or one that is too small.",
                SeparationWarning,
            )
        names = fit.family.predictor_names if scale == "link" else fit.labels.response.categories
        has_several = fit.family.support.has_categories and names
        self.categories = [f"{name}:" for name in names or ()] if has_several else [""]
        held = "averaged over" if effects == "average" else "at zero"
        self.note = f"On the {scale} scale" + f", {held} random effects" * bool(fit.model.terms)

    def __call__(self, weights: Array, rows: Rows, baseline: Rows | None = None) -> Array:
        """(categories, 1 + parameters): the sum for `rows` less that for `baseline`."""
        fit = self._fit
        predict: Callable[[Array], Array] = Predictor(fit, rows, self._scale, self._effects)
        subtract = (
            None if baseline is None else Predictor(fit, baseline, self._scale, self._effects)
        )

        def total(x: Array) -> Array:
            return np.atleast_1d(weights @ (predict(x) - (subtract(x) if subtract else 0.0)))

        slopes = jacobian(total, fit.x, fit.estimate, fit.model.layout)
        if self._scale == "response":
            warn_of_range(fit, predict(fit.x))
        return np.column_stack([total(fit.x), slopes])

    def stack(self, named: Mapping[str, Array]) -> tuple[list[str], Array, Array]:
        """Names, values and derivatives, category by category."""
        table = np.stack(list(named.values()), axis=1).reshape(
            len(self.categories) * len(named), -1
        )
        names = [category + name for category in self.categories for name in named]
        return names, table[:, 0], table[:, 1:]


def marginal_effects(fit: Fitted, variables: Any, scale: str, effects: str) -> Margins:
    """See `FitResult.marginal_effects`."""
    data, average = Covariates(fit, "marginal_effects"), _Averages(fit, scale, effects)
    found = {}
    for name in data.predictors if variables is None else data.check("variables", variables):
        levels = data.levels(name)
        if levels is None:
            found[name] = _average_slope(data, name, average)
            continue
        first, *others = (average(data.weights, data.observed({name: value})) for value in levels)
        for level, mean in zip(levels[1:], others):
            found[f"{name}[{show_value(level)} - {show_value(levels[0])}]"] = mean - first
    # A predictor of the dispersion alone, say, moves no mean and so has nothing to test.
    idle = [name for name, effect in found.items() if not effect.any()]
    if idle and variables is not None:
        raise ModelError(f"In this model, {idle[0]} has no effect on the {scale} scale.")
    found = {name: effect for name, effect in found.items() if name not in idle}
    if not found:
        raise ModelError("The model has no predictor whose marginal effect could be given.")
    return Margins(fit, *average.stack(found), "Average marginal effects", average.note + ".")


def _average_slope(data: Covariates, name: str, average: _Averages) -> Array:
    values = data.frame[name].to_numpy(dtype=float)
    step = _STEP * values.std()
    # Splines and logarithms may not exist beyond the range of the data.
    high, low = np.minimum(values + step, values.max()), np.maximum(values - step, values.min())
    if step and not data.is_cut(name):
        above, below = data.observed({name: high}), data.observed({name: low})
        if not _is_stepwise(above, below):
            return average(data.weights / (high - low), above, below)
    raise ModelError(
        f"{name!r} is constant or enters the model in steps, so it has no slope. Leave it out of "
        f"variables=, or compare values with marginal_means({name!r}, at={{{name!r}: [...]}})."
    )


def _is_stepwise(above: Rows, below: Rows) -> bool:
    """Whether a tiny change in a covariate makes a column jump, or changes nothing."""
    pairs = [(above.X, below.X), (above.offset, below.offset), *zip(above.side, below.side)]
    pairs += zip(above.slopes or (), below.slopes or ())
    moves = False
    for high, low in pairs:
        if high is not None and low is not None and high.size:
            change = np.abs(high - low).max(axis=0)
            if (change > 0.5 * np.ptp(np.concatenate([high, low]), axis=0)).any():
                return True
            moves = moves or bool(change.any())
    return not moves


def marginal_means(
    fit: Fitted, by: Any, at: Mapping[str, Any] | None, over: str, scale: str, effects: str
) -> MarginalMeans:
    """See `FitResult.marginal_means`."""
    check_choice("over", over, ("grid", "data"))
    data, average = Covariates(fit, "marginal_means"), _Averages(fit, scale, effects)
    by = data.check("by", () if by is None else by)
    shown, held = _settings(data, by, at)
    found = {}
    for cell in product(*shown.values()):
        values = {**held, **dict(zip(shown, cell))}
        rows = data.grid(values) if over == "grid" else data.observed(values)
        weights = np.full(len(rows.X), 1 / len(rows.X)) if over == "grid" else data.weights
        name = ":".join(f"{variable}[{show_value(value)}]" for variable, value in zip(shown, cell))
        found[name or "overall"] = average(weights, rows)
    cells = pd.DataFrame(product(average.categories, *shown.values()), columns=[None, *shown])
    others = "weighted equally, with numbers at their means" if over == "grid" else "as observed"
    fixed = "".join(f"; {name} = {show_value(value)}" for name, value in held.items())
    note = f"{average.note}; other predictors {others}{fixed}."
    return MarginalMeans(cells, fit, *average.stack(found), "Marginal means", note)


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
