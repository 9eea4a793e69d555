"""Time repeated-measures fits of five visits, beside nlme and at ten times the subjects.

python -m benchmarks.repeated [--subjects 20000] [--peer-subjects 2000]
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import hardware, markdown_table, measure_function

FIXED = "y ~ arm * week + baseline"
_VISITS = "form = ~ visit | subject"
#: Our random terms and `residual=`, and nlme's function and arguments.
MODELS = {
    "ar1": ("", "ar1(visit | subject)", "gls", f"correlation = corAR1({_VISITS})"),
    "cs": ("", "cs(visit | subject)", "gls", f"correlation = corCompSymm({_VISITS})"),
    "toeplitz": (
        "",
        "toeplitz(visit | subject)",
        "gls",
        f"correlation = corARMA({_VISITS}, p = 4)",
    ),
    "exponential": (
        "",
        "exponential(day | subject)",
        "gls",
        "correlation = corExp(form = ~ day | subject)",
    ),
    "us": (
        "",
        "us(visit | subject)",
        "gls",
        f"correlation = corSymm({_VISITS}), weights = varIdent(form = ~ 1 | visit)",
    ),
    "intercept + ar1": (
        " + (1 | subject)",
        "ar1(visit | subject)",
        "lme",
        f"random = ~ 1 | subject, correlation = corAR1({_VISITS})",
    ),
}


def trial(subjects):
    """Two arms, with a twentieth of the visits missing and the rows in random order."""
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(5 * subjects), 5)
    root = np.linalg.cholesky(0.4 + 0.6 ** np.abs(np.arange(5) - np.arange(5)[:, None]))
    errors = (rng.normal(size=(subjects, 5)) @ root.T).ravel() * (1 + 0.1 * visit)
    baseline, arm = rng.normal(size=subjects)[subject], subject % 2
    data = pd.DataFrame(
        {
            "subject": subject,
            "visit": visit + 1,
            "week": pd.Categorical.from_codes(visit, [f"w{k}" for k in range(5)]),
            "day": 7 * visit + rng.uniform(-3, 3, len(visit)).round(2),
            "arm": arm,
            "baseline": baseline,
            "y": 0.5 * baseline + 0.1 * arm * visit + errors,
        }
    )
    return data.sample(frac=0.95, random_state=0, ignore_index=True)


def prepare(name, subjects, output=None):
    """Warm up, and return the fit to time, or the `output` of a fit."""
    import sparseglmm as sg

    terms, residual = MODELS[name][:2]
    outputs = {
        "satterthwaite": lambda fit: fit.satterthwaite(),
        "kenward_roger": lambda fit: fit.kenward_roger(),
        "CR2": lambda fit: sg.robust_se(fit, "subject", kind="CR2"),
    }

    def fit(data):
        return sg.fit(FIXED + terms, data, residual=residual, progress=False)

    data, small = trial(subjects), fit(trial(200))
    if output is None:
        return lambda: {"llf": fit(data).llf}
    outputs[output](small)
    fitted = fit(data)
    return lambda: {"llf": outputs[output](fitted).llf}


def _ours(name, subjects, output=None):
    arguments = {"name": name, "subjects": subjects, "output": output}
    found = measure_function("benchmarks.repeated:prepare", arguments, limit=600)
    if found.status != "ok":
        raise SystemExit(f"{name}, {subjects:,} subjects: {found.status}\n{found.error}")
    return found


def _nlme(name, subjects, limit):
    """The seconds and the restricted log-likelihood, or None if there is no fit in time."""
    function, arguments = MODELS[name][2:]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trial.csv")
        trial(subjects).sort_values(["subject", "visit"]).to_csv(path, index=False)
        script = (
            f"library(nlme); d <- read.csv(commandArgs(TRUE)); "
            f"t <- system.time(m <- {function}({FIXED}, d, {arguments}))[3]; "
            'cat(sprintf("%.6f", c(t, logLik(m))))'
        )
        command = ["Rscript", "-e", script, str(path)]
        try:
            done = subprocess.run(command, capture_output=True, timeout=limit, check=True)
        except subprocess.SubprocessError:
            return None
    return [float(number) for number in done.stdout.split()]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, default=20_000)
    parser.add_argument("--peer-subjects", type=int, default=2_000, help="0 leaves nlme out")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each fit by nlme")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--outputs", action="store_true", help="time the small-sample corrections")
    options = parser.parse_args()
    sizes, few = (options.subjects, 10 * options.subjects), options.peer_subjects
    outputs = ("satterthwaite", "kenward_roger", "CR2") * options.outputs
    has_peer = few and shutil.which("Rscript")
    header = ["errors", *(f"{size:,} subjects" for size in sizes), *outputs]
    header += [f"{few:,} subjects", "nlme", "log-lik. less nlme's"] if has_peer else []
    rows = []
    for name in options.models:
        runs = [_ours(name, size) for size in sizes]
        runs += [_ours(name, sizes[1], output) for output in outputs]
        rows.append([name, *(f"{run.seconds:.2f} s" for run in runs)])
        if has_peer:
            ours, peer = _ours(name, few), _nlme(name, few, options.limit)
            rows[-1].append(f"{ours.seconds:.3f} s")
            if peer is None:
                rows[-1] += ["no fit", ""]
            else:
                rows[-1] += [f"{peer[0]:.1f} s", f"{ours.values['llf'] - peer[1]:.1e}"]
    print(hardware(), markdown_table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
