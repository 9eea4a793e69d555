"""The state of center(), bs() and the like, learnt from all partitions."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from sparseglmm._types import Array
from sparseglmm.design.expressions import Categorical, Expression, State
from sparseglmm.design.frames import Table, as_frame
from sparseglmm.distributed import tasks
from sparseglmm.distributed.reading import Reading
from sparseglmm.distributed.tasks import Delayed
from sparseglmm.errors import FormulaError, SparseGLMMError, TooLargeError

#: The pieces of a column, their index, the joined column and the transform's copies of it.
_BYTES_PER_VALUE = 56
_TRIAL_ROWS = 2000


def learn_transforms(partitions: Sequence[Delayed], reading: Reading, meta: Any) -> Reading:
    """Give each transform its state. Knots are exact quantiles, so its column is put together."""
    states = {}
    for expression in dict.fromkeys(reading.expressions):
        is_grouping = any(expression in grouping.variables for grouping in reading.groupings)
        learns = expression.learns(meta)
        if expression.reads_other_rows(meta) or (learns and is_grouping):
            raise _across_rows(expression)
        if learns:
            pieces = tasks.persist(_arguments, partitions, reading, expression)
            _check_size(expression, sum(tasks.compute(np.size, pieces)))
            (states[expression],) = tasks.compute(_learn, [pieces], expression)
    return replace(reading, states=states)


def _arguments(frame: pd.DataFrame, reading: Reading, expression: Expression) -> pd.DataFrame:
    table = reading.complete_rows(frame := as_frame(frame))[0]
    return frame[list(expression.columns(frame))].take(table.rows)


def _check_size(expression: Expression, n_values: int) -> None:
    if (needed := n_values * _BYTES_PER_VALUE) > (limit := tasks.worker_memory()):
        raise TooLargeError(
            f"'{expression.label}' learns from its whole column, which needs about "
            f"{needed / 1e9:,.1f} GB on one worker, and a worker has {limit / 1e9:,.1f} GB. Write "
            "out its constants, as in I((x - 40) / 12), or add its columns to the frame."
        )


class _Learnt(SparseGLMMError):
    """Ends an evaluation whose state is complete."""


class _Watched(dict[str, Any]):
    """A transform's state, which reports each entry that is set."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change

    def __setitem__(self, key: str, value: Any) -> None:
        super().__setitem__(key, value)
        self._on_change()


def _learn(pieces: list[pd.DataFrame], expression: Expression) -> State:
    """Stop as soon as the state has all the entries of a trial's, before any basis is built."""
    if not (filled := [piece for piece in pieces if len(piece)]):
        return {}
    frame, state, trial = concat(filled), State(), State()
    try:
        expression.evaluate(Table(frame.iloc[:: 1 + len(frame) // _TRIAL_ROWS]), trial)
    except SparseGLMMError:  # the whole column will say what is wrong, if anything is
        trial.clear()

    def stop_if_complete() -> None:
        if all(learned.keys() <= state[call].keys() for call, learned in trial.items()):
            raise _Learnt

    state.update({call: _Watched(stop_if_complete) for call in trial})
    with suppress(_Learnt):
        expression.evaluate(Table(frame), state)
    return {call: dict(learned) for call, learned in state.items()}


def _across_rows(expression: Expression) -> FormulaError:
    return FormulaError(
        f"'{expression.label}' depends on other rows, so it would differ from one partition of a "
        "Dask frame to the next. Use center() or scale(), or add it to the frame as a column."
    )


def check_row_by_row(reading: Reading, witnesses: pd.DataFrame) -> None:
    """Code that looks at other rows, such as lag(x), gives itself away when rows are left out."""
    for expression in dict.fromkeys(reading.expressions):
        if expression.is_column or len(witnesses) < 2:
            continue
        whole = _values(expression, reading, witnesses)
        for rows in (slice(0, None, 2), slice(1, None, 2)):
            actual, expected = _values(expression, reading, witnesses.iloc[rows]), whole[rows]
            is_numeric = actual.dtype.kind == expected.dtype.kind == "f"
            if not (np.allclose if is_numeric else np.array_equal)(actual, expected):
                raise _across_rows(expression)


def _values(expression: Expression, reading: Reading, frame: pd.DataFrame) -> Array:
    table = Table(frame)
    table.states = reading.states
    value = expression.evaluate(table, {})
    if isinstance(value, dict):
        return np.column_stack(
            [column for key, column in value.items() if not str(key).startswith("__")]
        )
    return np.asarray(value.labels if isinstance(value, Categorical) else value)
