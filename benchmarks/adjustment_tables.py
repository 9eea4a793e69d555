"""Repeat the simulation of `adjust_se` in tables 9.1 and 9.2 of Chowdhury (1998).

python -m benchmarks.adjustment_tables [--replicates 150] [--outer 3]
"""

import argparse
import warnings

import numpy as np
from scipy import special

import sparseglmm as sg
from benchmarks.harness import markdown_table

#: Sign of beta, variances, their printed mean estimates, and for each coefficient the printed mean
#: estimates (GLM, GLMM), mean errors (GLM, GLMM, adjusted) and standard deviations (GLM, GLMM).
PRINTED = [
    (1, [1.0], [0.890], "193 206 162 296 289 269 282", "84 95 20 35 34 36 35"),
    (1, [0.5], [0.446], "195 204 164 238 234 215 235", "96 100 20 28 28 29 28"),
    (-1, [1.0], [0.942], "-186 -203 162 296 289 289 304", "-86 -97 20 35 34 35 36"),
    (-1, [0.5], [0.485], "-182 -194 164 243 240 230 240", "-96 -100 20 29 29 28 29"),
    (1, [1.0, 0.5], [0.858, 0.573], "174 192 165 483 473 458 475", "85 102 20 51 48 48 50"),
    (1, [0.5, 0.2], [0.470, 0.270], "181 187 168 379 365 326 335", "106 108 21 38 37 39 39"),
    (-1, [1.0, 0.5], [0.871, 0.447], "-172 -193 161 432 426 401 439", "-84 -93 19 44 43 43 45"),
    (-1, [0.5, 0.2], [0.435, 0.251], "-192 -212 163 377 342 314 327", "-88 -91 20 37 36 38 37"),
]
#: The thesis gives no count for these tables; its chapter 4 uses this one.
PRINTED_REPLICATES = 100


def one_sample(sign, variances, n_outer, rng):
    """Both coefficients' estimates and errors, (2, 5), then the estimated variances."""
    X = np.column_stack([np.ones(30), np.arange(-14, 16)])
    groups = [np.arange(30) // 2, np.arange(30) * n_outer // 30][: len(variances)]
    eta = X @ [0.2 * sign, 0.1 * sign]
    eta += sum(np.sqrt(v) * rng.normal(size=g.max() + 1)[g] for v, g in zip(variances, groups))
    y, options = rng.binomial(6, special.expit(eta)), {"family": "binomial", "trials": [6] * 30}
    plain = sg.fit_arrays(y, X, **options)
    mixed = sg.fit_arrays(y, X, [np.eye(g.max() + 1)[g] for g in groups], **options, method="pql")
    estimated = [covariance.iloc[0, 0] for covariance in mixed.cov_re.values()]
    adjusted = sg.adjust_se(plain, groups, estimated)
    columns = plain.params, mixed.params, plain.bse, mixed.bse, adjusted.bse
    return np.append(np.column_stack(columns), estimated)


def tables(replicates, n_outer):
    """Our figures beside the printed ones, with their differences in Monte Carlo errors."""
    rows, distances = [], []
    share = 1 / replicates + 1 / PRINTED_REPLICATES
    for seed, (sign, variances, of_variances, *lines) in enumerate(PRINTED):
        rng = np.random.default_rng(seed)
        draws = np.array([one_sample(sign, variances, n_outer, rng) for _ in range(replicates)])
        means, spreads = draws.mean(axis=0), draws.std(axis=0, ddof=1)
        ours = np.r_[means[:5], spreads[:2], means[5:10], spreads[5:7], means[10:]]
        noise = np.r_[spreads[:5], spreads[:2] / 2**0.5, spreads[5:10], spreads[5:7] / 2**0.5]
        noise = np.sqrt(np.r_[noise, spreads[10:]] ** 2 * share + 0.001**2 / 12)
        printed = np.r_[np.array(" ".join(lines).split(), dtype=float) / 1000, of_variances]
        distances.append(np.abs(ours - printed) / noise)
        cells = [f"{ours[k]:.3f} ({printed[k]:.3f})" for k in (2, 3, 4, 9, 10, 11)]
        name = f"9.{len(variances)}, {seed % 4 + 1}"
        rows.append([name, *cells, f"{distances[-1].max():.1f}"])
    errors = [f"{b}: {kind}" for b in ("b1", "b2") for kind in ("GLM", "GLMM", "adjusted")]
    print(markdown_table(["table, row", *errors, "largest gap"], rows))
    for number, gaps in (("9.1", distances[:4]), ("9.2", distances[4:])):
        gaps = np.concatenate(gaps)
        print(f"\nTable {number}: of {len(gaps)} printed figures, {(gaps < 2).sum()} lie within 2 "
              f"Monte Carlo errors and {(gaps < 3).sum()} within 3.")  # fmt: skip


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=150)
    parser.add_argument("--outer", type=int, default=3, help="groups of table 9.2's second term")
    options = parser.parse_args()
    warnings.simplefilter("error", sg.errors.ConvergenceWarning)
    tables(options.replicates, options.outer)


if __name__ == "__main__":
    main()
