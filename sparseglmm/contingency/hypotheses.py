"""The models with and without association, as formulas on the cells of the clusters' tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.contingency.data import ClusterTables, Margin
from sparseglmm.contingency.statistics import agreement_correlation
from sparseglmm.design.labels import listing
from sparseglmm.errors import DataError, ModelError
from sparseglmm.fitting.request import Request, resolve_family

#: Each method's family and title.
MODELS = {
    "loglinear": ("poisson", "log-linear model"),
    "row_effects": ("poisson", "row-effects model"),
    "linear_by_linear": ("poisson", "linear-by-linear model"),
    "multinomial": ("multinomial", "multinomial logit model"),
    "ordinal": ("ordinal", "threshold model"),
}
#: A Poisson cluster effect with so large a variance conditions on the cluster's total. Were it
#: estimated, sizes fixed by design would pass for evidence against the row and column effects.
_FLAT = 1e4
#: Above this intra-cluster correlation a variable mostly belongs to the cluster.
_CLUSTER_LEVEL = 0.5


@dataclass(frozen=True)
class ModelOptions:
    """The user's choices for a test by models."""

    method: str
    test: str = "lr"
    estimator: str = "laplace"
    link: str | None = None
    row_scores: Any = None
    column_scores: Any = None
    structure: str = "symmetric"
    max_iterations: int = 200


class Hypotheses(NamedTuple):
    """The models with and without association. Its terms come last in the first formula."""

    frame: pd.DataFrame
    full: str
    null: str
    request: Request
    df: int
    #: The outermost cluster of each row of the frame.
    clusters: Array


class _Frame:
    """Columns under the user's names, made distinct and safe to put in a formula."""

    def __init__(self) -> None:
        self.columns: dict[str, Any] = {}

    def add(self, name: str, values: Any) -> str:
        """Add a column, and return the term that stands for it."""
        name = " ".join(name.replace("`", "'").split())
        while name in self.columns:
            name += "_"
        self.columns[name] = values
        return f"`{name}`"


def hypotheses(
    tables: ClusterTables, options: ModelOptions, scores: Mapping[str, Array]
) -> Hypotheses:
    """The method's two models, with random effects if the tables are those of clusters."""
    family, (_, n_rows, n_columns) = MODELS[options.method][0], tables.counts.shape
    df = {"linear_by_linear": 1, "row_effects": n_rows - 1, "ordinal": n_rows - 1}.get(
        options.method, (n_rows - 1) * (n_columns - 1)
    )
    _check_variation(tables, options.method)
    is_independent = options.structure == "independent"
    sizes, summed = tables.counts, (1, 2) if is_independent else _summed_axes(tables)
    if family == "poisson":  # an empty cell is an observation, unless its total is zero too
        sizes = np.broadcast_to(sizes.sum(axis=summed, keepdims=True), sizes.shape)
    k, i, j = np.nonzero(sizes)
    require_memory(
        24.0 * len(k) * (n_rows + n_columns + df),
        f"A model of {len(k):,} cells with {df:,} association parameters",
        'Use method="rao_scott", or merge categories.',
    )
    frame, categories = _Frame(), pd.Categorical.from_codes
    row = frame.add(tables.rows.name, categories(i, tables.rows.labels))
    column = frame.add(tables.columns.name, categories(j, tables.columns.labels, ordered=True))
    levels = [
        frame.add(level.name, categories(level.codes[k], level.labels)) for level in tables.levels
    ]
    groups = [":".join(levels[: depth + 1]) for depth in range(len(levels))]
    count = frame.add("count", tables.counts[k, i, j])

    request = Request(
        resolve_family(family, options.link),
        method=options.estimator,
        max_iterations=options.max_iterations,
    )
    effects = "1 ||" if is_independent else "1 |"
    if family != "poisson":
        fixed, association = f"{column} ~ 1", [row]
        request = replace(request, row_args={"freq_weights": count.strip("`")})
    else:
        fixed = f"{count} ~ {row} + {column}"
        association = _scored_terms(frame, tables, scores, i, j) or [f"{row}:{column}"]
        if groups and is_independent:
            indicators = [
                frame.add(f"{margin.name}[{label}]", (codes == position).astype(float))
                for margin, codes in ((tables.rows, i), (tables.columns, j))
                for position, label in enumerate(margin.labels[:-1])
            ]
            effects = " + ".join(["1", *indicators]) + " ||"
        elif groups:
            fixed += f" + offset({frame.add('log_total', np.log(sizes[k, i, j]))})"
            varying = [(row, column)[axis - 1] for axis in summed]
            flat = ":".join(
                [groups[-1], *(margin for margin in (row, column) if margin not in varying)]
            )
            request = replace(request, fix_variance={flat.replace("`", ""): _FLAT})
            groups = [flat, *(f"{grouping}:{by}" for grouping in groups for by in varying)]
    random = [f"({effects} {group})" for group in groups]
    full, null = " + ".join([fixed, *association, *random]), " + ".join([fixed, *random])
    clusters = np.unique(tables.levels[0].codes, return_inverse=True)[1][k] if levels else k
    return Hypotheses(pd.DataFrame(frame.columns, copy=False), full, null, request, df, clusters)


def _summed_axes(tables: ClusterTables) -> tuple[int, ...]:
    """The axes of the counts that add up to the totals on which a Poisson model conditions.

    They are each cluster's total, or its totals by a variable that mostly belongs to the cluster:
    the effects of such a variable are far from normal, and their variance may be infinite.
    """
    if not tables.levels:
        return 1, 2
    alike = [agreement_correlation(tables.counts.sum(axis, keepdims=True)) for axis in (1, 2)]
    return (1 + int(np.argmax(alike)),) if max(alike) > _CLUSTER_LEVEL else (1, 2)


def vary_within(counts: Array) -> list[bool]:
    """Whether the rows, and the columns, take several values in some cluster."""
    return [bool(np.count_nonzero(counts.sum(axis)) > len(counts)) for axis in (2, 1)]


def _check_variation(tables: ClusterTables, method: str) -> None:
    rows_vary, columns_vary = vary_within(tables.counts)
    if not columns_vary and not (rows_vary and MODELS[method][0] == "poisson"):
        advice = "Swap row and column, or use" if rows_vary else "Use"
        raise DataError(
            f"'{tables.columns.name}' never varies within a cluster of "
            f"'{tables.levels[-1].name}', so the {method} model has no finite cluster variance. "
            f'{advice} method="rao_scott".'
        )


def _scored_terms(
    frame: _Frame, tables: ClusterTables, scores: Mapping[str, Array], i: Array, j: Array
) -> list[str]:
    """The association of the cells (i, j) through whichever variables have scores."""
    centred = {name: values - values.mean() for name, values in scores.items()}
    if not centred:
        return []
    score = centred[tables.columns.name][j]
    if tables.rows.name in centred:
        return [frame.add("association", centred[tables.rows.name][i] * score)]
    return [
        frame.add(f"{tables.rows.name}[T.{label}]:score", score * (i == position))
        for position, label in enumerate(tables.rows.labels[1:], start=1)
    ]


def read_scores(tables: ClusterTables, options: ModelOptions) -> dict[str, Array]:
    """The scores of each variable that the method scores, once any order it needs is checked."""
    scores = {}
    if options.method == "linear_by_linear":
        scores[tables.rows.name] = _scores(tables.rows, options.row_scores, "row_scores")
    if options.method in ("linear_by_linear", "row_effects"):
        scores[tables.columns.name] = _scores(
            tables.columns, options.column_scores, "column_scores"
        )
    if options.method == "ordinal":
        _require_order(tables.columns, "")
    return scores


def _require_order(margin: Margin, alternative: str) -> None:
    if not margin.is_ordered and len(margin.labels) > 2:
        raise DataError(
            f"'{margin.name}' has labels with no order ({listing(margin.labels)}). Give the order, "
            "lowest first, with pd.Categorical(values, categories=[...], ordered=True)"
            f"{alternative}."
        )


def _scores(margin: Margin, given: Any, argument: str) -> Array:
    labels = margin.labels
    if isinstance(given, Mapping | pd.Series):
        if missing := [label for label in labels if label not in given]:
            raise ModelError(f"{argument} has no score for {listing(missing)} of '{margin.name}'.")
        given = [given[label] for label in labels]
    else:
        _require_order(margin, f", or map each label to a number in {argument}=")
    try:
        scores = np.arange(1.0, len(labels) + 1) if given is None else np.asarray(given, float)
    except (TypeError, ValueError):
        raise ModelError(f"{argument} must hold numbers, not {given!r}.") from None
    if scores.shape != (len(labels),) or not np.isfinite(scores).all() or not np.ptp(scores):
        raise ModelError(
            f"{argument} must give a number for each category of '{margin.name}' "
            f"({listing(labels)}), and not all the same, but is {given!r}."
        )
    return scores
