"""`residual=`: from its text and the data to a linear model with correlated errors."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from sparseglmm._keywords import nearest
from sparseglmm._types import Array
from sparseglmm.design import Design, code_response
from sparseglmm.design.factors import code_factor, code_labels
from sparseglmm.design.frames import clean, is_dask_frame, is_text
from sparseglmm.design.labels import listing, show
from sparseglmm.design.spec import SideMatrix
from sparseglmm.design.times import check_order, grid_steps, time_values
from sparseglmm.engine.model import AuxiliaryDesign, Model
from sparseglmm.errors import DataError, FormulaError, ModelError
from sparseglmm.fitting.build import build_model, read_design, refuse_strata
from sparseglmm.fitting.finish import labelled, warn_about
from sparseglmm.fitting.request import Request
from sparseglmm.linalg.whitening import whiten
from sparseglmm.methods.repeated.estimate import METHOD
from sparseglmm.methods.repeated.family import RepeatedGaussian
from sparseglmm.methods.repeated.result import argument_key
from sparseglmm.methods.repeated.structures import STRUCTURES, ErrorStructure
from sparseglmm.methods.repeated.visits import Visits
from sparseglmm.results.fit import FitResult

_NAME = r"(?:`[^`]+`|[\w.]+)"
_FORM = re.compile(
    rf"\s*(\w+)\s*\(\s*({_NAME})\s*(?:\|\s*({_NAME}(?:\s*[:/]\s*{_NAME})*)\s*)?\)\s*"
)
#: What nlme, SAS and mmrm call the structures.
_ELSEWHERE = {
    **dict.fromkeys(("un", "unstructured", "corsymm"), "us"),
    **dict.fromkeys(("csh", "exchangeable", "corcompsymm"), "cs"),
    **dict.fromkeys(("ar", "ar1h", "arh1", "corar1"), "ar1"),
    **dict.fromkeys(("toep", "toeph"), "toeplitz"),
    **dict.fromkeys(("exp", "car1", "ou", "sp_exp", "corexp", "corcar1"), "exponential"),
}
#: A variance for each visit is reported for at most this many.
_MOST_VARIANCES = 40


class _Written(NamedTuple):
    structure: type[ErrorStructure]
    time: str | None
    subject: tuple[str, ...]


def fit_residual(
    formula: str, data: Any, request: Request, residual: Any, survey: Any
) -> FitResult:
    """See `residual` in `sg.fit`."""
    written = _parse(residual)
    _check_request(request, data, survey)
    columns = {argument_key(name): name for name in (written.time, *written.subject) if name}
    design = read_design(formula, data, replace(request, row_args={**request.row_args, **columns}))
    refuse_strata(design, request.family)
    response = code_response(design, request.family.response_kind)
    codes, labels = np.zeros(len(design.rows), np.int32), pd.Index([])
    if written.time:
        codes, labels = code_labels(written.time, _column(design, written.time))
    visits = _visits(design, written, response.y, codes)
    names = [str(label) for label in labels] if len(labels) <= 1000 else []
    structure = written.structure(visits, names)
    if structure.n_parameters + structure.has_variances * len(labels) >= len(visits):
        raise DataError(
            f'residual="{residual}" has as many parameters as the data have rows, because '
            f"'{written.time}' takes {len(labels):,} values. It is for a few visits that the "
            "subjects share. Number the visits, or use ar1 or exponential."
        )
    if structure.has_variances and "known_variance" not in request.row_args:
        design = _with_variances(design, f"C({written.time})", codes, names)
    model, model_labels = build_model(design, request, response)

    family = RepeatedGaussian(structure, written.time, written.subject)
    model = _correlated(model, family, visits)
    family.variances = _visit_variances(model, codes, names)
    settings = request.settings(has_terms=bool(model.terms))
    settings = replace(settings, method=METHOD, reml=request.reml is None or settings.reml)
    result = labelled(model, model_labels, settings, settings.run(model))
    warn_about(result)
    return result


def _parse(text: Any) -> _Written:
    found = _FORM.fullmatch(text) if isinstance(text, str) else None
    if found is None:
        raise FormulaError(
            'residual= takes a structure with the columns of the visit and the subject, as in "ar1('
            f'visit | subject)", not {text!r}. The structures are {", ".join(STRUCTURES)}.'
        )
    name, time, subject = found.groups()
    if name not in STRUCTURES:
        meant = _ELSEWHERE.get(name.lower())
        hint = f"Did you mean {meant!r}?" if meant else nearest(name, list(STRUCTURES)) or ""
        raise FormulaError(
            f"residual= has no structure {name!r}; choose from {', '.join(STRUCTURES)}, and give "
            f"unequal variances by dispersion=. {hint}".strip()
        )
    subjects = tuple(part.strip("`") for part in re.findall(_NAME, subject or "") if part != "1")
    structure = STRUCTURES[name]
    if time == "1" and structure.reads:
        raise FormulaError(
            f'residual="{text}" needs the column that holds the visits, as in "{name}(visit | '
            'subject)". To number them by the order of the rows, use '
            'data.groupby("subject").cumcount().'
        )
    if not (subjects or structure.reads in ("steps", "distances")):
        raise FormulaError(f'residual="{text}" needs subjects, as in "{name}(visit | subject)".')
    return _Written(structure, None if time == "1" else time.strip("`"), subjects)


def _check_request(request: Request, data: Any, survey: Any) -> None:
    family = request.family
    if not family.is_quadratic:
        raise ModelError(
            f"residual= needs the gaussian family with the identity link, not {family.name} with "
            f"the {family.link.name} link. Use sg.gee, or a term such as (1 | subject:time) with "
            'covariance={"subject:time": "ar1"}.'
        )
    obstacles = {
        f"method={request.method!r}": request.method not in (None, METHOD.name, "auto"),
        "freq_weights=": "freq_weights" in request.row_args,
        "survey=": survey is not None,
        "a Dask frame": is_dask_frame(data),
        **{f"{option}=": True for option in request.options},
    }
    for what, is_given in obstacles.items():
        if is_given:
            raise ModelError(f"residual= does not combine with {what}.")


def _column(design: Design, name: str) -> pd.Series:
    return clean(design.row_args[argument_key(name)])


def _visits(design: Design, written: _Written, y: Array, codes: Array) -> Visits:
    """The rows' subjects, and their times as the structure counts them."""
    subjects, reads = np.zeros(len(y), np.int32), written.structure.reads
    if written.subject:
        columns = [_column(design, name) for name in written.subject]
        subjects = code_factor(":".join(written.subject), columns).codes
    times: Array = codes
    if written.time and reads in ("steps", "distances"):
        times = _times(design, written.time)
    visits = Visits(y, sets=subjects, times=times)
    if len(visits.starts) > len(y):
        raise DataError(
            f"No subject of '{':'.join(written.subject)}' has two rows, so there is no correlation "
            'to estimate. The subject comes last, as in "ar1(visit | subject)".'
        )
    if written.time and reads and not visits.gaps.all():
        row = visits.in_order(np.arange(len(y)))[visits.gaps.argmin()]
        raise DataError(
            f"A subject has two rows with {written.time} = "
            f"{show(_column(design, written.time).iloc[row])} (as in row {show(design.index[row])})"
            ". residual= needs one row for each visit. If the subjects' labels repeat between "
            "groups, name both, as in (visit | centre:subject)."
        )
    if written.time and reads == "steps":
        return replace(visits, times=_steps(visits, _column(design, written.time), written))
    return visits


def _times(design: Design, name: str) -> Array:
    """Numbers for the times. Text will do if it counts up, as "week 1", "week 2" does."""
    column = _column(design, name)
    if is_text(column):
        column = column.astype("category")
    if column.dtype == "category" and is_text(pd.Series(column.cat.categories)):
        if not column.cat.ordered:
            check_order(name, column.cat.categories.sort_values(), is_declared=False)
            column = column.cat.set_categories(column.cat.categories.sort_values(), ordered=True)
    return time_values(column, name, design.index)


def _steps(visits: Visits, column: pd.Series, written: _Written) -> Array:
    """The steps since each subject's first visit."""
    is_later = np.isfinite(visits.gaps)
    codes, gaps = pd.factorize(visits.gaps[is_later])
    is_labelled = column.dtype == "category" or is_text(column)
    is_counted = is_labelled and is_text(pd.Series(code_labels("time", column)[1]))
    counts = gaps.astype(np.int64) if is_counted else grid_steps(gaps)
    if counts is None:
        raise DataError(
            f"{written.structure.name} errors need times on a regular grid, gaps allowed, but "
            f"'{written.time}' has {listing(column.unique(), 4)}. Number the visits, or use "
            '"exponential" for continuous time.'
        )
    steps = np.zeros(len(visits), np.int64)
    steps[is_later] = counts[codes]
    steps = steps.cumsum()
    times = np.empty_like(steps)
    rows = visits.in_order(np.arange(len(steps)))
    times[rows] = steps - np.repeat(steps[visits.starts[:-1]], np.diff(visits.starts))
    return times


def _with_variances(design: Design, term: str, codes: Array, labels: list[str]) -> Design:
    """The design with those columns for the visits that its dispersion does not yet span."""
    constant = SideMatrix(np.ones((len(codes), 1)), ("Intercept",), ("Intercept",))
    given = design.side.get("dispersion", constant)
    levels = np.roll(np.arange(len(labels)), -1)  # an intercept then stands for the first
    values = np.vstack([np.asarray(given.values).T, codes == levels[:, None]])
    kept = whiten(values.T).kept | (np.arange(len(values)) < len(given.names))
    prefix = "T." * (not kept[-1])
    added = [f"{term}[{prefix}{labels[level]}]" for level in levels[kept[len(given.names) :]]]
    names, terms = (*given.names, *added), (*given.terms, *[term] * len(added))
    widened = replace(given, values=values[kept].T, names=names, terms=terms)
    return replace(design, side={**design.side, "dispersion": widened})


def _correlated(model: Model, family: RepeatedGaussian, visits: Visits) -> Model:
    """The model with psi after the parameters of its dispersion."""
    plain, count = model.auxiliary, family.structure.n_parameters
    auxiliary = replace(
        plain,
        designs=(*plain.designs, AuxiliaryDesign(None, slice(plain.size, plain.size + count))),
        start=block_diag(plain.start, np.zeros((count, 1))),
        transform=np.pad(plain.transform, [(0, 0), (0, count)]),
    )
    if family.structure.has_range:
        family.ranges = {"range": np.eye(auxiliary.size)[-1]}
    return replace(model, family=family, observations=visits, auxiliary=auxiliary)


def _visit_variances(model: Model, codes: Array, labels: list[str]) -> dict[str, Array]:
    """The variance of each visit, if the dispersion differs by visit and by nothing else."""
    design = model.auxiliary.designs[0]
    if design.is_single or design.offset is not None or not 0 < len(labels) <= _MOST_VARIANCES:
        return {}
    assert design.matrix is not None
    member = np.empty(len(labels), np.intp)
    member[codes] = np.arange(len(codes))
    rows = design.matrix[member]
    if any(
        np.abs(some[codes] - every).max() > 1e-9 for some, every in zip(rows.T, design.matrix.T)
    ):
        return {}
    rows = np.pad(rows, [(0, 0), (0, model.auxiliary.size - rows.shape[1])])
    return {f"var({label})": row for label, row in zip(labels, rows, strict=True)}
