"""Standard errors for a logistic fit that ignores the clusters: corrections and GEE."""

from functools import partial

import sparseglmm as sg
from benchmarks.calibration import clusters, tables
from benchmarks.calibration.study import QUIET, Study, covers, notes


def _gee(sample, **options):
    return sg.gee(clusters.FIXED, sample.data, "g", "binomial", **QUIET, **options)


#: By name, the result and what the advice about it must name.
RESULTS = {
    "uncorrected": (lambda s: s.plain, None),
    "`adjust_se` (default)": (lambda s: sg.adjust_se(s.plain, "g"), 'kind="(?:sandwich|CR2)"'),
    '`adjust_se`, `kind="sandwich"`': (
        lambda s: sg.adjust_se(s.plain, "g", kind="sandwich"),
        'kind="CR2"',
    ),
    "`robust_se`, CR1 (default)": (lambda s: sg.robust_se(s.plain, "g"), 'kind="CR2"'),
    "`robust_se`, CR2": (lambda s: sg.robust_se(s.plain, "g", kind="CR2"), None),
    "`gee` (default)": (_gee, "mancl_derouen"),
    '`gee`, `se="kauermann_carroll"`': (partial(_gee, se="kauermann_carroll"), None),
    '`gee`, `se="mancl_derouen"`': (partial(_gee, se="mancl_derouen"), None),
    "`gee`, exchangeable": (partial(_gee, correlation="exchangeable"), "mancl_derouen"),
}


def analyse(make, sample):
    result = make(sample)
    limits = result.conf_int()
    return {
        "treated": covers(limits.loc["treated"], 0),
        "x": covers(limits.loc["x"], sample.marginal_slope),
        "notes": notes(result),
    }


def report(cells):
    rows = [
        (name, name, tables.coverage("treated", flag), tables.coverage("x", flag))
        for name, (_, flag) in RESULTS.items()
    ]
    return [tables.by_design(cells, "covers treated / x", rows)]


ANALYSES = {name: partial(analyse, make) for name, (make, _) in RESULTS.items()}
STUDY = Study(clusters.DESIGNS, ANALYSES, report)
