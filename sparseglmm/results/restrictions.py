"""Linear hypotheses about named estimates, written as text or as a matrix."""

import ast
import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.errors import ModelError
from sparseglmm.inference import linear
from sparseglmm.inference.delta import is_unbounded
from sparseglmm.results.hypothesis import TestResult


def wald_test(
    names: Sequence[str], system: linear.Linear, hypothesis: Any, value: Any, adjust: bool | None
) -> TestResult:
    """See `Coefficients.wald_test`."""
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        if value is not None:
            raise ModelError('value= goes with a matrix. In text, write it after "=".')
        matrix, values = parse(", ".join(texts), names)
        notes = [f"Hypothesis: {', '.join(texts)}"]
    else:
        matrix, values, notes = *_from_matrix(hypothesis, value, names), []
    kept = linear.independent_rows(matrix, values)
    rows = matrix[kept] @ system.matrix
    if is_unbounded(rows, system.unbounded).any():
        raise ModelError(
            "The hypothesis involves an infinite estimate (separation), which has no Wald test. "
            "Compare two fits with sg.anova instead."
        )
    test = linear.wald_test(system, rows, values[kept], adjust)
    is_f = np.isfinite(test.df_denominator)
    return TestResult(
        test.statistic,
        test.df,
        test.pvalue,
        df_denominator=test.df_denominator if is_f else None,
        title="Wald test",
        statistic_name="F" if is_f else "Chi-squared",
        notes=[*notes, *linear.few_cluster_notes(system, test, adjust)],
    )


def _from_matrix(hypothesis: Any, value: Any, names: Sequence[str]) -> tuple[Array, Array]:
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    if isinstance(hypothesis, pd.DataFrame) and not isinstance(hypothesis.columns, pd.RangeIndex):
        for name in hypothesis.columns:
            if name not in names:
                raise _unknown(str(name), names)
        hypothesis = hypothesis.reindex(columns=names, fill_value=0.0)
    try:
        matrix = np.atleast_2d(np.asarray(hypothesis, dtype=float))
        values = np.broadcast_to(np.asarray(0.0 if value is None else value, float), len(matrix))
    except (TypeError, ValueError):
        raise ModelError(
            "The hypothesis must be text or a matrix of numbers, with one value for each row."
        ) from None
    if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix.sum() + values.sum()):
        raise ModelError(
            f"The hypothesis must be a finite matrix with {len(names)} columns, one for each "
            f"estimate, but has shape {matrix.shape}."
        )
    return matrix, values


def parse(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    """L and c of the restrictions L b = c. One without "=" sets its expression to zero."""
    # Names hold brackets, commas and operators, so they are taken out before anything is read.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    code = re.sub(
        rf"`?(?<![\w.])({known})(?![\w.\[(:])`?", lambda found: f" _{names.index(found[1])}_ ", text
    )
    for word in re.findall(r"(?<![\w.])[^\W\d][^\s,=+*/]*", re.sub(r"_\d+_", " ", code)):
        raise _unknown(word, names)
    rows: list[Array] = []
    for restriction in filter(str.strip, code.split(",")):
        try:
            trees = [ast.parse(side.strip(), mode="eval") for side in re.split("==?", restriction)]
            sides = [_evaluate(tree.body, len(names)) for tree in trees]
        except (SyntaxError, ValueError, IndexError):
            raise ModelError(
                f"Cannot read the hypothesis {text!r}. Write sums of multiples of the estimates, "
                'such as "a = 0, 2 * b - c = 1".'
            ) from None
        rows += [left - right for left, right in zip(sides, sides[1:])] or sides
    table = np.reshape(rows, (-1, len(names) + 1))
    return table[:, :-1], -table[:, -1]


def _evaluate(node: ast.expr, size: int) -> Array:
    """The multiple of each estimate in a linear expression, then its constant."""
    form = np.zeros(size + 1)
    if isinstance(node, ast.Name):
        form[:size][int(node.id.strip("_"))] = 1.0
        return form
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        form[size] = node.value
        return form
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return _evaluate(node.operand, size) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp):
        left, right = _evaluate(node.left, size), _evaluate(node.right, size)
        if isinstance(node.op, ast.Add | ast.Sub):
            return left + right if isinstance(node.op, ast.Add) else left - right
        if isinstance(node.op, ast.Mult) and not (left[:size].any() and right[:size].any()):
            return left * right[size] if left[:size].any() else left[size] * right
        if isinstance(node.op, ast.Div) and right[size] and not right[:size].any():
            return left / right[size]
    raise ValueError("not linear")


def _unknown(word: str, names: Sequence[str]) -> ModelError:
    close = get_close_matches(word, names, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The names are: {', '.join(names[:20])}."
    return ModelError(f"The hypothesis names {word!r}, which is not an estimate. {hint}")
