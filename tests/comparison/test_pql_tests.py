"""Adjusted-profile tests between PQL fits."""

import numpy as np
import pytest
from scipy import special, stats

import sparseglmm as sg
from sparseglmm.errors import ModelError

SEEDS = sg.datasets.load("orobanche")


def pql(right, **options):
    return sg.fit(f"germinated ~ {right}", SEEDS, "binomial", trials="seeds", **options)


def dense_profile(X, variance):
    """h at its maximum over beta and u, less half the log determinant of u's block."""
    y, m = SEEDS["germinated"].to_numpy(), SEEDS["seeds"].to_numpy()
    C = np.hstack([X, np.eye(len(y))])
    penalty, x = np.r_[np.zeros(X.shape[1]), np.full(len(y), 1 / variance)], np.zeros(C.shape[1])
    for _ in range(30):
        p = special.expit(C @ x)
        w = m * p * (1 - p)
        x += np.linalg.solve(C.T * w @ C + np.diag(penalty), C.T @ (y - m * p) - penalty * x)
    return stats.binom.logpmf(y, m, p).sum() - (penalty @ x**2 + np.log1p(variance * w).sum()) / 2


def test_fixed_terms_against_a_dense_profile():
    small, large = (pql(f"seed {sign} extract + (1 | plate)", method="pql") for sign in "+*")
    a, b = (SEEDS[name] == SEEDS[name].iloc[0] for name in ("seed", "extract"))
    X, variance = np.column_stack([np.ones(21), a, b, a & b]), large.cov_re["plate"].iloc[0, 0]
    assert large.adjusted_profile == pytest.approx(dense_profile(X, variance), abs=1e-5)
    expected = 2 * (dense_profile(X, variance) - dense_profile(X[:, :3], variance))
    test = sg.anova(small, large)
    assert test.statistic == pytest.approx(expected, abs=1e-4) == pytest.approx(3.717, abs=2e-3)
    assert "PQL has no likelihood" in test.summary()


def test_a_random_term_against_the_plain_fit():
    plain, mixed = pql("seed * extract"), pql("seed * extract + (1 | plate)", method="pql")
    test = sg.anova(plain, mixed)
    assert test.statistic == pytest.approx(2 * (mixed.adjusted_profile - plain.llf))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_fits_that_are_not_nested():
    with pytest.raises(ModelError, match="cannot be tested|not nested"):
        sg.anova(*(pql(f"{name} + (1 | plate)", method="pql") for name in ("seed", "extract")))


def test_grouped_ordinal_deviances():
    """Chowdhury (1998), table 8.7. Its G2 of 8.15 leaves out the penalty on the effects."""
    housing = sg.datasets.load("housing")
    table = housing.pivot(
        index=["neighbourhood", "community"], columns="personal", values="families"
    )
    table = table.add_prefix("n").reset_index()
    sides = [f"cbind(n1, n2, n3) ~ {side}" for side in ("1", "C(community)")]
    fixed = [sg.fit(side, table, "ordinal").deviance for side in sides]
    mixed = [
        sg.fit(side + " + (1 | neighbourhood)", table, "ordinal", method="pql") for side in sides
    ]
    assert fixed == pytest.approx([109.60, 97.82], abs=0.01)
    variances = [fit.cov_re["neighbourhood"].iloc[0, 0] for fit in mixed]
    assert variances == pytest.approx([0.97, 0.78], abs=0.015)
    counts = table[["n1", "n2", "n3"]].to_numpy()
    for fit, printed in zip(mixed, [110.18, 98.36]):
        expected = fit.predict(effects="zero").to_numpy() * counts.sum(axis=1, keepdims=True)
        deviance = 2 * special.rel_entr(counts, expected).sum()
        assert fit.deviance_without_effects == pytest.approx(deviance)
        # This is no maximum, so it moves with the second decimal of the printed estimates.
        assert deviance == pytest.approx(printed, abs=0.05)
    assert sg.anova(*mixed).statistic == pytest.approx(9.64, abs=0.02)
