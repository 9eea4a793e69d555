"""Check the response and code it as a family needs it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.design.build import Design, Response
from sparseglmm.design.factors import code_labels
from sparseglmm.design.frames import (
    as_series,
    clean,
    is_text,
    missing_rows,
    numbers,
    row_argument,
    row_error,
)
from sparseglmm.design.labels import check_labels, listing, show
from sparseglmm.design.spec import describe_argument
from sparseglmm.design.ties import tie_rounded_times
from sparseglmm.errors import DataError, DataWarning, ModelError, warn

_ANSWERS = {"yes": True, "no": False, "true": True, "false": False}
_COUNT_TOLERANCE = 1e-8  # counts that come from arithmetic on floats
_PROPORTION_TOLERANCE = 2e-7  # proportions that were stored as float32
_MAX_CATEGORIES = 1000
_HURDLE = 'A hurdle model takes zeros: add zero_inflation="~ 1".'


@dataclass(frozen=True, eq=False)
class CodedResponse:
    """A response in the form that a family reads.

    Attributes
    ----------
    name : str
    y : ndarray of float64
        Shape (n,); (n, K) counts for a nominal response, or an ordered one in ``cbind``; for
        survival, columns of the time and the event, and then of any start.
    trials : ndarray or None
        Binomial totals; None where every row is one trial.
    categories : tuple or None
        The labels of an ordered or nominal response, or the two of a labelled binary one.
    event : object or None
        The label that was coded as 1.
    """

    name: str
    y: np.ndarray
    trials: np.ndarray | None = None
    categories: tuple[Any, ...] | None = None
    event: Any = None


@dataclass(frozen=True, eq=False)
class _Input:
    response: Response
    index: pd.Index
    trials: pd.Series | None
    counted: np.ndarray | None  # rows of positive weight
    quiet: bool = False
    has_fractions: bool = False  # whether successes and trials need not be whole

    @property
    def name(self) -> str:
        return self.response.name

    @property
    def what(self) -> str:
        return f"The response '{self.name}'"

    def single(self) -> pd.Series:
        if self.response.form != "single":
            needs = "cox" if self.response.form == "Surv" else "binomial, ordinal or multinomial"
            raise ModelError(
                f"{self.what} has {len(self.response.columns)} columns, but this model takes "
                f"one. It suits the {needs} family."
            )
        return self.response.columns[0]

    def require(self, good: np.ndarray, problem: str, values: np.ndarray, advice: str = "") -> None:
        if not good.all():
            raise DataError(f"{row_error(problem, ~good, values, self.index)} {advice}".rstrip())

    def counts(self, column: pd.Series, what: str) -> np.ndarray:
        values = numbers(column, what, self.index)
        if column.dtype.kind == "f" and not self.has_fractions:
            whole = np.rint(values)
            close = np.abs(values - whole) <= _COUNT_TOLERANCE
            self.require(close, f"{what} must hold whole numbers", values)
            values = np.add(whole, 0.0, out=whole)  # no negative zeros
        self.require(values >= 0, f"{what} cannot be negative", values)
        return values

    def count_columns(self) -> list[np.ndarray]:
        return [self.counts(c, f"'{c.name}' in {self.name}") for c in self.response.columns]


def code_response(design: Design, kind: str, *, quiet: bool = False) -> CodedResponse:
    """Check and code the response of a design.

    Parameters
    ----------
    design : Design
        Its ``row_args["trials"]``, if any, are the binomial totals.
    kind : str
        The `kind` of a family's support, such as "real", "count" or "binomial".
    quiet : bool
        Do not warn of categories without observations.

    Returns
    -------
    CodedResponse
        Rows of weight zero whose category is dropped move to a neighbouring category
        (ordered) or have no count (nominal).
    """
    weight = design.positive_weight
    counted = None if weight is None else design.numeric(weight) > 0
    trials = design.row_args.get("trials")
    return _code(_Input(design.response, design.index, trials, counted, quiet), kind)


def code_response_array(y: Any, kind: str, trials: Any = None) -> CodedResponse:
    """Check and code a response given as an array.

    Parameters
    ----------
    y : array_like, shape (n,) or (n, k)
        Several columns mean ``cbind(...)``, or ``Surv(...)`` for a survival response.
    kind : str
        As in `code_response`.
    trials : array_like or number, optional

    Returns
    -------
    CodedResponse
    """
    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
    try:
        two_dimensional = len(y.shape if hasattr(y, "shape") else np.shape(y)) == 2
    except ValueError:
        raise DataError("The rows of y differ in length.") from None
    if two_dimensional:
        table = y if isinstance(y, pd.DataFrame) else pd.DataFrame(np.asarray(y))
        names = table.columns if table is y else [f"y[:, {j}]" for j in table.columns]
        columns = [table.iloc[:, j].rename(name) for j, name in enumerate(names)]
    else:
        columns = [as_series(y, "y")]
    if not columns or len(columns[0]) == 0:
        raise DataError("y is empty.")
    columns = [column.copy() for column in columns]  # the fit must outlast edits of y
    index = pd.RangeIndex(len(columns[0])) if index is None else index
    if trials is not None:
        if isinstance(trials, str):
            raise DataError("trials must be an array: there is no data frame to take it from.")
        if isinstance(trials, pd.Series) and not isinstance(y, pd.Series | pd.DataFrame):
            trials = trials.array
        trials = row_argument(pd.DataFrame(index=index), trials, "trials")
    for column in columns if trials is None else [*columns, trials]:
        if (bad := missing_rows(column)) is not None:
            raise row_error(f"{column.name} has a missing value", bad, column.array, index)
    form = "single" if len(columns) == 1 else "Surv" if kind == "survival" else "cbind"
    response = Response("y", form, tuple(map(clean, columns)))
    return _code(_Input(response, index, None if trials is None else clean(trials), None), kind)


def _code(given: _Input, kind: str) -> CodedResponse:
    if given.trials is not None and kind not in ("binomial", "share"):
        raise ModelError("trials applies only to a binomial response.")
    if given.trials is not None and given.response.form == "cbind":
        raise ModelError(f"Give trials or the two columns of {given.name}, not both.")
    return _CODERS[kind](given)


def _real(given: _Input) -> CodedResponse:
    return CodedResponse(given.name, numbers(given.single(), given.what, given.index))


def _positive(given: _Input) -> CodedResponse:
    coded = _real(given)
    advice = _HURDLE + ' So does family="tweedie".' if coded.y.min() == 0 else ""
    given.require(coded.y > 0, f"{given.what} must be positive for this family", coded.y, advice)
    return coded


def _nonnegative(given: _Input) -> CodedResponse:
    coded = _real(given)
    given.require(coded.y >= 0, f"{given.what} cannot be negative", coded.y)
    return coded


def _proportion_or_zero(given: _Input) -> CodedResponse:
    coded = _nonnegative(given)
    advice = "Divide percentages by 100; for successes out of trials use the binomial family."
    if coded.y.max() == 1:
        advice = 'For ones without zeros, model 1 - y with zero_inflation="~ 1".'
    given.require(coded.y < 1, f"{given.what} must be below 1 for this family", coded.y, advice)
    return coded


def _proportion(given: _Input) -> CodedResponse:
    coded = _proportion_or_zero(given)
    given.require(coded.y > 0, f"{given.what} must be above 0 for this family", coded.y, _HURDLE)
    return coded


def _count(given: _Input) -> CodedResponse:
    return CodedResponse(given.name, given.counts(given.single(), given.what))


def _positive_count(given: _Input) -> CodedResponse:
    coded = _count(given)
    given.require(coded.y > 0, f"{given.what} must be 1 or more for this family", coded.y, _HURDLE)
    return coded


def _share(given: _Input) -> CodedResponse:
    """A binomial response whose successes and trials may have fractions."""
    column = given.response.columns[0]
    if given.response.form == "single" and given.trials is None and column.dtype.kind == "f":
        y = numbers(column, given.what, given.index)
        if (y % 1).any():
            advice = "Divide percentages by 100, or give the totals as trials=."
            given.require((y >= 0) & (y <= 1), f"{given.what} must be from 0 to 1", y, advice)
            # Without trials, a row would be taken for a binary one.
            return CodedResponse(given.name, y, np.ones(len(y)))
    try:
        return _binomial(given)  # which rounds what is whole but for rounding errors
    except DataError:
        return _binomial(replace(given, has_fractions=True))


def _binomial(given: _Input) -> CodedResponse:
    if given.response.form == "cbind":
        if len(given.response.columns) != 2:
            raise ModelError(
                f"A binomial response has two columns, successes and failures, but {given.name} "
                f"has {len(given.response.columns)}. More categories need the multinomial family."
            )
        y, failures = given.count_columns()
        trials = y + failures
    elif given.trials is not None:
        trials = given.counts(given.trials, describe_argument("trials", given.trials))
        y = _successes(given, trials)
    else:
        advice = (
            "For counts or proportions give trials=, or write cbind(successes, failures). Shares "
            'without trials need sg.quasi or family="beta".'
        )
        return _zero_one(given, given.single(), given.what, advice)
    if not trials.any():
        raise DataError(f"{given.what} has no trials in any row.")
    is_binary = (trials == 1).all() and not given.has_fractions
    return CodedResponse(given.name, y, None if is_binary else trials)


def _successes(given: _Input, trials: np.ndarray) -> np.ndarray:
    column = given.single()
    y = numbers(column, f"With trials, the response '{given.name}'", given.index)
    if y.min() >= 0 and y.max() <= 1 and (np.abs(y - np.rint(y)) > _COUNT_TOLERANCE).any():
        if given.has_fractions:
            return y * trials
        successes = np.rint(y * trials)
        close = np.abs(y * trials - successes) <= _PROPORTION_TOLERANCE * trials
        problem = f"{given.what} is a proportion that is not a whole number out of its trials"
        given.require(close, problem, y, "Give the number of successes instead.")
        return successes
    y = given.counts(column, given.what)
    if (above := y > trials).any():
        advice = f"That row has {show(trials[above.argmax()])} trials."
        given.require(~above, f"{given.what} has more successes than trials", y, advice)
    return y


def _binary(given: _Input) -> CodedResponse:
    return _zero_one(given, given.single(), given.what)


def _zero_one(given: _Input, column: pd.Series, what: str, advice: str = "") -> CodedResponse:
    if column.dtype.kind == "b":
        return CodedResponse(given.name, column.to_numpy(np.float64), None, (False, True), True)
    if not (is_text(column) or column.dtype == "category"):
        y = numbers(column, what, given.index)
        good = (y == 0) | (y == 1)
        if not good.all() and y.min() == 1 and y.max() == 2:
            advice = f"If 2 is the event, write I({column.name} == 2). {advice}"
        given.require(good, f"{what} must be 0 or 1", y, advice)
        return CodedResponse(given.name, y)

    codes, levels = code_labels(str(column.name), column)
    check_labels(str(column.name), levels)
    if len(levels) > 2:
        problem = f"{what} must have two levels, but has {len(levels):,} ({listing(levels)})"
        rarest = np.bincount(codes).argmin()
        raise row_error(f"{problem}. The rarest", codes == rarest, column.array, given.index)
    pair = _failure_and_event(column, levels.tolist(), what)
    if [_ANSWERS.get(str(level).strip().lower()) for level in pair] == [True, False]:
        if not given.quiet:  # Stata files often code 1 = Yes, 2 = No
            warn(
                f"{what} has the event {show(pair[1])}, since that is its second category. To "
                f"model {show(pair[0])}, write I({column.name} == {show(pair[0])}).",
                DataWarning,
            )
    is_event = np.array([level == pair[1] for level in levels], dtype=np.float64)
    return CodedResponse(given.name, is_event[codes], None, pair, pair[1])


def _failure_and_event(column: pd.Series, levels: list[Any], what: str) -> tuple[Any, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        if len(column.dtype.categories) == 2:
            levels = column.dtype.categories.tolist()
    elif all(str(level).strip().lower() in _ANSWERS for level in levels):
        answers = {_ANSWERS[str(level).strip().lower()]: level for level in levels}
        levels = [answers[answer] for answer in sorted(answers)]
    if len(levels) < 2:
        raise DataError(f"{what} has only one outcome, {show(levels[0])}, in the rows used.")
    return levels[0], levels[1]


def _observed(given: _Input, labels: pd.Index, used: np.ndarray, declared: pd.Index) -> pd.Index:
    """Return the categories that have observations, and warn of the others."""
    kept = labels[used]
    if len(kept) < 2:
        found = f"only {show(kept[0])}" if len(kept) else "none"
        raise DataError(f"{given.what} needs two or more observed categories, but has {found}.")
    if len(kept) < len(declared) and not given.quiet:
        unused = listing(declared[~declared.isin(kept)])
        warn(f"{given.what} has no observations of {unused}: dropped.", DataWarning)
    return kept


def _categories(given: _Input) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Return the codes of a label column, which of its levels are observed, and their labels."""
    column = given.single()
    if column.dtype.kind == "f":
        numbers(column, given.what, given.index)
    codes, labels = code_labels(given.name, column)
    check_labels(given.name, labels)
    if len(labels) > _MAX_CATEGORIES:
        raise DataError(
            f"{given.what} has {len(labels):,} distinct values ({listing(labels)}), too many for "
            "categories. Group them, or use a family for numbers."
        )
    counted = codes if given.counted is None else codes[given.counted]
    used = np.bincount(counted, minlength=len(labels)) > 0
    dtype = column.dtype
    declared = dtype.categories if isinstance(dtype, pd.CategoricalDtype) else labels
    return codes, used, _observed(given, labels, used, declared)


def _ordered(given: _Input) -> CodedResponse:
    if given.response.form == "cbind":
        return _nominal(given)
    column = given.single()
    ordered = column.dtype.kind in "biuf"
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.dtype.categories
        ascending = categories.dtype.kind in "biuf" and categories.is_monotonic_increasing
        ordered = bool(column.dtype.ordered) or ascending
    if not ordered:
        raise DataError(
            f"{given.what} has labels with no order ({listing(column.unique())}). Give the order, "
            "lowest first, with pd.Categorical(values, categories=[...], ordered=True)."
        )
    codes, used, kept = _categories(given)
    ranks = np.maximum(np.cumsum(used) - 1, 0).astype(np.float64)
    return CodedResponse(given.name, ranks[codes], categories=tuple(kept.tolist()))


def _nominal(given: _Input) -> CodedResponse:
    if given.response.form == "cbind":
        y = np.column_stack(given.count_columns())
        labels = pd.Index([column.name for column in given.response.columns])
        if not labels.is_unique:
            raise ModelError(f"{given.name} names a category twice.")
        used = (y if given.counted is None else y[given.counted]).sum(axis=0) > 0
        kept = _observed(given, labels, used, labels)
        y = y if used.all() else np.ascontiguousarray(y[:, used])
    else:
        codes, used, kept = _categories(given)
        y = np.eye(len(used))[:, used].take(codes, axis=0)
    return CodedResponse(given.name, y, categories=tuple(kept.tolist()))


def _survival(given: _Input) -> CodedResponse:
    if given.response.form != "Surv" or len(given.response.columns) not in (2, 3):
        raise ModelError(
            "This model needs Surv(time, event) or Surv(start, stop, event) as its response, not "
            f"{given.name}."
        )
    *columns, status = given.response.columns
    read = np.array([numbers(time, f"The time '{time.name}'", given.index) for time in columns])
    *start, stop = tie_rounded_times(read)
    what = f"The time '{columns[-1].name}'"
    if start:
        advice = "A row is at risk after its start, up to and including its stop."
        given.require(stop > start[0], f"{what} must be after '{columns[0].name}'", stop, advice)
    else:
        given.require(stop >= 0, f"{what} cannot be negative", stop)
    coded = _zero_one(given, status, f"The event '{status.name}'")
    y = np.column_stack([stop, coded.y, *start])
    return CodedResponse(given.name, y, None, coded.categories, coded.event)


_CODERS: dict[str, Callable[[_Input], CodedResponse]] = {
    "real": _real,
    "positive": _positive,
    "nonnegative": _nonnegative,
    "proportion": _proportion,
    "proportion_or_zero": _proportion_or_zero,
    "count": _count,
    "positive_count": _positive_count,
    "share": _share,
    "binomial": _binomial,
    "binary": _binary,
    "ordered": _ordered,
    "nominal": _nominal,
    "survival": _survival,
}
