"""The level of each test and the coverage of each interval, by simulation.

python -m benchmarks.calibration [STUDY ...] [--designs ...] [--analyses ...] [--samples 1000]

Samples that are already in --folder are not run again, so empty it after a change to the library.
With --samples 0 it only prints the tables.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.calibration import (
    areas,
    contingency,
    corrections,
    informative,
    methods,
    mixed_tests,
    overdispersion,
    surveys,
)
from benchmarks.calibration.study import SAMPLES, load, run

STUDIES = {
    "methods": methods.STUDY,
    "tests": mixed_tests.STUDY,
    "corrections": corrections.STUDY,
    "surveys": surveys.STUDY,
    "informative": informative.STUDY,
    "contingency": contingency.STUDY,
    "overdispersion": overdispersion.STUDY,
    "mixed_overdispersion": overdispersion.MIXED_STUDY,
    "areas": areas.STUDY,
}


def _chosen(names, wanted):
    return [name for name in names if wanted is None or name in wanted]


def _account(cells):
    """How many samples each analysis had, how many of them it refused, and what it cost."""
    for name in dict.fromkeys(analysis for _, analysis in cells):
        own = [cell for (_, analysis), cell in cells.items() if analysis == name]
        refused = sum(cell["refused"].count() for cell in own if "refused" in cell)
        seconds = sum(cell["cost"].sum() for cell in own)
        yield f"{name}: {[len(cell) for cell in own]} samples, {refused} refused, {seconds:.2f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--designs", nargs="+")
    parser.add_argument("--analyses", nargs="+")
    parser.add_argument("--samples", type=int, default=SAMPLES)
    default = Path(tempfile.gettempdir()) / "sparseglmm-calibration"
    parser.add_argument("--folder", type=Path, default=default)
    options = parser.parse_args()
    studies = {name: STUDIES[name] for name in _chosen(STUDIES, options.studies or None)}
    known = {
        *STUDIES,
        *(n for study in studies.values() for n in (*study.designs, *study.analyses)),
    }
    if unknown := {*options.studies, *(options.designs or ()), *(options.analyses or ())} - known:
        parser.error(f"unknown: {sorted(unknown)}. The names are {sorted(known)}.")
    for name, study in studies.items():
        analyses = _chosen(study.analyses, options.analyses)
        for design in _chosen(study.designs, options.designs):
            run(study, options.folder / name, design, analyses, options.samples)
        if cells := load(study, options.folder / name):
            account = "\n".join(_account(cells))
            print(f"## {name}", *study.report(cells), account, sep="\n\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
