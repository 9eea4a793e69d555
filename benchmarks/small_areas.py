"""The time and peak memory of small-area estimates.

python -m benchmarks.small_areas [--rows 1000000]
"""

import argparse

import numpy as np

import sparseglmm as sg
from benchmarks import workloads
from benchmarks.harness import hardware, measure_function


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
    parser.add_argument("--rows", type=int, default=1_000_000)
    options = parser.parse_args()
    found = measure_function("benchmarks.small_areas:at_scale", {"rows": options.rows}, limit=120)
    print(hardware())
    print(found.error or f"{found.seconds:.2f} s, {found.peak_bytes / 2**30:.2f} GB at peak")


if __name__ == "__main__":
    main()
