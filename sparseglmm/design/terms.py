"""The algebra of fixed-effect terms.

formulaic expands the operators and decides which factors lose a level. A plain sum of columns
needs neither, and is handled here because importing formulaic takes longer than most fits.
"""

import re
from functools import lru_cache
from typing import Any

import pandas as pd

from sparseglmm.design.expressions import Expression
from sparseglmm.design.syntax import (
    NAME,
    Span,
    hide_fragile_code,
    hide_names,
    hide_strings,
    restore_names,
    restore_strings,
)
from sparseglmm.errors import FormulaError

Term = tuple[Expression, ...]  # a product; the empty product is the intercept
Block = tuple[tuple[Expression, bool], ...]  # a product of (variable, whether it loses a level)

INTERCEPT: Term = ()
_PLAIN_FACTOR = re.compile(r"C\([A-Za-z_]\w*\)")


def term_label(term: Term) -> str:
    return ":".join(variable.label for variable in term) or "Intercept"


def expand_terms(summands: list[tuple[str, Span]]) -> tuple[Term, ...]:
    """Expand signed summands into terms, in formulaic's order."""
    intercept, variables = True, []
    for sign, span in summands:
        if (sign, span.text) in {("+", "1"), ("+", "0"), ("-", "1")}:
            intercept = (sign, span.text) == ("+", "1")
        elif sign == "+" and NAME.fullmatch(span.text):
            variables.append(Expression(span.text.strip("`"), is_column=True))
        elif sign == "+" and _PLAIN_FACTOR.fullmatch(span.text):
            variables.append(Expression(span.text, is_column=False))
        else:
            return _expand_with_formulaic(summands)
    return (INTERCEPT,) * intercept + tuple((v,) for v in dict.fromkeys(variables))


def _expand_with_formulaic(summands: list[tuple[str, Span]]) -> tuple[Term, ...]:
    text = " ".join(f"{sign} {span.text}" for sign, span in summands).removeprefix("+ ")
    try:
        return _formulaic_terms(text)
    except Exception as error:
        problem = _first_line(error)
    # Blame the first summand that fails alone, to show the place.
    for _, span in summands:
        try:
            _formulaic_terms(span.text)
        except Exception as error:
            raise span.error(f"Cannot read '{span.text}': {_first_line(error)}") from None
    raise summands[0][1].error(f"Cannot read '{text}': {problem}")


def _first_line(error: Exception) -> str:
    message = error.msg if isinstance(error, SyntaxError) else str(error)
    return re.sub(r"_(quoted|code)\d+_|literal \d+", "...", message.partition("\n")[0])


def _formulaic_terms(text: str) -> tuple[Term, ...]:
    from formulaic import Formula

    code, names = hide_names(text)
    code, fragile = hide_fragile_code(code)
    code, literals = hide_strings(code)
    parsed: Any = Formula(code)
    terms = []
    for term in parsed:
        variables = []
        for factor in term.factors:
            if factor.expr in fragile:
                written = re.sub(r" (_quoted\d+_) ", r"\1", fragile[factor.expr])
                variables.append(Expression(restore_names(written, names), is_column=False))
            elif factor.eval_method.value == "lookup":
                variables.append(Expression(names.get(factor.expr, factor.expr), is_column=True))
            elif factor.eval_method.value == "python":
                label = restore_strings(restore_names(factor.expr, names), literals)
                variables.append(Expression(label, is_column=False))
            elif factor.expr != "1":
                raise FormulaError("arithmetic belongs inside I(), as in I(2 * x).")
        terms.append(tuple(variables))
    return tuple(terms)


@lru_cache(maxsize=256)
def full_rank_blocks(
    terms: tuple[Term, ...], spanning: frozenset[Expression]
) -> tuple[tuple[Block, ...], ...]:
    """Return each term's blocks of columns, given the variables that span the intercept.

    The result is cached by label, so its variables serve only as keys.
    """
    if any(len(term) > 1 for term in terms):
        return _blocks_from_formulaic(terms, spanning)
    blocks, spanned = [], False
    for term in terms:
        blocks.append((tuple((v, spanned and v in spanning) for v in term),))
        spanned = spanned or all(v in spanning for v in term)
    return tuple(blocks)


def _blocks_from_formulaic(
    terms: tuple[Term, ...], spanning: frozenset[Expression]
) -> tuple[tuple[Block, ...], ...]:
    """Read the structure off a two-row stand-in for the data: it does not depend on the levels."""
    from formulaic import Formula

    keys = {v: f"v{i}" for i, v in enumerate(dict.fromkeys(v for term in terms for v in term))}
    variables = {key: v for v, key in keys.items()}
    stand_in = pd.DataFrame(
        {key: pd.Categorical([0, 1]) if v in spanning else [0.0, 1.0] for v, key in keys.items()}
    )
    written = [":".join(keys[v] for v in term) or "1" for term in terms]
    formula: Any = Formula(written, _ordering="none")
    structure = formula.get_model_matrix(stand_in, output="numpy").model_spec.structure
    return tuple(
        tuple(
            tuple((variables[f.factor.expr], f.reduced) for f in scoped.factors)
            for scoped in row.scoped_terms
        )
        for row in structure
    )
