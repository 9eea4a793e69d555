"""Stratified samples of two PSUs a stratum: estimates, regressions and joint tests.

The weights are unrelated to the responses. The factor `noise` has ten levels and no effect.
"""

from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import stats

import sparseglmm as sg
from benchmarks.calibration import tables
from benchmarks.calibration.study import QUIET, Study, covers, notes

DESIGN = sg.Survey(weights="w", strata="stratum", psu="psu")
FORMULA = "common ~ x + noise"
#: The shares of the latent variance that lie in x and in the PSUs, and the rare prevalence.
OF_X, OF_PSU, RARE = 0.2, 0.1, 0.03
#: The mean of `income`, whose logarithm has the standard deviation 0.5.
INCOME = np.exp(0.125)


class Sample:
    def __init__(self, n_psus, size, spread, rng):
        """`spread` is the standard deviation of the logarithms of the PSUs' sizes."""
        sizes = np.ceil(size * rng.lognormal(-(spread**2) / 2, spread, n_psus)).astype(int)
        psu = np.repeat(np.arange(n_psus), sizes)
        x, error = rng.normal(size=(2, len(psu)))
        latent = OF_X**0.5 * x + OF_PSU**0.5 * rng.normal(size=n_psus)[psu]
        latent += (1 - OF_X - OF_PSU) ** 0.5 * error
        columns = {"psu": psu, "stratum": psu // 2, "w": rng.uniform(1, 3, len(psu)), "x": x}
        columns |= {"noise": pd.Categorical(rng.integers(10, size=len(psu))), "score": latent}
        columns |= {"common": latent > 0, "rare": latent > stats.norm.isf(RARE)}
        self.data = pd.DataFrame(columns | {"income": np.exp(latent / 2), "people": 1 + (x > 0)})

    @cached_property
    def fit(self):
        return sg.fit(FORMULA, self.data, "binomial", survey=DESIGN, **QUIET)


def descriptive(sample):
    data = sample.data
    means, share = DESIGN.mean(["score", "income"], data), DESIGN.proportion("rare", data)
    limits = means.conf_int()
    record = {"mean": covers(limits.iloc[0], 0), "skewed": covers(limits.iloc[1], INCOME)}
    for method in ("logit", "beta", "wald"):
        # A sample with no case has the one level False, whose limits mirror those of True.
        record[method] = covers(share.conf_int(method=method).iloc[0], 1 - RARE)
    ratio = DESIGN.ratio("income", "people", data)
    record["ratio"] = covers(ratio.conf_int().iloc[0], INCOME / 1.5)
    record["median"] = covers(DESIGN.quantile("income", data).conf_int().iloc[0], 1)
    total = DESIGN.total("score", data)
    return record | {"total": covers(total.conf_int().iloc[0], 0), "notes": notes(means)}


def _joint(result):
    """The p-values of the test of `noise`: by default, adjusted and not."""
    rows = np.eye(len(result.params))[result.params.index.str.startswith("noise")]
    test = result.wald_test(rows)
    others = {f"adjust={adjust}": result.wald_test(rows, adjust=adjust) for adjust in (True, False)}
    return {"p": test.pvalue, "notes": test.notes} | {k: t.pvalue for k, t in others.items()}


def regression(sample):
    limits = sample.fit.conf_int()
    record = {"intercept": covers(limits.loc["Intercept"], 0)}
    record["level"] = covers(limits.loc["noise[T.1]"], 0)
    return record | _joint(sample.fit) | {"notes": notes(sample.fit)}


def rao_scott(sample):
    smaller = sg.fit("common ~ x", sample.data, "binomial", survey=DESIGN, **QUIET)
    return {"p": sg.anova(smaller, sample.fit, test="rao_scott").pvalue}


def robust(sample):
    plain = sg.fit(FORMULA, sample.data, "binomial", **QUIET)
    result, corrected = (sg.robust_se(plain, "psu", kind=kind) for kind in ("CR1", "CR2"))
    return _joint(result) | {"CR2": _joint(corrected)["p"], "notes": notes(result)}


def gee(sample):
    plain, corrected = (
        _joint(sg.gee(FORMULA, sample.data, "psu", "binomial", se=se, **QUIET))
        for se in ("robust", "mancl_derouen")
    )
    return plain | {"corrected": corrected["p"]}


def report(cells):
    cover, level = tables.coverage, tables.level
    intervals = [
        ("mean of a normal variable", "descriptive", cover("mean")),
        ("mean of a skewed variable", "descriptive", cover("skewed")),
        ("total", "descriptive", cover("total")),
        ("ratio", "descriptive", cover("ratio")),
        ("median", "descriptive", cover("median")),
        ("proportion of 3%, logit (default)", "descriptive", cover("logit")),
        ("the same, beta", "descriptive", cover("beta")),
        ("the same, wald", "descriptive", cover("wald")),
        ("logistic fit: intercept", "regression", cover("intercept")),
        ("logistic fit: a level of the factor", "regression", cover("level")),
    ]
    tests = [
        ("survey fit, adjusted (default)", "regression", level(flag="rao_scott")),
        ("survey fit, `adjust=False`", "regression", level("adjust=False")),
        ('survey fit, `test="rao_scott"`', "rao_scott", level()),
        ("`robust_se`, adjusted (default)", "robust", level(flag='kind="CR2"')),
        ('`robust_se`, `kind="CR2"`', "robust", level("CR2")),
        ("`robust_se`, `adjust=False`", "robust", level("adjust=False")),
        ("`gee`, chi-squared (default)", "gee", level(flag="adjust=True")),
        ("`gee`, `adjust=True`", "gee", level("adjust=True")),
        ('the same with `se="mancl_derouen"`', "gee", level("corrected")),
    ]
    return [tables.by_design(cells, "coverage", intervals), tables.by_design(cells, "level", tests)]


DESIGNS = {
    "few": partial(Sample, 34, 25, 0),
    "many": partial(Sample, 100, 10, 0),
    "small": partial(Sample, 300, 3, 0),
    "unequal": partial(Sample, 34, 25, 0.8),
}
ANALYSES = {f.__name__: f for f in (descriptive, regression, rao_scott, robust, gee)}
STUDY = Study(DESIGNS, ANALYSES, report)
