"""Time the first fit after installing, the first fit of each further family, and a later start."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import workloads
from benchmarks.harness import ROOT, hardware, markdown_table

FIRST_FIT = """
import json, sys, time, pandas, sparseglmm
sparseglmm.fit(sys.argv[1], pandas.read_csv("cbpp.csv"), "binomial").bse
"""
FURTHER_FITS = """
data, times = pandas.read_csv("responses.csv"), {}
for family, response in json.loads(sys.argv[2]).items():
    started = time.perf_counter()
    sparseglmm.fit(response + " ~ x + (1 | g)", data, family).bse
    times["then " + family] = time.perf_counter() - started
print(json.dumps(times))
"""
RESPONSES = {
    "poisson": "count",
    "negative_binomial": "count",
    "ordinal": "category",
    "multinomial": "category",
    "cox": "Surv(positive, binary)",
}


def measure(source, folder, formula):
    """Seconds for each stage, with the package in `source` and a cache that starts empty."""
    cache = tempfile.mkdtemp(dir=folder)
    environment = {**os.environ, "PYTHONPATH": str(source), "NUMBA_CACHE_DIR": cache}

    def run(*arguments):
        started = time.perf_counter()
        command = [sys.executable, *map(str, arguments)]
        output = subprocess.check_output(command, cwd=folder, env=environment)
        return time.perf_counter() - started, output

    run("-m", "compileall", "-q", source / "sparseglmm")  # an installed package has bytecode
    cold, warm = (run("-c", FIRST_FIT, formula)[0] for _ in range(2))
    further = run("-c", FIRST_FIT + FURTHER_FITS, formula, json.dumps(RESPONSES))[1]
    return {"import and first fit": cold, "the same, cached": warm, **json.loads(further)}


def main():
    from sparseglmm.precompile import example_data

    parser = argparse.ArgumentParser(prog="python -m benchmarks.startup", description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="also time the package at this commit")
    against = parser.parse_args().against
    with tempfile.TemporaryDirectory() as folder:
        data, formula, _ = workloads.make("cbpp", 100)
        data.to_csv(Path(folder, "cbpp.csv"), index=False)
        example_data().to_csv(Path(folder, "responses.csv"), index=False)
        header, columns = ["", "time (s)"], [measure(ROOT, folder, formula)]
        if against:
            (source := Path(folder, "other")).mkdir()
            archive = subprocess.check_output(["git", "archive", against, "sparseglmm"], cwd=ROOT)
            subprocess.run(["tar", "-x"], input=archive, cwd=source, check=True)
            ours, other = columns[0], measure(source, folder, formula)
            header += [f"at {against} (s)", "ratio"]
            columns += [other, {stage: ours[stage] / other[stage] for stage in ours}]
    rows = [[stage, *(f"{column[stage]:.2f}" for column in columns)] for stage in columns[0]]
    print(markdown_table(header, rows))
    print(f"\nHardware: {hardware()}")


if __name__ == "__main__":
    main()
