"""Split a formula into its response, fixed terms, offsets, strata and random terms."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from sparseglmm.design.context import NO_CONTEXT, Context, FormulaText, context_of
from sparseglmm.design.expressions import Expression
from sparseglmm.design.syntax import NAME, Span, scan
from sparseglmm.design.terms import Term, expand_terms
from sparseglmm.errors import FormulaError

_EXAMPLE = "'y ~ x + (1 | group)'"
_SPECIAL_CALL = re.compile(r"(?<![\w.])(offset|strata|cbind|Surv)\s*\(")


@dataclass(frozen=True)
class BarTerm:
    """``(terms | group)``, after nesting has been expanded."""

    terms: tuple[Term, ...]
    group: Term
    correlated: bool


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of a two-sided formula."""

    response_name: str
    response_form: str  # "single", "cbind" or "Surv"
    response: tuple[Expression, ...]
    fixed: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    strata: Term
    bars: tuple[BarTerm, ...]


def parse_formula(formula: str) -> ParsedFormula:
    """Parse a two-sided formula, or raise `FormulaError`."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be a string such as {_EXAMPLE}, not {type(formula).__name__}."
        )
    return _bound(_parse_formula(str(formula)), context_of(formula))


def parse_side_formula(name: str, formula: str) -> tuple[Term, ...]:
    """Parse the one-sided, fixed-effect formula given as the argument `name`; return its terms."""
    return _side_parts(name, formula)[0]


def side_offsets(name: str, formula: str) -> tuple[Expression, ...]:
    """The offset() terms of a one-sided formula."""
    return _side_parts(name, formula)[1]


def response_formula(formula: str) -> str:
    """The formula with its response and no predictors."""
    text = FormulaText(f"{scan(formula).split('~')[0].text} ~ 1")
    text.context = context_of(formula)
    return text


def _side_parts(name: str, formula: str) -> tuple[tuple[Term, ...], tuple[Expression, ...]]:
    if not isinstance(formula, str) or not formula.lstrip().startswith("~"):
        raise FormulaError(f"{name} must be a one-sided formula such as '~ x', not {formula!r}.")
    return _bound(_parse_side_formula(name, str(formula)), context_of(formula))


def _bound(part: Any, context: Context) -> Any:
    """A parsed formula, or a part of one, with the context in each of its expressions."""
    if context is NO_CONTEXT:
        return part
    if isinstance(part, Expression):
        return replace(part, context=context)
    if isinstance(part, ParsedFormula | BarTerm):
        return replace(part, **{key: _bound(value, context) for key, value in vars(part).items()})
    return tuple(_bound(item, context) for item in part) if isinstance(part, tuple) else part


@lru_cache(maxsize=256)
def _parse_side_formula(name: str, formula: str) -> tuple[tuple[Term, ...], tuple[Expression, ...]]:
    right = scan(formula).part(1)
    if right.find("~"):
        raise right.error("A formula has only one '~'.", right.find("~")[0])
    summands, offsets = [], []
    for sign, span in _summands(right):
        if (inner := span.unbracketed().inside("offset")) is None:
            summands.append((sign, span))
        elif sign == "-":
            raise span.error(f"{span.text} can only be added to a model, not subtracted.")
        else:
            offsets.append(_offset(span, inner))
    if offsets and not expand_terms(summands):  # "~ 0 + offset(z)" is wholly known
        return (), tuple(offsets)
    return _plain_terms(right, f"The {name} formula", summands), tuple(offsets)


def _offset(span: Span, inner: Span) -> Expression:
    arguments = _arguments(inner)
    if len(arguments) != 1:
        raise span.error("offset() takes one expression.")
    return arguments[0]


@lru_cache(maxsize=256)
def _parse_formula(formula: str) -> ParsedFormula:
    whole = scan(formula)
    left, *others = whole.split("~")
    if len(others) > 1:
        raise whole.error("A formula has only one '~'.", whole.find("~")[1])
    if not others or not left.text:
        raise whole.error(f"The formula needs a response and a '~', as in {_EXAMPLE}.")

    fixed: list[tuple[str, Span]] = []
    offsets: list[Expression] = []
    bars: list[BarTerm] = []
    strata: Term = ()
    for sign, span in _summands(others[0]):
        bare = span.unbracketed()
        if bare is not span and bare.find("|"):
            bars.extend(_bar_terms(bare))
        elif (inner := bare.inside("offset")) is not None:
            offsets.append(_offset(span, inner))
        elif (inner := bare.inside("strata")) is not None:
            if strata:
                raise span.error("Write one strata() term, as in strata(a, b).")
            strata = tuple(_group_variable(part) for part in inner.split(","))
        else:
            _check_fixed(span)
            fixed.append((sign, span))
            continue
        if sign == "-":
            raise span.error(f"{span.text} can only be added to a model, not subtracted.")
    name, form, response = _response(left)
    return ParsedFormula(
        name, form, response, expand_terms(fixed), tuple(offsets), strata, tuple(bars)
    )


def _summands(span: Span) -> list[tuple[str, Span]]:
    signs = ["+", *(span.code[i] for i in span.find("+-"))]
    parts = span.split("+-")
    summands = []
    for i, (sign, part) in enumerate(zip(signs, parts, strict=True)):
        before_sign = i + 1 < len(parts) and (i == 0 or (sign, signs[i + 1]) == ("+", "-"))
        if part.text:
            summands.append((sign, part))
        elif not before_sign:
            raise part.error("A term is missing here.")
    return summands


def _misplaced(span: Span) -> tuple[int, str] | None:
    """Find a bar or a special call at the level of the formula, outside any Python code."""
    in_code: list[bool] = []
    for i, character in enumerate(span.code):
        if not any(in_code):
            if character in "|~":
                return i, character
            if call := _SPECIAL_CALL.match(span.code, i):
                return i, call[1]
        if character in "([{":
            in_code.append(character != "(" or bool(re.search(r"[\w)\]]$", span.code[:i])))
        elif character in ")]}":
            in_code.pop()
    return None


def _check_fixed(span: Span) -> None:
    if span.text == ".":
        raise span.error("'.' for all other columns is not supported: name the columns.")
    if (found := _misplaced(span)) is None:
        return
    at, what = found
    if what == "|":
        message = "A random term stands alone in brackets and is added with '+', as in "
        raise span.error(f"{message}{_EXAMPLE}. For a random slope write (x | group).", at)
    if what == "~":
        raise span.error("A formula has only one '~'.", at)
    if what in {"cbind", "Surv"}:
        raise span.error(f"{what}() belongs on the left of '~'.", at)
    raise span.error(f"{what}() must be a term of its own, added with '+'.", at)


def _plain_terms(
    span: Span, where: str, summands: list[tuple[str, Span]] | None = None
) -> tuple[Term, ...]:
    summands = _summands(span) if summands is None else summands
    for _, summand in summands:
        if (found := _misplaced(summand)) is not None:
            what = {"|": "a random term", "~": "a '~'"}.get(found[1], f"{found[1]}()")
            raise summand.error(f"{where} cannot hold {what}.", found[0])
        _check_fixed(summand)
    terms = expand_terms(summands)
    if not terms:
        raise span.error(f"{where} has no terms.")
    return terms


def _bar_terms(span: Span) -> list[BarTerm]:
    bars = span.find("|")
    if bars not in ([bars[0]], [bars[0], bars[0] + 1]):
        raise span.error("A random term has one '|' or '||'.", bars[-1])
    terms = _plain_terms(span.part(0, bars[0]), "The left side of a random term")
    return [BarTerm(terms, group, len(bars) == 1) for group in _groups(span.part(bars[-1] + 1))]


def _groups(span: Span) -> list[Term]:
    """Expand ``a/b:c`` into the grouping factors ``a`` and ``a:b:c``."""
    span = span.unbracketed()
    if found := span.find("+-*^,|~"):
        raise span.error(
            "Grouping factors combine with '/' or ':' only. "
            "For crossed factors write (1 | a) + (1 | b).",
            found[0],
        )
    groups: list[Term] = [()]
    if span.find("/"):
        for part in span.split("/"):
            outer = groups[-1]
            groups.extend(outer + inner for inner in _groups(part))
    elif span.find(":"):
        for part in span.split(":"):
            groups = [outer + inner for outer in groups for inner in _groups(part)]
    else:
        groups = [(_group_variable(span),)]
    return [tuple(dict.fromkeys(group)) for group in groups if group]


def _group_variable(span: Span) -> Expression:
    inner = span.inside("C")
    if inner is not None and NAME.fullmatch(inner.text):
        span = inner
    if not span.text or span.text.isdigit():
        raise span.error("The name of a grouping column is missing here.")
    return _expression(span)


def _expression(span: Span) -> Expression:
    if not span.text:
        raise span.error("A column or an expression is missing here.")
    if NAME.fullmatch(span.text):
        return Expression(span.text.strip("`"), is_column=True)
    if span.code.startswith("{") and span.code.endswith("}"):
        span = span.part(1, -1)
    expression = Expression(span.text, is_column=False)
    try:
        expression.check_syntax()
    except FormulaError as error:
        raise span.error(str(error)) from None
    return expression


def _arguments(span: Span) -> tuple[Expression, ...]:
    return tuple(_expression(part) for part in span.split(","))


def _response(span: Span) -> tuple[str, str, tuple[Expression, ...]]:
    if (inner := span.inside("cbind")) is not None:
        if not inner.find(","):
            raise span.error("cbind() needs two or more columns, as in cbind(successes, failures).")
        return span.text, "cbind", _arguments(inner)
    if (inner := span.inside("Surv")) is not None:
        if len(inner.find(",")) not in (1, 2):
            raise span.error("Surv() is written Surv(time, event) or Surv(start, stop, event).")
        return span.text, "Surv", _arguments(inner)
    if found := span.find("+|,"):
        raise span.error(
            "A model has one response. Write cbind(a, b) for columns of counts, "
            "I(a + b) for a sum, and give binomial totals as trials=.",
            found[0],
        )
    response = _expression(span)
    return response.label, "single", (response,)
