"""Small-area estimates: the coverage of their 95% limits, and their time at scale.

python -m benchmarks.small_areas coverage [--replicates 200]
python -m benchmarks.small_areas schools [--replicates 200]      (needs R's survey package)
python -m benchmarks.small_areas scale [--rows 1000000]
"""

import argparse
import io
import subprocess
import warnings

import numpy as np
import pandas as pd
from scipy import special

import sparseglmm as sg
from benchmarks import workloads
from benchmarks.harness import hardware, markdown_table, measure_function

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
    fit = sg.fit("y ~ age + z + (1 | area)", sample, family, progress=False)
    found = fit.poststratify(cells, "area", "n").tidy()
    return found, truth / cells.groupby("area")["n"].sum(), np.arange(count) < SAMPLED


def read_schools():
    """California's schools in 2000, from R's survey package."""
    script = 'data(api, package = "survey"); write.csv(apipop, stdout())'
    text = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    schools = pd.read_csv(io.StringIO(text.stdout))
    return schools.assign(gaussian=schools["api00"], binomial=(schools["api00"] > 700).astype(int))


def from_schools(schools, family, rng):
    """A simple random sample of 400 schools, to estimate the mean of each county."""
    sample = schools.sample(400, random_state=rng)
    fit = sg.fit(f"{family} ~ meals + ell + stype + (1 | cname)", sample, family, progress=False)
    truth = schools.groupby("cname")[family].mean()
    found = fit.poststratify(schools, "cname", finite=True).tidy()
    return found, truth, truth.index.isin(sample["cname"])


def coverage(draw, replicates):
    rows = []
    for family in ("gaussian", "binomial"):
        rng, outcomes = np.random.default_rng(1), []
        for _ in range(replicates):
            found, truth, is_sampled = draw(family, rng)
            truth = truth.to_numpy()
            outcome = {
                "sampled": is_sampled,
                "covers": (found["conf_low"] <= truth) & (truth <= found["conf_high"]),
                "error": (found["estimate"] - truth) ** 2,
                "stated": found["std_error"] ** 2,
            }
            outcomes.append(pd.DataFrame(outcome))
        for is_sampled, means in pd.concat(outcomes).groupby("sampled").mean()[::-1].iterrows():
            errors = (f"{np.sqrt(means[name]):.3g}" for name in ("error", "stated"))
            areas = "sampled" if is_sampled else "unsampled"
            rows.append([family, areas, f"{means['covers']:.1%}", *errors])
    return markdown_table(["response", "areas", "coverage", "actual RMSE", "stated RMSE"], rows)


def at_scale(rows):
    """The task to time: 3,000 areas over `rows` cells, from a fit to as many rows."""

    def prepare(n):
        rng = np.random.default_rng(0)
        data = workloads.national(n, rng).assign(area=lambda d: d["psu"] % 3000)
        factors = " + ".join(workloads.FACTORS)
        fit = sg.fit(f"y ~ x1 + {factors} + (1 | area)", data, "binomial", progress=False)
        cells = data.drop(columns="y").assign(area=rng.integers(3000, size=n))
        return lambda: {"error": float(fit.poststratify(cells, "area", "w").bse.median())}

    prepare(20_000)()
    return prepare(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["coverage", "schools", "scale"])
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--rows", type=int, default=1_000_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.study == "coverage":
        print(coverage(simulated, options.replicates))
    elif options.study == "schools":
        schools = read_schools()
        print(coverage(lambda *given: from_schools(schools, *given), options.replicates))
    else:
        found = measure_function(
            "benchmarks.small_areas:at_scale", {"rows": options.rows}, limit=120
        )
        print(hardware())
        print(found.error or f"{found.seconds:.2f} s, {found.peak_bytes / 2**30:.2f} GB at peak")


if __name__ == "__main__":
    main()
