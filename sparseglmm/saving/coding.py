"""How new data become the columns of a model: a `DesignSpec` to a record and back."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.design.coded import find_cells
from sparseglmm.design.context import Context, FormulaText, context_of, kept_value
from sparseglmm.design.expressions import Expression, State
from sparseglmm.design.formula import parse_formula
from sparseglmm.design.functions import is_stateful
from sparseglmm.design.matrix import MatrixSpec
from sparseglmm.design.program import syntax_tree
from sparseglmm.design.spec import DesignSpec, GroupSpec, RandomSpec, Source
from sparseglmm.design.variables import Variable
from sparseglmm.errors import FileError, ModelError
from sparseglmm.saving.allowed import check_code
from sparseglmm.saving.stand_ins import UnlabelledGroups
from sparseglmm.saving.values import Record

#: A longer list in the context may well be a list of people, and so stays out of the file.
_LONGEST_CONSTANT = 50
_CALL = "_function"


def describe_coding(formula: str, spec: DesignSpec, *, reads_response: bool) -> Record:
    """The record of a formula. The labels of the groups are not part of it."""
    positions = {variable.expression: j for j, variable in enumerate(spec.predictors)}

    def matrix(found: MatrixSpec) -> list[Record]:
        return [
            {
                "name": name,
                "term": term,
                "product": [[positions[v.expression], np.asarray(s).tolist()] for v, s in product],
            }
            for name, term, product in zip(found.names, found.terms, found.products, strict=True)
        ]

    def piece(owner: Variable | Source) -> Record:
        return {
            "code": owner.expression.label,
            "is_column": owner.expression.is_column,
            "across_rows": owner.expression in spec.across_rows,
            "learnt": [
                {"call": int(alias.removeprefix(_CALL)), "values": values}
                for alias, values in owner.state.items()
                if values
            ],
        }

    def sources(found: Iterable[Source]) -> list[Record]:
        return [{**piece(source), "columns": list(source.columns)} for source in found]

    response = parse_formula(formula).response if reads_response else ()
    return {
        "fixed_columns": list(spec.variables),
        "columns": list(spec.predictor_columns),
        "variables": [
            {**piece(variable), "levels": variable.levels, "ordered": variable.is_ordered}
            for variable in spec.predictors
        ],
        "fixed": matrix(spec.fixed),
        "offsets": sources(spec.offsets),
        "offset_argument": spec.offset_column or spec.has_offset_argument,
        "strata": sources(spec.strata),
        "random": [
            {
                "group": term.group.name,
                "by": sources(term.group.sources),
                "effects": matrix(term.matrix),
                "correlated": term.correlated,
            }
            for term in spec.random
        ],
        "submodels": {
            name: {"columns": matrix(side), "offsets": sources(spec.side_offsets.get(name, ()))}
            for name, side in spec.side.items()
        },
        "context": _describe_context([*_expressions(spec), *response]),
    }


def _sources(spec: DesignSpec) -> Iterator[tuple[Source, tuple[str, ...]]]:
    """Each source, with the columns that new data must have before it is read."""
    for offsets in (spec.offsets, *spec.side_offsets.values()):
        yield from ((source, spec.predictor_columns) for source in offsets)
    for factor in (spec.strata, *(term.group.sources for term in spec.random)):
        yield from ((source, source.columns) for source in factor)


def _expressions(spec: DesignSpec) -> list[Expression]:
    return [v.expression for v in spec.predictors] + [s.expression for s, _ in _sources(spec)]


def _describe_context(expressions: Iterable[Expression]) -> Record:
    constants, needed, columns = {}, set(), set()
    for expression in expressions:
        if expression.is_column:
            continue
        (tree, quoted), context = syntax_tree(expression.label), expression.context
        names = {quoted.get(n.id, n.id) for n in ast.walk(tree) if isinstance(n, ast.Name)}
        called = {ast.unparse(n.func) for n in ast.walk(tree) if isinstance(n, ast.Call)}
        for name in sorted(names.intersection(context.values) - {"np"}):
            if name in context.hidden:
                if name not in called:
                    continue
                columns.add(name)
            if is_stateful(value := context.values[name]):
                raise ModelError(
                    f"'{expression.label}' cannot be saved: what your own transform {name}() has "
                    "learnt could hold rows of the data. Make its result a column of the data."
                )
            if _is_small(value):
                constants[name] = value
            else:
                needed.add(name)
    return {"constants": constants, "needed": sorted(needed), "also_columns": sorted(columns)}


def _is_small(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size <= _LONGEST_CONSTANT and value.dtype.kind in "biuf"
    items = value if isinstance(value, list | tuple) else [value]
    is_plain = all(isinstance(item, Number | str | np.bool_ | None) for item in items)
    return is_plain and len(items) <= _LONGEST_CONSTANT


def restore_context(record: Record, given: Mapping[str, Any] | None) -> Context:
    """The file's constants, and the user's own functions and tables."""
    if missing := [name for name in record["needed"] if name not in (given or {})]:
        entries = ", ".join(f'"{name}": {name}' for name in missing)
        raise FileError(
            f"The formula in this file uses {', '.join(missing)} from context=, and a file holds "
            f"no functions or tables. Give them again: sg.load(path, context={{{entries}}})."
        )
    own = {name: kept_value((given or {})[name]) for name in record["needed"]}
    return Context({**record["constants"], **own}, frozenset(record["also_columns"]))


def restore_coding(
    record: Record, context: Context, labels: Mapping[str, pd.Index | None]
) -> DesignSpec:
    """The coding, given the labels of each grouping factor that has them."""
    across_rows = []

    def piece(found: Record) -> tuple[Expression, State]:
        expression = Expression(str(found["code"]), bool(found["is_column"]), context)
        across_rows.extend([expression] * bool(found["across_rows"]))
        return expression, {f"{_CALL}{one['call']}": dict(one["values"]) for one in found["learnt"]}

    def source(found: Record) -> Source:
        expression, state = piece(found)
        return Source(expression, tuple(found["columns"]), state)

    def sources(found: list[Record]) -> tuple[Source, ...]:
        return tuple(map(source, found))

    def matrix(columns: list[Record], *, keep_codes: bool = False) -> MatrixSpec:
        products = tuple(
            tuple(
                (variables[j], np.array(s, dtype=float) if isinstance(s, list) else int(s))
                for j, s in column["product"]
            )
            for column in columns
        )
        names, terms = (tuple(column[key] for column in columns) for key in ("name", "term"))
        return MatrixSpec(names, terms, products, tuple(find_cells(products)) if keep_codes else ())

    variables = tuple(Variable(*piece(v), v["levels"], v["ordered"]) for v in record["variables"])
    groups: dict[str, GroupSpec] = {}
    for term in record["random"]:
        name, by = term["group"], sources(term["by"])
        known = labels[name]
        groups[name] = UnlabelledGroups(name, by) if known is None else GroupSpec(name, by, known)
    offset, sides = record["offset_argument"], record["submodels"]
    return DesignSpec(
        variables=tuple(record["fixed_columns"]),
        predictor_columns=tuple(record["columns"]),
        predictors=variables,
        fixed=matrix(record["fixed"], keep_codes=True),
        offsets=sources(record["offsets"]),
        random=tuple(
            RandomSpec(groups[term["group"]], matrix(term["effects"]), term["correlated"])
            for term in record["random"]
        ),
        strata=sources(record["strata"]),
        side={name: matrix(side["columns"]) for name, side in sides.items()},
        has_offset_argument=offset is not False,
        offset_column=offset if isinstance(offset, str) else None,
        side_offsets={name: sources(side["offsets"]) for name, side in sides.items()},
        across_rows=tuple(dict.fromkeys(across_rows)),
    )


def formula_text(formula: str, context: Context) -> str:
    """The formula with its context."""
    text = FormulaText(formula)
    text.context = context
    return text


def check_formula(formula: str, spec: DesignSpec, *, reads_response: bool) -> None:
    """Raise if a prediction would run code that is not on the list."""
    pieces = [(variable.expression, spec.predictor_columns) for variable in spec.predictors]
    pieces += [(source.expression, columns) for source, columns in _sources(spec)]
    if reads_response:
        pieces += [(expression, ()) for expression in parse_formula(formula).response]
    own = [name for name, value in context_of(formula).values.items() if callable(value)]
    for expression, columns in pieces:
        if not expression.is_column:
            check_code(expression.label, columns, own)
