"""Time sg.adjust_se and sg.robust_se beside the fit that they correct, on the `survey` workload.

python -m benchmarks.adjust_se [--rows 10000000]
"""

import argparse

import sparseglmm as sg
from benchmarks import workloads
from benchmarks.harness import hardware, markdown_table, measure_function

GROUPS = ["psu", "hh"]


def _fit(data):
    return sg.fit(f"y ~ {workloads.X}", data, "binomial", progress=False)


CORRECTIONS = {
    "adjust_se, variances given": lambda fit: sg.adjust_se(fit, GROUPS, [0.25, 0.64]),
    "adjust_se, sandwich": lambda fit: sg.adjust_se(fit, GROUPS, [0.25, 0.64], kind="sandwich"),
    "adjust_se, variances estimated": lambda fit: sg.adjust_se(fit, GROUPS),
    "robust_se by PSU": lambda fit: sg.robust_se(fit, "psu"),
}


def prepare(name, rows):
    """Warm up, and return the step to time."""
    step = CORRECTIONS.get(name)
    (step or repr)(_fit(workloads.make("survey", 40_000)[0]))
    data = workloads.make("survey", rows)[0]
    fit = step and _fit(data)
    return lambda: {"intercept_se": (step(fit) if step else _fit(data)).bse.iloc[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    rows, table, first = parser.parse_args().rows, [], None
    for name in ("logistic fit", *CORRECTIONS):
        arguments = {"name": name, "rows": rows}
        found = measure_function("benchmarks.adjust_se:prepare", arguments, limit=120, repeat=3)
        if found.status != "ok":
            raise SystemExit(f"{name}: {found.status}\n{found.error}")
        first = first or found.seconds
        figures = f"{found.seconds:.2f}", f"{found.seconds / first:.2f}"
        error = f"{found.values['intercept_se']:.3g}"
        table.append([name, *figures, f"{found.peak_bytes / 1e6:,.0f}", error])
    print(f"{rows:,} rows, {rows // 4:,} households in {rows // 100:,} PSUs; {hardware()}\n")
    header = ["step", "seconds", "over the fit", "peak MB, with data and fit", "SE of intercept"]
    print(markdown_table(header, table))


if __name__ == "__main__":
    main()
