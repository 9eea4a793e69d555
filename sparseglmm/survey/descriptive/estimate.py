"""From a question about a survey to its result."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design.labels import listing
from sparseglmm.errors import DataError, DataWarning, ModelError, warn
from sparseglmm.survey.descriptive.distribution import Steps, distributions
from sparseglmm.survey.descriptive.result import (
    Keys,
    SurveyEstimates,
    SurveyProportions,
    SurveyQuantiles,
    undefined_in_replicates,
)
from sparseglmm.survey.descriptive.rows import Question, Rows, all_labels
from sparseglmm.survey.descriptive.sampling import Sampled, sample_statistic
from sparseglmm.survey.descriptive.statistic import Statistic
from sparseglmm.survey.parts import Parts
from sparseglmm.survey.sample import Reading, read_survey
from sparseglmm.survey.variables import read_factors, read_variables
from sparseglmm.survey.weighting.margins import Margin, read_counts

if TYPE_CHECKING:
    from sparseglmm.survey.design import Survey


def read_question(
    kind: str,
    variables: Any,
    data: Any,
    by: Any,
    context: Mapping[str, Any] | None,
    standardize: Any = None,
    denominator: Any = None,
) -> Question:
    """From the arguments of a method."""
    read = partial(read_variables, data=data, context=context)
    domains = [] if by is None else read_factors(by, "by", data, context)
    tops = read(variables, "numerator" if kind == "ratio" else "variables")
    bottoms = read(denominator, "denominator") if kind == "ratio" else []
    if len(bottoms) not in (0, 1, len(tops)):
        raise ModelError("Give one denominator, or one for each numerator.")
    standard = None
    if standardize is not None:
        if not isinstance(standardize, Mapping) or len(standardize) != 1:
            raise ModelError(
                'standardize must give one standard population, as in {"age": {"young": 0.6, '
                '"old": 0.4}}. For several variables, use tuples of columns and of levels.'
            )
        ((key, counts),) = standardize.items()
        classes = tuple(read_factors(key, "The key of standardize", data, context))
        standard = Margin(classes, *read_counts(counts, "The standard population", len(classes)))
    return Question(kind, tops, domains, bottoms, standard)


def _read(survey: "Survey", data: Any, question: Question) -> tuple[Reading, Parts, list[Any]]:
    reading = read_survey(survey, data, question.expressions)
    rows = reading.samples.derive(Rows, question)
    return reading, rows, all_labels(rows.map(Rows.labels))


def estimate(survey: "Survey", data: Any, question: Question) -> Any:
    """Means, proportions, totals or ratios."""
    reading, rows, (*levels, domains) = _read(survey, data, question)
    kind, names = question.kind, [variable.label for variable in question.variables]
    origins, are_binary, least = zip(*rows.map(Rows.profile))
    counts = np.ones(1) if question.standard is None else question.standard.totals
    statistic = Statistic(domains, counts / counts.sum(), levels, np.zeros(len(levels)), None)
    items = [
        (name, level)
        for name, own in zip(names, levels)
        for level in ([None] if own is None else own)
    ]
    columns = _own_columns
    if kind == "ratio":
        under = np.arange(len(names)) % len(question.denominators)
        statistic = statistic._replace(bottoms=len(names) + under)
        items = [
            (f"{name}/{question.denominators[j].label}", None)
            for name, j in zip(names, under.tolist())
        ]
    elif kind != "total":
        statistic, columns = _over_ones(statistic._replace(origins=origins[0])), _with_ones
    sampled = sample_statistic(reading, rows, statistic, columns)
    keys = Keys([variable.label for variable in question.by], domains, items, "level")
    sampled, notes = _flagged(sampled, keys, question)
    title = f"Survey {kind}{'s' * (len(keys.names) > 1)} of {', '.join(names)}"
    if kind == "proportion":
        return SurveyProportions(keys, sampled, title, notes)
    ends = np.tile([[-np.inf], [np.inf]], len(items))
    if kind == "mean":
        ends[:, np.all(are_binary, axis=0)] = [[0.0], [1.0]]
    elif kind == "ratio":
        is_amount = np.min(least, axis=0) >= 0
        ends[0, is_amount[: len(names)] & is_amount[statistic.bottoms]] = 0.0
    return SurveyEstimates(keys, sampled, title, notes, np.tile(ends, len(domains)))


def _own_columns(rows: Rows) -> list[Any]:
    return rows.columns


def _with_ones(rows: Rows) -> list[Any]:
    return [*rows.columns, 1.0]


def _over_ones(statistic: Statistic) -> Statistic:
    """Every total over that of a last column of ones."""
    width = int(statistic.starts[-1])
    levels, origins = [*statistic.levels, None], np.append(statistic.origins, 0.0)
    return statistic._replace(levels=levels, origins=origins, bottoms=np.full(width, width))


def estimate_quantiles(survey: "Survey", data: Any, question: Question, q: Any) -> SurveyQuantiles:
    """Quantiles, with the sampling variance of the share of the weight up to each."""
    probabilities = _probabilities(q)
    reading, rows, (*_, domains) = _read(survey, data, question)
    by_variable = [distributions(pieces) for pieces in zip(*rows.map(_steps, domains))]
    by_domain = [each for of_domain in zip(*by_variable) for each in of_domain]
    values = np.array([each.quantiles(probabilities) for each in by_domain])
    names = [variable.label for variable in question.variables]
    items = [(name, p) for name in names for p in probabilities]
    statistic = Statistic(domains, np.ones(1), [None] * len(items), np.zeros(len(items)), None)
    columns = partial(_indicators, domains, values.reshape(len(domains), len(names), -1))
    shares = sample_statistic(reading, rows, _over_ones(statistic), columns)
    keys = Keys([variable.label for variable in question.by], domains, items, "q")
    shares, notes = _flagged(shares, keys, question)
    title = f"Survey quantiles of {', '.join(names)}"
    return SurveyQuantiles(keys, shares, title, notes, values.ravel(), by_domain)


def _probabilities(q: Any) -> Array:
    try:
        found = np.atleast_1d(np.array(q, dtype=float))
    except (TypeError, ValueError):
        found = np.zeros(1)
    is_valid = found.ndim == 1 and len(set(found)) == len(found) > 0
    if not (is_valid and ((found > 0) & (found < 1)).all()):
        raise ModelError(f"q must hold distinct probabilities between 0 and 1, not {q!r}.")
    return found


def _steps(rows: Rows, domains: pd.Index) -> list[Steps] | None:
    codes = rows.domain_codes(domains)
    return [Steps.of(codes, np.asarray(column), rows.weights) for column in rows.columns] or None


def _indicators(domains: pd.Index, values: Array, rows: Rows) -> Sequence[Any]:
    codes = rows.domain_codes(domains)
    of_columns = zip(rows.columns, values.transpose(1, 2, 0), strict=True)
    return [*(column <= cuts[codes] for column, own in of_columns for cuts in own), 1.0]


def _flagged(sampled: Sampled, keys: Keys, question: Question) -> tuple[Sampled, list[str]]:
    """Withhold the variances that the sample cannot show, and say why."""
    names, warnings = pd.Index(keys.names), []
    unknown = np.isnan(sampled.values)
    if unknown.any():
        reason = "the denominator's total is zero"
        if question.standard is not None:
            reason = (
                f"a level of '{question.standard.name}' that the standard population has is empty "
                "there. Merge levels"
            )
        if unknown.all():
            raise DataError(f"There is no estimate, because {reason}.")
        warnings.append(f"There is no estimate for {listing(names[unknown])}, because {reason}.")
    is_alone = np.repeat(sampled.domains.in_one_psu, len(keys.items)) & (question.kind != "total")
    if sampled.replicates is not None:
        is_undefined = np.isnan(sampled.replicates[0]).any(axis=0) & ~unknown
        if (is_alone := is_alone | is_undefined & (sampled.covariance.diagonal() == 0)).any():
            is_undefined &= ~is_alone
        warnings += undefined_in_replicates(names[is_undefined])
    if (is_alone := is_alone & ~unknown).any():
        warnings.append(
            f"The rows of {listing(names[is_alone])} lie in one PSU, which gives no standard error."
        )
    covariance = sampled.covariance
    covariance[unknown | is_alone] = covariance[:, unknown | is_alone] = np.nan
    for message in warnings:
        warn(message, DataWarning)
    notes = []
    if question.standard is not None:
        notes.append(f"Directly standardised by {question.standard.name}.")
    if sampled.n_dropped:
        notes.append(
            f"Rows that miss any of the variables ({sampled.n_dropped:,}) are left out of every "
            "estimate, but stay in the design."
        )
    return sampled, [*notes, *warnings]
