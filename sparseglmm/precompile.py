"""Fill the cache of kernels by running small analyses of every kind.

Families and methods are read from their tables, so a new one is compiled without a change here.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import sparseglmm as sg
from sparseglmm.errors import SparseGLMMError
from sparseglmm.families import _FAMILIES
from sparseglmm.families.support import Support
from sparseglmm.fitting.methods import METHODS, named_method
from sparseglmm.fitting.request import resolve_family
from sparseglmm.linalg.choice import SOLVERS

Analysis = Callable[[], Any]

_INTERCEPT = "(1 | g)"
#: Kernels are specialised for one, two, three and more effects in a row.
_TERMS = (
    _INTERCEPT,
    "(1 + x | g)",
    "(1 | g) + (1 | g:half)",
    "(1 + x | g) + (1 | g:half)",
    "(1 + x | g) + (1 + x | g:half)",
    "(1 | g) + (1 | item)",
)
#: One family whose every row is a unit, and the linear model, which has code of its own.
_USUAL_FAMILIES = ("binomial", "gaussian")
#: Options that shorten a method, where it has them.
_BRIEF = {"draws": 10, "warmup": 10}
_OUTPUTS = (
    lambda result: result.simulate(draws=1, seed=0),
    lambda result: result.residuals("quantile", seed=0),
    lambda result: result.residuals("deviance"),
    lambda result: result.predict_interval(effects="average"),
)


def steps(families: Sequence[str] = (), methods: Sequence[str] = ()) -> dict[str, list[Analysis]]:
    """The analyses to run, under headings. No names stand for all of them."""
    data, found = example_data(), {}
    for family in families or _FAMILIES:
        found[f"family {family}"] = list(_of_family(data, family))
    for method in methods or METHODS:
        found[f"method {method}"] = list(_of_method(data, method, families or list(_FAMILIES)))
    found["solvers"] = [*_of_solvers(data), *_of_many_rows(pd.concat([data] * 50))]
    found["standard errors and tests"] = list(_of_other_functions(data))
    return found


def run(analyses: Sequence[Analysis]) -> int:
    """Run them, and count those that were not refused, as a method refuses some families."""
    count = 0
    for analysis in analyses:
        with warnings.catch_warnings(), suppress(SparseGLMMError):
            warnings.simplefilter("ignore")
            str(analysis())
            count += 1
    return count


def example_data() -> pd.DataFrame:
    """Twelve groups of twenty rows, with a response of every kind."""
    rng, row = np.random.default_rng(0), np.arange(240)
    g, x, item = row // 20, rng.normal(size=240), rng.integers(60, size=240)
    eta = 0.5 * x + rng.normal(0, 0.7, 12)[g] + rng.normal(0, 0.3, 60)[item]
    latent, positive = eta + rng.logistic(size=240), np.exp(eta) * rng.gamma(3, 1 / 3, 240)
    design = {"g": g, "x": x, "item": item, "half": row % 2, "time": row % 20, "set": row // 5}
    return pd.DataFrame(design).assign(
        weight=1.0 + row % 3,
        real=latent,
        binary=(latent > 0).astype(int),
        category=np.digitize(latent, [-1, 1]),
        count=rng.poisson(3 * positive),
        positive=positive,
        share=positive / (1 + positive),
        case=(pd.Series(latent).groupby(row // 5).rank() > 4 - row // 5 % 2).astype(int),
    )


def _formulas(support: Support) -> list[str]:
    """Fixed parts with a response that lies in the support."""
    if support.has_risk_sets:
        return ["Surv(count + 1, binary) ~ x"]
    if support.has_matched_sets:
        return ["case ~ x + strata(set)"]
    if support.has_categories:
        return ["category ~ x"]
    if support.is_categorical:
        return ["cbind(count, category + 1) ~ x", "binary ~ x"]
    if support.is_count:
        return [f"I(count + {support.mean_range[0]:.0f}) ~ x"]
    if support.is_probability:
        return ["share ~ x"]
    return ["positive ~ x" if support.is_bounded else "real ~ x"]


def _fit(data: pd.DataFrame, family: str, fixed: str, terms: str, **options: Any) -> Analysis:
    formula = f"{fixed} + {terms}" if terms else fixed
    return partial(sg.fit, formula, data, family, max_iterations=10, progress=False, **options)


def _of_family(data: pd.DataFrame, name: str) -> Iterator[Analysis]:
    family = resolve_family(name)
    for fixed in _formulas(family.support):
        fit = partial(_fit, data, name, fixed)
        yield from map(fit, ("", "(0 + x | g)", *_TERMS))
        yield fit(_INTERCEPT, freq_weights="weight")
        yield fit(_INTERCEPT, survey=sg.Survey(weights="weight", psu="g"))
        yield fit(_INTERCEPT, dispersion="~ x")
        yield fit(_INTERCEPT, zero_inflation="~ 1")
        yield from (fit(_INTERCEPT, link=link) for link in family.links[1:])
        yield from (
            partial(_after, fit(terms), output) for terms in ("", _INTERCEPT) for output in _OUTPUTS
        )


def _after(analysis: Analysis, output: Callable[[Any], Any]) -> Any:
    return output(analysis())


def _of_method(data: pd.DataFrame, name: str, families: Sequence[str]) -> Iterator[Analysis]:
    brief = {key: value for key, value in _BRIEF.items() if key in named_method(name).options}
    for family in families:
        for fixed in _formulas(resolve_family(family).support):
            for terms in (*_TERMS[:3], _TERMS[-1]) if family in _USUAL_FAMILIES else _TERMS[:1]:
                yield _fit(data, family, fixed, terms, method=name, **brief)


def _of_solvers(data: pd.DataFrame) -> Iterator[Analysis]:
    fit = partial(_fit, data.assign(item=data["item"] + 1), "binomial", "binary ~ x")
    parents = {"animal": np.arange(20, 60), "sire": np.arange(40) // 4, "dam": np.arange(40) + 10}
    related = {"item": sg.pedigree(pd.DataFrame(parents) + 1)}  # 0 means an unknown parent
    for solver in SOLVERS:
        yield fit("(1 | g) + (1 | item) + (1 | time)", solver=solver)
        yield fit("(1 | set) + (1 | item)", solver=solver)
        yield fit("(1 | item)", covariance=related, solver=solver)
    yield fit("(1 | g:time)", covariance={"g:time": "ar1"})


def _of_many_rows(data: pd.DataFrame) -> Iterator[Analysis]:
    """Short cuts that small data do not take."""
    yield from (_fit(data, "gaussian", "real ~ x", terms) for terms in _TERMS)
    for terms in _TERMS[:3]:
        fit = _fit(data, "binomial", "binary ~ x", terms, method="agq")
        yield partial(_after, fit, lambda result: result.predict(effects="average"))


def _of_other_functions(data: pd.DataFrame) -> Iterator[Analysis]:
    plain = _fit(data, "binomial", "binary ~ x", "")
    yield lambda: sg.adjust_se(plain(), "g")
    yield lambda: sg.adjust_se(plain(), ["g", "item"])
    yield lambda: sg.robust_se(plain(), "g")
    yield lambda: sg.robust_se(plain(), "g", kind="CR2")
    yield partial(sg.quasi, "count ~ x", data, "poisson")
    yield partial(sg.contingency_test, data, "half", "category", cluster="set")
    linear = partial(sg.fit, "real ~ x + (1 | g)", data.assign(visit=data["time"] % 5))
    yield lambda: linear(residual="ar1(visit | set)").kenward_roger().simulate(seed=0)
    yield lambda: sg.robust_se(linear(residual="us(visit | set)"), "g", kind="CR2")
    gee = partial(sg.gee, "binary ~ x", data, "set", "binomial", progress=False)
    yield partial(gee, correlation="exchangeable")
    for correlation in ("ar1", "unstructured"):
        yield partial(gee, correlation=correlation, time=data["time"] % 5)
