"""Time descriptive estimates and raking on `national`, beside R's survey and the svy package.

python -m benchmarks.survey [--rows 1000000] [--packages sparseglmm svy R] [--limit 300]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.harness import hardware, markdown_table, measure_command, measure_function

COLUMNS = [f"v{k}" for k in range(10)]
TASKS = {
    "linearised": "10 means in 51 states, linearisation",
    "replicates": "the same, 80 replicates",
    "raking": "raking to 8 margins",
}
PACKAGES = ("sparseglmm", "svy", "R")


def make(task, rows):
    """The data, and margins that are up to a fifth away from its weighted counts."""
    rng = np.random.default_rng(0)
    data = (workloads.national_replicates if task == "replicates" else workloads.national)(
        rows, rng
    )
    data = data.assign(**{name: data["y"] + rng.standard_normal(rows) for name in COLUMNS})
    margins = {}
    for name in workloads.FACTORS:
        counts = data.groupby(name, observed=True)["w"].sum()
        counts *= rng.uniform(0.8, 1.2, len(counts))
        margins[name] = (counts * data["w"].sum() / counts.sum()).to_dict()
    return data, margins


def _ours(task, data, margins):
    import sparseglmm as sg

    survey = sg.Survey(weights="w", strata="stratum", psu="psu")
    if task == "raking":
        return lambda: survey.calibrate(data, margins).row_weights(data).iloc[0]
    if task == "replicates":
        columns = list(workloads.REPLICATES)
        survey = sg.Survey(weights="w", replicate_weights=columns, replicate_type="fay", fay=0.5)
    return lambda: survey.mean(COLUMNS, data, by="state").bse.iloc[0]


def _svy(task, data, margins):
    import polars as pl
    import svy

    frame = pl.from_pandas(data.astype(dict.fromkeys(workloads.FACTORS, str)))
    design, options = svy.Design(stratum="stratum", psu="psu", wgt="w"), {}
    if task == "replicates":
        frame = frame.rename({name: f"rep{k + 1}" for k, name in enumerate(workloads.REPLICATES)})
        count = len(workloads.REPLICATES)
        replicates = svy.RepWeights(method="BRR", prefix="rep", n_reps=count, fay_coef=0.5)
        design = svy.Design(wgt="w", rep_wgts=replicates)
        options = {"method": "replication", "fay_coef": 0.5, "variance_center": "estimate"}
    sample = svy.Sample(frame, design)
    if task == "raking":
        return lambda: sample.weighting.rake(controls=margins, tol=1e-8).data["rk_wgt"][0]

    def means():
        first = sample.estimation.mean(COLUMNS, by="state", **options)[0]
        return min(first.estimates, key=lambda found: found.by_level).se

    return means


def prepare(package, task, rows):
    """Warm up, and return what is timed. It gives one standard error or weight, to compare."""
    build = _ours if package == "sparseglmm" else _svy
    build(task, *make(task, 20_000))()
    run = build(task, *make(task, rows))
    return lambda: {"check": float(run())}


def _measure(package, task, rows, limit, repeat):
    if package != "R":
        arguments = {"package": package, "task": task, "rows": rows}
        return measure_function("benchmarks.survey:prepare", arguments, limit=limit, repeat=repeat)
    data, margins = make(task, rows)
    with tempfile.TemporaryDirectory() as folder:
        for name, column in data.items():
            values = column.cat.codes if name in workloads.FACTORS else column
            values.to_numpy(float).tofile(Path(folder, f"{name}.bin"))
        for name, counts in margins.items():
            np.array(list(counts.values())).tofile(Path(folder, f"{name}.margin"))
        del data
        script = Path(__file__).with_suffix(".R")
        command = ["Rscript", str(script), folder, task, " ".join(workloads.REPLICATES)]
        return measure_command(command, limit=limit)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--packages", nargs="+", choices=PACKAGES, default=PACKAGES)
    parser.add_argument("--limit", type=float, default=300, help="seconds for each measurement")
    parser.add_argument("--repeat", type=int, default=2)
    options, lines = parser.parse_args(), []
    for task in options.tasks:
        for package in options.packages:
            found = _measure(package, task, options.rows, options.limit, options.repeat)
            cells = [f"over {options.limit:g}" if found.status == "timeout" else "failed", "", ""]
            if found.status == "ok":
                peak = f"{found.peak_bytes / 1e9:.2f}" if found.peak_bytes else ""
                cells = [f"{found.seconds:.2f}", peak, f"{found.values['check']:.7g}"]
            elif found.error:
                print(f"{package}, {task}: {found.error}")
            lines.append([TASKS[task], package, *cells])
    print(f"{options.rows:,} rows; {hardware()}\n")
    print(markdown_table(["task", "package", "seconds", "peak GB", "first error or weight"], lines))


if __name__ == "__main__":
    main()
