"""Parametric bootstrap of the cbpp model beside lme4's bootMer: python -m benchmarks.bootstrap"""

import argparse
import os
import sys
from pathlib import Path

from benchmarks import workloads
from benchmarks.harness import hardware, markdown_table, measure_command, measure_function
from benchmarks.peers import installed_version

#: The name of each way to run bootMer: glmer's settings, and whether it uses all cores.
LME4 = {
    "bootMer, defaults": ("default", False),
    "bootMer, all cores": ("default", True),
    "bootMer, nloptwrap without derivatives": ("tuned", False),
    "bootMer, nloptwrap without derivatives, all cores": ("tuned", True),
}


def prepare(draws):
    import sparseglmm as sg

    fit = sg.fit(*_cbpp())
    fit.bootstrap(draws=2, seed=0, progress=False)

    def run():
        table = fit.bootstrap(draws=draws, seed=1, progress=False)
        return {"sd": table.iloc[:, 0].std(), "variance": table.iloc[:, -1].mean()}

    return run


def _cbpp():
    data, formula, family = workloads.make("cbpp", 56)
    return formula, data, family


def _row(name, result, ours):
    if result.seconds is None:
        return [name, result.status, "", "", ""]
    spread, variance = result.values["sd"], result.values["variance"]
    ratio = f"{result.seconds / ours.seconds:.1f}" if ours.seconds else ""
    return [name, f"{result.seconds:.2f}", ratio, f"{spread:.3f}", f"{variance:.3f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--limit", type=float, default=600, help="seconds for each row")
    options = parser.parse_args()
    draws, limit = options.draws, options.limit

    ours = measure_function("benchmarks.bootstrap:prepare", {"draws": draws}, limit=limit)
    results, version = {"sparseglmm": ours}, installed_version("lme4", in_r=True)
    for name, (settings, is_parallel) in LME4.items() if version else ():
        cores = os.cpu_count() if is_parallel else 1
        command = [
            "Rscript",
            str(Path(__file__).with_suffix(".R")),
            settings,
            str(draws),
            str(cores),
        ]
        results[name] = measure_command(command, limit=limit)
    header = ["", "seconds", "time / sparseglmm's", "SD of intercept", "mean herd variance"]
    print(
        markdown_table(header, [_row(name, measured, ours) for name, measured in results.items()])
    )
    print(f"\n{draws:,} refits; lme4 {version or 'is not installed'}; {hardware()}")
    for name, result in results.items():
        if result.error:
            print(f"{name}: {result.error}", file=sys.stderr)


if __name__ == "__main__":
    main()
