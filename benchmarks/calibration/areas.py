"""Small-area estimates: the coverage of their limits. The schools need R's survey package."""

import io
import subprocess
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

import sparseglmm as sg
from benchmarks.calibration import tables
from benchmarks.calibration.study import QUIET, Study, notes

SAMPLED, UNSAMPLED = 50, 15


def simulated(family, rng):
    """A sample of 2 to 40 people from most areas, the population's cells, and the true means."""
    count = SAMPLED + UNSAMPLED
    cells = pd.DataFrame({"area": np.repeat(np.arange(count), 4), "age": np.tile(range(4), count)})
    cells["z"], cells["n"] = rng.normal(size=count)[cells["area"]], rng.integers(50, 500, 4 * count)
    eta = -1 + 0.3 * cells["age"] + 0.4 * cells["z"] + rng.normal(0, 0.6, count)[cells["area"]]
    cells["mean"] = special.expit(eta) if family == "binomial" else eta
    truth = (cells["mean"] * cells["n"]).groupby(cells["area"]).sum()
    areas = np.repeat(np.arange(SAMPLED), rng.integers(2, 41, SAMPLED))
    sample = cells.iloc[4 * areas + rng.integers(4, size=len(areas))].reset_index(drop=True)
    means = sample["mean"]
    sample["y"] = rng.binomial(1, means) if family == "binomial" else rng.normal(means)
    fit = sg.fit("y ~ age + z + (1 | area)", sample, family, **QUIET)
    found = fit.poststratify(cells, "area", "n")
    return found, truth / cells.groupby("area")["n"].sum(), np.arange(count) < SAMPLED


@cache
def read_schools():
    """California's schools in 2000, from R's survey package."""
    script = 'data(api, package = "survey"); write.csv(apipop, stdout())'
    text = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    schools = pd.read_csv(io.StringIO(text.stdout))
    return schools.assign(gaussian=schools["api00"], binomial=(schools["api00"] > 700).astype(int))


def from_schools(family, rng):
    """A simple random sample of 400 schools, to estimate the mean of each county."""
    schools = read_schools()
    sample = schools.sample(400, random_state=rng)
    fit = sg.fit(f"{family} ~ meals + ell + stype + (1 | cname)", sample, family, **QUIET)
    truth = schools.groupby("cname")[family].mean()
    found = fit.poststratify(schools, "cname", finite=True)
    return found, truth, truth.index.isin(sample["cname"])


def analyse(sample):
    """Means over the sampled areas, and over the others."""
    estimates, truth, is_sampled = sample
    found, truth = estimates.tidy(), truth.to_numpy()
    outcomes = {
        "covers": (found["conf_low"] <= truth) & (truth <= found["conf_high"]),
        "error": (found["estimate"] - truth) ** 2,
        "stated": found["std_error"] ** 2,
    }
    return {"notes": notes(estimates)} | {
        f"{areas} {name}": values[among].mean()
        for areas, among in (("sampled", is_sampled), ("unsampled", ~is_sampled))
        for name, values in outcomes.items()
    }


def _root(column):
    return lambda cell: f"{np.sqrt(cell[column].mean()):.3g}"


def report(cells):
    rows = []
    for areas in ("sampled", "unsampled"):
        coverage = tables.coverage(f"{areas} covers", flag="add a covariate")
        rows.append((f"{areas}: coverage", "areas", coverage))
        errors = _root(f"{areas} error"), _root(f"{areas} stated")
        rows.append((f"{areas}: actual / stated error", "areas", *errors))
    return [tables.by_design(cells, "areas", rows)]


DESIGNS = {
    f"{name}, {response}": partial(draw, family)
    for name, draw in (("simulated", simulated), ("schools", from_schools))
    for response, family in (("normal", "gaussian"), ("binary", "binomial"))
}
STUDY = Study(DESIGNS, {"areas": analyse}, report)
