"""Tests and other intervals after a mixed fit by the default method."""

from functools import partial

import sparseglmm as sg
from benchmarks.calibration import clusters, tables
from benchmarks.calibration.study import QUIET, Study, covers, notes


def _outcome(test, fit):
    return {"p": test.pvalue, "notes": [*test.notes, *notes(fit)]}


def wald(sample):
    return _outcome(sample.mixed.wald_test("treated = 0"), sample.mixed)


def ratio(sample):
    return _outcome(sg.anova(sample.fit("y ~ x + (1 | g)"), sample.mixed, **QUIET), sample.mixed)


def robust(sample):
    result = sg.robust_se(sample.mixed, "g")
    return {"p": result.pvalues["treated"], "notes": notes(result)}


def variance(sample):
    fits = [sample.fit(f"independent ~ x{term}") for term in ("", " + (1 | g)")]
    return _outcome(sg.anova(*fits, **QUIET), fits[1])


def profile(sample):
    limits = sample.mixed.conf_int(method="profile", parameters="variances", **QUIET)
    return {"covers": covers(limits.iloc[0], sample.variance), "notes": notes(sample.mixed)}


def linear(correction, sample):
    result = getattr(sample.linear, correction)() if correction else sample.linear
    return _outcome(result.wald_test("arm[T.1] = arm[T.2] = arm[T.3] = 0"), result)


def report(cells):
    level, few = tables.level, tables.level(flag=clusters.FEW)
    rows = [
        ("binary, `treated`: Wald", "wald", few),
        ("the same by likelihood ratio", "ratio", few),
        ("the same by `robust_se` of the mixed fit", "robust", level(flag="too small")),
        ("binary, a variance of zero: likelihood ratio", "variance", level()),
        ("normal, `arm`: Wald chi-squared", "linear", few),
        ("the same by `satterthwaite()`", "satterthwaite", level()),
        ("the same by `kenward_roger()`", "kenward_roger", level()),
        (
            "binary, coverage of the variance's profile limits",
            "profile",
            tables.coverage("covers", f'{clusters.FEW}|method="auto"'),
        ),
    ]
    return [tables.by_design(cells, "level", rows)]


ANALYSES = {f.__name__: f for f in (wald, ratio, robust, variance, profile)} | {
    name or "linear": partial(linear, name) for name in (None, "satterthwaite", "kenward_roger")
}
STUDY = Study(clusters.DESIGNS, ANALYSES, report)
