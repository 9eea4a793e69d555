"""The methods of fit on binary responses: bias, the coverage of default intervals, and time."""

import time
from functools import partial

from benchmarks.calibration import clusters, tables
from benchmarks.calibration.study import Study, covers, notes
from benchmarks.harness import markdown_table

METHODS = ("laplace", "auto", "ep", "agq", "ghq", "pql", "mql", "gar", "hglm", "npml", "mcmc")


def analyse(method, sample):
    options = {"mcmc": {"seed": sample.seed, "chains": 2, "draws": 500}, "npml": {"nodes": 3}}
    start = time.process_time()
    fit = sample.fit(clusters.MIXED, method=method, **options.get(method, {}))
    seconds = time.process_time() - start
    slope = sample.marginal_slope if method == "mql" else clusters.SLOPE
    limits = fit.conf_int(parameters="all")
    return {
        "slope": fit.params["x"] / slope - 1,
        "variance": fit.cov_re["g"].iloc[0, 0] / sample.variance - 1,
        "treated": covers(limits.loc["treated"], 0),
        "x": covers(limits.loc["x"], slope),
        "covers variance": covers(limits.loc["g: var(Intercept)"], sample.variance),
        "seconds": seconds,
        "converged": fit.converged,
        "method": fit.method,
        "notes": notes(fit),
    }


COLUMNS = {
    "slope bias": tables.bias("slope"),
    "variance bias": tables.bias("variance"),
    "covers treated": tables.coverage("treated"),
    "covers x": tables.coverage("x"),
    "covers variance": tables.coverage("covers variance"),
    "warned": tables.warned('few levels|method="auto" (?:measures|removes)|method="agq"'),
    "not converged": lambda cell: f"{100 - 100 * cell['converged'].mean():.1f}",
    "ms": lambda cell: f"{1000 * cell['seconds'].median():,.0f}",
}


def report(cells):
    rows = {}
    for (design, method), cell in cells.items():
        rows.setdefault(design, []).append([method, *(entry(cell) for entry in COLUMNS.values())])
    return [markdown_table([design, *COLUMNS], lines) for design, lines in rows.items()]


STUDY = Study(
    clusters.DESIGNS, {name: partial(analyse, name) for name in METHODS}, report, {"mcmc": 200}
)
