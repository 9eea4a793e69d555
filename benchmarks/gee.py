"""Time sg.gee on the `clusters` workload, beside statsmodels and at ten times the rows.

python -m benchmarks.gee [--rows 100000]
"""

import argparse

import numpy as np

from benchmarks import workloads
from benchmarks.harness import hardware, markdown_table, measure_function

FORMULA = f"y ~ {workloads.X}"
STRUCTURES = ("independence", "exchangeable", "ar1", "unstructured")
#: The structures for which statsmodels estimates the same correlation.
PEER = {"independence": "Independence", "exchangeable": "Exchangeable"}


def _ours(data, structure):
    import sparseglmm as sg

    return sg.gee(FORMULA, data, "g", "binomial", correlation=structure, progress=False)


def _statsmodels(data, structure):
    import statsmodels.api as sm

    working = getattr(sm.cov_struct, PEER[structure])()
    family = sm.families.Binomial()
    return sm.GEE.from_formula(FORMULA, "g", data, family=family, cov_struct=working).fit()


def prepare(package, structure, rows):
    """Warm up, and return the fit to time."""
    fitter = _ours if package == "sparseglmm" else _statsmodels
    data = workloads.make("clusters", rows)[0]
    if structure == "unstructured":  # later positions are too rare to have their own correlations
        data = data[data.groupby("g").cumcount() < 8]
    fitter(data[data["g"] < 400], structure)

    def task():
        fit = fitter(data, structure)
        return {"estimates": [*fit.params, *fit.bse]}

    return task


def _measure(package, structure, rows, repeat):
    arguments = {"package": package, "structure": structure, "rows": rows}
    found = measure_function("benchmarks.gee:prepare", arguments, limit=600, repeat=repeat)
    if found.status != "ok":
        raise SystemExit(f"{package}, {structure}, {rows:,} rows: {found.status}\n{found.error}")
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--structures", nargs="+", choices=STRUCTURES, default=STRUCTURES)
    options = parser.parse_args()
    rows, table = options.rows, []
    for structure in options.structures:
        small, large = (_measure("sparseglmm", structure, n, 3) for n in (rows, 10 * rows))
        line = [structure, f"{small.seconds:.3f}", f"{large.seconds:.3f}"]
        line += [f"{large.seconds / small.seconds:.1f}", f"{large.peak_bytes / 1e6:,.0f}"]
        if structure in PEER:
            peer = _measure("statsmodels", structure, rows, 1)
            gap = np.abs(np.subtract(peer.values["estimates"], small.values["estimates"])).max()
            line += [f"{peer.seconds:.2f}", f"{peer.seconds / small.seconds:.0f}", f"{gap:.0e}"]
        table.append(line + ["-"] * (8 - len(line)))
    header = ["correlation", f"{rows:,} rows (s)", f"{10 * rows:,} rows (s)", "ratio", "peak MB"]
    header += [f"statsmodels, {rows:,} rows (s)", "speed-up", "largest difference"]
    print(hardware(), markdown_table(header, table), sep="\n\n")


if __name__ == "__main__":
    main()
