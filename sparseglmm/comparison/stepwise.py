"""`sg.stepwise`."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm.comparison.anova import anova
from sparseglmm.design import as_frame
from sparseglmm.design.expressions import Expression
from sparseglmm.design.formula import parse_formula
from sparseglmm.design.frames import is_dask_frame
from sparseglmm.design.syntax import scan
from sparseglmm.design.terms import Term, term_label
from sparseglmm.errors import DataWarning, ModelError, SparseGLMMWarning, warn
from sparseglmm.results.fit import FitResult
from sparseglmm.results.summary import Printed, Summary
from sparseglmm.results.support import require_formula, require_likelihood

_OPTIMISTIC = (
    "The terms were chosen by stepwise selection on these same data, so the p-values are too "
    "small, the intervals too narrow and the coefficients too far from zero."
)
Terms = frozenset[Term]


class Selection(Printed):
    """The steps of a stepwise selection, and the model at which it stopped."""

    def __init__(self, model: FitResult, steps: pd.DataFrame, how: str, notes: list[str]) -> None:
        self._model, self._steps, self._how, self._notes = model, steps, how, notes

    @property
    def model(self) -> FitResult:
        """The chosen fit. Its summary says that it was selected."""
        return self._model

    @property
    def formula(self) -> str:
        """The chosen formula."""
        return str(self._model.formula)

    def tidy(self) -> pd.DataFrame:
        """Each step's ``action``, ``term``, and ``p_value`` or ``change`` in the criterion."""
        return self._steps.copy()

    def summary(self) -> Summary:
        """A report to print."""
        steps = self._steps.rename(columns={"p_value": "p"}).rename_axis(None)
        facts = [("Method", self._how), ("Chosen", self.formula)]
        return Summary(
            "Stepwise selection", facts, [("Steps", steps)] * bool(len(steps)), self._notes
        )


def stepwise(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    direction: str = "backward",
    criterion: str = "wald",
    alpha: float | None = None,
    keep: str | Sequence[str] = (),
    fitter: Callable[..., FitResult] | None = None,
    **options: Any,
) -> Selection:
    """Choose among the fixed terms of a formula, one at a time, respecting marginality.

    A term is in the model only with every term that it contains. Random terms, offsets and strata
    stay, and so do fixed terms that have a random slope. Every model uses the rows that are
    complete for the whole formula. The chosen model's p-values and intervals are optimistic.

    Parameters
    ----------
    formula : str
        The largest model, which is always fitted.
    data, family
        As in `fit`, but not a Dask frame.
    direction : {"backward", "forward", "both"}
        Backward drops terms from the largest model, and forward adds them to the smallest. "both"
        goes forward, and after each step drops any term that is no longer needed.
    criterion : {"wald", "lr", "aic", "bic"}
        The p-value of a Wald test or of `anova` on the two fits, or an information criterion.
    alpha : float, optional
        The p-value below which a term enters, and above which it leaves; by default 0.05.
    keep : str or sequence of str
        Terms that stay in every model, such as the treatment.
    fitter : callable, optional
        `quasi` or `gee`, in place of `fit`.
    **options
        Further arguments of the fitter, such as `trials`, `method` or `survey`.

    Returns
    -------
    Selection
        With the chosen `model` and `formula`, and the steps as `tidy()`.

    Examples
    --------
    >>> import sparseglmm as sg
    >>> data = sg.datasets.load("orobanche")
    >>> formula = "germinated ~ seed * extract"
    >>> sg.stepwise(formula, data, "binomial", trials="seeds", fitter=sg.quasi).formula
    'germinated ~ extract'
    """
    check_choice("direction", direction, ("backward", "forward", "both"))
    is_test = check_choice("criterion", criterion, ("wald", "lr", "aic", "bic")) in ("wald", "lr")
    if alpha is not None and not is_test:
        raise ModelError(f"alpha= does not apply to criterion={criterion!r}.")
    if alpha is not None and not (isinstance(alpha, float) and 0 < alpha < 1):
        raise ModelError(f"alpha must be a number between 0 and 1, not {alpha!r}.")
    if is_dask_frame(data):
        raise ModelError("stepwise does not take a Dask frame. Select on a sample in memory.")
    if fitter is not None and not callable(fitter):
        raise ModelError(f"fitter must be a function such as sg.quasi, not {fitter!r}.")
    function = fitter or import_module("sparseglmm").fit
    candidates = _Candidates(formula, [keep] if isinstance(keep, str) else keep)
    largest = _quietly(function, formula, data, family, **options)
    if not is_test:
        require_likelihood(largest._fitted, f"criterion={criterion!r}", 'Use criterion="wald".')
    if criterion != "wald" and largest.reml and largest._estimate.loglik is not None:
        raise ModelError(
            f"criterion={criterion!r} cannot compare the fixed effects of REML fits. Give "
            'reml=False, or use criterion="wald".'
        )
    data = _on_rows_of(largest, formula, data)

    @cache
    def fit(terms: Terms) -> FitResult:
        return _quietly(function, candidates.formula(terms), data, family, **options)

    search = _Search(candidates, fit, criterion, (alpha or 0.05) if is_test else 0.0)
    chosen = search.run(direction)
    for note in search.cautions:
        warn(note, DataWarning)
    model = copy.copy(function(candidates.formula(chosen), data, family, **options))
    model._labels = replace(model._labels, notes=(*model._labels.notes, _OPTIMISTIC))
    steps = pd.DataFrame(
        search.steps, columns=["action", "term", "p_value" if is_test else "change"]
    )
    steps.index = pd.RangeIndex(1, len(steps) + 1, name="step")
    rule = {"wald": "Wald tests", "lr": "tests between fits"}.get(criterion, criterion.upper())
    how = f"{direction}, by {rule}" + f" at {alpha or 0.05:g}" * is_test
    return Selection(model, steps, how, [*search.cautions, _OPTIMISTIC])


def _quietly(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """What is wrong with a model that is only tried does not concern the user."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SparseGLMMWarning)
        return function(*arguments, **options)


def _on_rows_of(largest: FitResult, formula: str, data: Any) -> Any:
    """The data, with no response in the rows that the largest model left out.

    The rows themselves stay, since a survey design and arrays among the arguments need them.
    """
    design = require_formula(largest._fitted, "Stepwise selection")
    if not design.n_dropped:
        return data
    frame = as_frame(data).copy(deep=False)
    name = parse_formula(formula).response[0].columns(frame)[0]
    is_used = np.zeros(len(frame), bool)
    is_used[design.rows] = True
    column = frame[name]
    frame[name] = (column.convert_dtypes() if column.dtype.kind in "biu" else column).where(is_used)
    return frame


class _Candidates:
    """The fixed terms of a formula, and the formulas that have some of them."""

    def __init__(self, formula: str, keep: Sequence[str]) -> None:
        parsed, (left, right) = parse_formula(formula), scan(formula).split("~")
        self.terms = [term for term in parsed.fixed if term]
        self._start = f"{left.text} ~ " + ("" if () in parsed.fixed else "0 + ")
        self._has_intercept = () in parsed.fixed
        self._others = [span.text for span in right.split("+-") if _is_special(span.text)]
        wanted = [term for bar in parsed.bars for term in bar.terms]
        for text in keep:
            named = [term for term in parse_formula(f"y ~ {text}").fixed if term]
            if not named or not set(map(frozenset, named)) <= set(map(frozenset, self.terms)):
                known = ", ".join(map(term_label, self.terms))
                raise ModelError(f"keep names {text!r}, but the fixed terms are: {known}.")
            wanted += named
        self.kept = frozenset(t for t in self.terms if any(set(t) <= set(w) for w in wanted))
        if len(self.kept) == len(self.terms):
            raise ModelError("The formula has no fixed term that could be left out.")
        if not (self._has_intercept or self.kept):
            raise ModelError("A formula without an intercept needs keep=, for its smallest model.")

    def formula(self, terms: Terms) -> str:
        fixed = [":".join(map(_written, term)) for term in self.terms if term in terms]
        return self._start + " + ".join([*(fixed or ["1"]), *self._others])

    def removable(self, terms: Terms) -> Iterator[Term]:
        for term in self.terms:
            if term in terms - self.kept and not any(set(term) < set(other) for other in terms):
                yield term

    def addable(self, terms: Terms) -> Iterator[Term]:
        absent = [term for term in self.terms if term not in terms]
        return (term for term in absent if not any(set(other) < set(term) for other in absent))


def _is_special(summand: str) -> bool:
    if not summand:
        return False
    parsed = parse_formula(f"y ~ {summand}")
    return bool(parsed.bars or parsed.offsets or parsed.strata)


def _written(variable: Expression) -> str:
    if variable.is_column:
        return variable.label if variable.label.isidentifier() else f"`{variable.label}`"
    return (
        f"{{{variable.label}}}" if scan(variable.label).find("+-*/:<>=&|%^~ ") else variable.label
    )


class _Search:
    """A term is needed if its score, a p-value or a change of criterion, is below `limit`."""

    def __init__(
        self,
        candidates: _Candidates,
        fit: Callable[[Terms], FitResult],
        criterion: str,
        limit: float,
    ) -> None:
        self._candidates, self._fit = candidates, fit
        self._criterion, self._limit = criterion, limit
        self.steps: list[tuple[str, str, float]] = []
        self.cautions: list[str] = []

    def run(self, direction: str) -> Terms:
        candidates = self._candidates
        terms = frozenset(candidates.terms) if direction == "backward" else candidates.kept
        seen = {terms}
        while True:
            moved = None if direction == "forward" else self._step(terms, seen, adding=False)
            if moved is None and direction != "backward":
                moved = self._step(terms, seen, adding=True)
            if moved is None:
                return terms
            seen.add(terms := moved)

    def _step(self, terms: Terms, seen: set[Terms], *, adding: bool) -> Terms | None:
        moves = self._candidates.addable(terms) if adding else self._candidates.removable(terms)
        scores = {t: self._score(terms | {t}, t) for t in moves if terms ^ {t} not in seen}
        scores = {
            t: s for t, s in scores.items() if not math.isnan(s) and (s < self._limit) == adding
        }
        if not scores:
            return None
        term = (min if adding else max)(scores, key=scores.__getitem__)
        sign = 1 if adding or self._criterion in ("wald", "lr") else -1
        self.steps.append(("add" if adding else "drop", term_label(term), sign * scores[term]))
        return terms ^ {term}

    def _score(self, terms: Terms, term: Term) -> float:
        large, label, score = self._fit(terms), term_label(term), math.nan
        fixed = large._labels.fixed
        if label not in fixed.kept_terms:  # it is collinear with the others
            return 1.0
        fits = [large] if self._criterion == "wald" else [self._fit(terms - {term}), large]
        if all(fit.converged for fit in fits):
            if self._criterion == "wald":
                score = _quietly(anova, large).pvalue[label]
            elif len(fits[0]._values) == len(large._values):
                score = 1.0
            elif self._criterion == "lr":
                score = _quietly(anova, *fits).pvalue
            else:
                score = getattr(large, self._criterion) - getattr(fits[0], self._criterion)
        note = (
            f"{label} was passed over at some step, since a fit did not converge or had an "
            "infinite coefficient."
        )
        if math.isnan(score) and note not in self.cautions:
            self.cautions.append(note)
        return float(score)
