"""Beta, Tweedie, truncated and hurdle models beside glmmTMB: python -m benchmarks.families"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.harness import hardware, markdown_table, measure_command, measure_function
from benchmarks.peers import installed_version

FORMULA, ZEROS = f"y ~ {workloads.X} + (1 | g)", "~ x1 + x2"
#: Each family's call in R, and its auxiliary predictors.
FAMILIES = {
    "beta": ("beta_family()", [-2.0]),
    "tweedie": ("tweedie()", [0.5, 0.0]),
    "truncated_poisson": ("truncated_poisson()", []),
    "truncated_negative_binomial": ("truncated_nbinom2()", [-0.7]),
    "gamma": ("ziGamma('log')", [-1.0]),
}
#: The family of each model, and whether it has a hurdle.
MODELS = {
    **{name: (name, False) for name in FAMILIES if name != "gamma"},
    **{f"hurdle_{name}": (name, True) for name in FAMILIES if name != "tweedie"},
}


def make(model, rows):
    """Six covariates, and one cluster per 10 rows with an intercept of SD 0.5."""
    from sparseglmm.families.base import Observations
    from sparseglmm.fitting.request import resolve_family

    (name, has_hurdle), rng = MODELS[model], np.random.default_rng(1)
    data = workloads.clusters(rows, rng)
    data["g"] //= 2
    eta = data[workloads.X.split(" + ")].to_numpy() @ workloads.BETA
    eta += 0.3 + 0.5 * rng.normal(size=rows)[data["g"]]
    auxiliary = [np.array([value]) for value in FAMILIES[name][1]]
    y = resolve_family(name).simulate(Observations(eta), eta, auxiliary, rng)
    is_zero = has_hurdle & (rng.logistic(size=rows) < 0.5 * data["x1"] - 1)
    # A share within rounding of 1 would not survive the CSV file.
    return data.assign(y=np.where(is_zero, 0.0, np.minimum(y, 1 - 1e-9) if name == "beta" else y))


def prepare(model, rows):
    """Warm up, and return the fit to time. It uses one thread, as glmmTMB does."""
    import sparseglmm as sg

    name, has_hurdle = MODELS[model]
    options = {"zero_inflation": ZEROS if has_hurdle else None, "threads": 1, "progress": False}
    sg.fit(FORMULA, make(model, 4000), name, **options)
    data = make(model, rows)
    return lambda: {"llf": sg.fit(FORMULA, data, name, **options).llf}


def _glmmtmb(model, rows, limit):
    name, has_hurdle = MODELS[model]
    with tempfile.TemporaryDirectory() as folder:
        make(model, rows).to_csv(path := Path(folder, "data.csv"), index=False)
        arguments = FORMULA, FAMILIES[name][0], ZEROS if has_hurdle else "~ 0", str(path)
        script = str(Path(__file__).with_suffix(".R"))
        return measure_command(["Rscript", script, *arguments], limit=limit)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"of {', '.join(MODELS)}; by default all")
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--limit", type=float, default=600, help="seconds for each fit")
    options = parser.parse_args()
    if unknown := set(options.models) - set(MODELS):
        parser.error(f"unknown models: {', '.join(unknown)}")
    version, table = installed_version("glmmTMB", in_r=True), []
    for model in options.models or MODELS:
        task = {"model": model, "rows": options.rows}
        ours = measure_function("benchmarks.families:prepare", task, limit=600, repeat=3)
        if ours.seconds is None:
            raise SystemExit(f"{model}: {ours.status}\n{ours.error}")
        line = [model, f"{ours.seconds:.2f}", "", "", ""]
        peer = _glmmtmb(model, options.rows, options.limit) if version else None
        if peer and peer.seconds:
            gap = ours.values["llf"] - peer.values["llf"]
            line[2:] = f"{peer.seconds:.1f}", f"{peer.seconds / ours.seconds:.0f}", f"{gap:+.4f}"
        elif peer and peer.status == "timeout":
            line[2:4] = f"> {options.limit:.0f}", f"> {options.limit / ours.seconds:.0f}"
        elif peer:
            line[2] = peer.status
            print(f"{model}: {peer.error}", file=sys.stderr)
        table.append(line)
    header = ["model", "sparseglmm (s)", "glmmTMB (s)", "ratio", "log-likelihood, ours less theirs"]
    print(markdown_table(header, table))
    print(f"\n{options.rows:,} rows; glmmTMB {version or 'is not installed'}; {hardware()}")


if __name__ == "__main__":
    main()
