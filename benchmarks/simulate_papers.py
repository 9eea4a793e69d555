"""Rerun the simulations of Chowdhury (1998) and Trottier (1998), beside their printed means.

python -m benchmarks.simulate_papers [poisson] [matched] [exponential] [--replicates N]

`poisson` gives Chowdhury's tables 3.1 and 4.1 to 4.4, `matched` his 5.1 to 5.4, and `exponential`
Trottier's table 3. A cell is: mean estimate (mean standard error, standard deviation).
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

import sparseglmm as sg
from benchmarks.harness import markdown_table

#: (table, effects, intercept, slope, variance): the printed mean intercept and variance by
#: h-likelihood and by PQL. Table 3.1 has the designs of 4.1 and 4.2; its means follow theirs.
POISSON = {
    ("4.1", "gamma", 1, 0.5, 1.0): ("1.01, 1.20; 0.92, 1.21", "0.66, 0.99"),
    ("4.1", "gamma", 1, 0.5, 0.5): ("1.03, 0.59; 0.96, 0.47", "0.83, 0.51"),
    ("4.1", "gamma", 1, 0.5, 0.25): ("0.99, 0.29; 0.98, 0.23", "0.89, 0.25"),
    ("4.2", "gamma", 3, 1.5, 1.0): ("2.89, 1.35; 2.98, 1.45", "2.40, 1.37"),
    ("4.2", "gamma", 3, 1.5, 0.5): ("2.91, 0.67; 2.98, 0.53", "2.66, 0.68"),
    ("4.2", "gamma", 3, 1.5, 0.25): ("2.98, 0.28; 2.97, 0.24", "2.88, 0.25"),
    ("4.3", "normal", 1, 0.5, 1.0): ("1.37, 1.37", "1.05, 0.94"),
    ("4.3", "normal", 1, 0.5, 0.5): ("1.20, 0.54", "1.03, 0.47"),
    ("4.3", "normal", 1, 0.5, 0.25): ("1.07, 0.26", "0.99, 0.24"),
    ("4.4", "normal", 3, 1.5, 1.0): ("3.27, 1.35", "3.00, 1.04"),
    ("4.4", "normal", 3, 1.5, 0.5): ("3.20, 0.51", "3.00, 0.50"),
    ("4.4", "normal", 3, 1.5, 0.25): ("3.10, 0.26", "2.99, 0.25"),
}
#: (table, sets, cases, sign): for each of `MATCHED_DESIGNS`, the printed mean effect of the fixed
#: and of the mixed model, and the mean variance.
MATCHED = {
    ("5.1", 30, 1, 1): (
        (0.99, 0.98, 1.11), (1.01, 1.00, 0.58), (0.49, 0.49, 0.89), (0.51, 0.51, 0.67),
    ),
    ("5.2", 30, 1, -1): (
        (-0.98, -0.98, 0.80), (-1.00, -1.00, 0.46), (-0.49, -0.49, 0.82), (-0.49, -0.49, 0.49),
    ),
    ("5.3", 20, 2, 1): (
        (0.98, 0.99, 0.89), (1.00, 0.99, 0.61), (0.51, 0.50, 0.85), (0.50, 0.49, 0.46),
    ),
    ("5.4", 20, 2, -1): (
        (-0.99, -0.98, 0.82), (-1.01, -1.02, 0.48), (-0.49, -0.49, 0.87), (-0.51, -0.51, 0.52),
    ),
}  # fmt: skip
MATCHED_DESIGNS = ((1.0, 1.0), (1.0, 0.5), (0.5, 1.0), (0.5, 0.5))
#: variance: the printed mean (standard deviation) of the intercept and variance, by GAR and PQL.
EXPONENTIAL = {
    0.05: ("2.97 (0.15), 0.07 (0.10)", "2.96 (0.15), 0.07 (0.10)"),
    0.5: ("2.98 (0.30), 0.49 (0.40)", "2.97 (0.28), 0.52 (0.33)"),
    1.0: ("2.94 (0.45), 0.97 (0.81)", "2.95 (0.38), 1.03 (0.59)"),
    2.0: ("2.97 (0.57), 1.62 (1.26)", "2.95 (0.52), 2.03 (1.26)"),
}


def summarise(formula, samples, family, **options):
    """A cell for each coefficient and variance, then the number of fits that were left out."""
    found = []
    for data in samples:
        fit = sg.fit(formula, data, family, threads=1, progress=False, **options)
        if fit.converged and np.isfinite(fit.params).all():
            variances = fit.variance_components
            found.append([[*fit.params, *variances.estimate], [*fit.bse, *variances.std_error]])
    estimates, errors = np.transpose(found, (1, 2, 0))
    cells = [
        f"{draws.mean():.2f} ({np.nanmean(error):.2f}, {draws.std(ddof=1):.2f})"
        for draws, error in zip(estimates, errors)
    ]
    return [*cells, str(len(samples) - len(found))]


def poisson(rng, replicates):
    """15 groups of 2 counts, with a binary covariate."""
    group, rows = np.arange(30) // 2, []
    for (table, effects, intercept, slope, variance), printed in POISSON.items():
        samples = []
        for _ in range(replicates or 100):
            x = rng.integers(2, size=30)
            if effects == "gamma":
                factors = rng.gamma(1 / variance, variance, 15)
            else:
                factors = rng.lognormal(0, np.sqrt(variance), 15)
            y = rng.poisson(np.exp(intercept + slope * x) * factors[group])
            samples.append(pd.DataFrame({"y": y, "x": x, "g": group}))
        truth = f"{effects}: {intercept}, {slope}, {variance:g}"
        for method, published in zip(("hglm", "pql"), printed):
            cells = summarise("y ~ x + (1 | g)", samples, "poisson", method=method)
            rows.append([table, truth, method, *cells, published])
        for equation in ("effects", "factors"):
            options = {"method": "hglm", "variance_equation": equation}
            cells = summarise("y ~ x + (1 | g)", samples, "poisson", **options)
            rows.append([table, truth, f"hglm, {equation}", *cells, printed[0]])
    header = ["table", "truth", "method", "intercept", "slope", "variance", "left out", "printed"]
    return markdown_table(header, rows)


def matched_sets(rng, n_sets, n_cases, effect, variance):
    """The design of Chowdhury's appendix B: the first cases and controls among 35 people a set."""
    exposed = rng.random((n_sets, 35)) < 0.4
    effects = rng.normal(effect, np.sqrt(variance), (n_sets, 1))
    case = rng.random(exposed.shape) < special.expit(exposed * effects)
    chosen = np.where(case, case.cumsum(axis=1) <= n_cases, (~case).cumsum(axis=1) <= 4)
    sets = np.nonzero(chosen)[0]
    return pd.DataFrame({"y": case[chosen], "x": exposed[chosen].astype(int), "s": sets})


def matched(rng, replicates):
    """Sets with four controls and their own log odds ratios."""
    rows = []
    for (table, n_sets, n_cases, sign), means in MATCHED.items():
        for (size, variance), printed in zip(MATCHED_DESIGNS, means):
            samples = [
                matched_sets(rng, n_sets, n_cases, sign * size, variance)
                for _ in range(replicates or 200)
            ]
            formula = "y ~ x + strata(s)"
            fixed = summarise(formula, samples, "conditional_logit")[0]
            mixed = summarise(
                formula + " + (0 + x | s)", samples, "conditional_logit", method="pql"
            )
            shown = ", ".join(f"{value:.2f}" for value in printed)
            rows.append([table, f"{sign * size:g}, {variance:g}", fixed, *mixed, shown])
    header = ["table", "truth", "effect, fixed", "effect, pql", "variance", "left out", "printed"]
    return markdown_table(header, rows)


def exponential(rng, replicates):
    """72 responses with the intercept 3, in groups of 2, 4, ..., 16."""
    group, rows = np.repeat(np.arange(8), np.arange(2, 18, 2)), []
    for variance, printed in EXPONENTIAL.items():
        means = rng.lognormal(3, np.sqrt(variance), (replicates or 200, 8))[:, group]
        samples = [pd.DataFrame({"y": y, "g": group}) for y in rng.exponential(means)]
        for method, published in zip(("gar", "pql"), printed):
            cells = summarise("y ~ (1 | g)", samples, "exponential", method=method)
            rows.append([f"{variance:g}", method, *cells, published])
    header = ["true variance", "method", "intercept", "variance", "left out", "printed"]
    return markdown_table(header, rows)


STUDIES = {"poisson": poisson, "matched": matched, "exponential": exponential}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--replicates", type=int, help="by default as many as in the papers")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sg.errors.SparseGLMMWarning)  # such fits are counted instead
    for name in options.studies or STUDIES:
        print(STUDIES[name](np.random.default_rng(1998), options.replicates), end="\n\n")


if __name__ == "__main__":
    main()
