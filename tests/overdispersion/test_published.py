"""The tables of Hinde and Demétrio (1998), Overdispersion: Models and Estimation, chapter 5.

A figure must agree to within one unit of its last printed digit, since some are truncated. A
dash stands for a figure that does not reproduce; docs/overdispersion.md lists those.
"""

import numpy as np
import pytest
from scipy import optimize, special, stats

import sparseglmm as sg

SEEDS, TROUT, RATS, PUMPS, FABRIC = map(
    sg.datasets.load, ("orobanche", "trout", "rats", "pumps", "fabric")
)
TERMS = ("seed * extract", "seed + extract", "seed", "extract")
EXPOSURE = "offset(np.log(time))"


def agrees(values, printed):
    for value, text in zip(np.atleast_1d(values), printed.split(), strict=True):
        if text != "-":
            assert abs(value - float(text)) <= 10.0 ** -len(text.partition(".")[2]), (value, text)


def changes(deviances):
    """Extract given species, species given extract, and their interaction."""
    full, additive, species, extract = deviances
    return [species - additive, extract - additive, additive - full]


def seed_fits(function=sg.quasi, family="binomial", extra="", **options):
    return [
        function(f"germinated ~ {terms}{extra}", SEEDS, family, trials="seeds", **options)
        for terms in TERMS
    ]


def seed_criterion(fit, method):
    """Minus twice the extended quasi-likelihood or the pseudo-likelihood, up to a constant."""
    p, ratio = fit.fittedvalues, 1 + fit.dispersion * (SEEDS["seeds"] - 1)
    if method == "pl":
        return (fit.residuals("pearson") ** 2).sum() + np.log(ratio * p * (1 - p)).sum()
    return fit.scaled_deviance + np.log(ratio).sum()


def williams_deviance(fit, trials):
    """The binomial deviance with the fit's final weights, which the tables use for type III."""
    p = fit.fittedvalues
    deviances = fit.family.nominal.unit_deviance(fit._model.observations, fit._estimate.eta, ())
    return (deviances / (1 + fit.dispersion * (trials - 1) * p * (1 - p))).sum()


@pytest.mark.parametrize(
    ("variance", "method", "corrected", "printed"),
    [
        ("constant", "moment", True, "30.34 1.64 3.44 1.862"),
        ("beta_binomial", "eql", False, "31.68 2.84 4.40 0.013"),
        ("beta_binomial", "moment", True, "22.95 2.64 3.54 0.025"),
        ("beta_binomial", "eql", True, "24.67 2.69 3.72 0.022"),
        ("beta_binomial", "pl", False, "- 2.85 4.62 0.013"),
        ("beta_binomial", "pl", True, "24.76 2.72 3.98 0.021"),
        ("logistic_normal", "moment", True, "21.49 2.54 3.52 0.108"),
    ],
)
def test_table_5_1_quasi(variance, method, corrected, printed):
    phi = seed_fits(variance=variance, method=method, df_correction=corrected)[0].dispersion
    fits = seed_fits(variance=variance, dispersion=phi)
    if method == "pl":
        deviances = [seed_criterion(fit, method) for fit in fits]
    elif variance == "logistic_normal":
        deviances = [williams_deviance(fit, SEEDS["seeds"]) for fit in fits]
    else:
        deviances = [fit.scaled_deviance for fit in fits]
    agrees([*changes(deviances), phi], printed)


def test_table_5_1_binomial_and_beta_binomial():
    fits = seed_fits(sg.fit)
    agrees([*changes([fit.deviance for fit in fits]), fits[0].deviance], "56.49 3.06 6.41 33.28")
    full = seed_fits(sg.fit, "beta_binomial")[0]
    size = 1 / full.dispersion - 1

    def deviance(beta, X):
        p = special.expit(X @ beta)
        shapes = size * p, size * (1 - p)
        return -2 * stats.betabinom.logpmf(*SEEDS[["germinated", "seeds"]].values.T, *shapes).sum()

    held = [optimize.minimize(deviance, fit.params, (fit._model.X,)).fun for fit in fits[1:]]
    agrees([*changes([-2 * full.llf, *held]), full.dispersion], "- 2.88 4.45 0.012")


def test_tables_5_1_and_5_2_logistic_normal():
    options = {"extra": " + (1 | plate)", "method": "agq", "nodes": 15}
    free = seed_fits(sg.fit, **options)
    variance = free[0].cov_re["plate"].iloc[0, 0]
    held = seed_fits(sg.fit, fix_variance={"plate": variance}, **options)
    agrees([*changes([-2 * fit.llf for fit in held]), variance], "- 2.85 4.44 0.056")
    agrees(changes([-2 * fit.llf for fit in free]), "- 2.70 4.15")


def test_table_5_2_beta_binomial():
    fits = seed_fits(sg.fit, "beta_binomial")
    agrees(changes([-2 * fit.llf for fit in fits]), "15.44 2.73 4.13")
    agrees(sg.overdispersion_test(fits[0], "lr").statistic, "2.34")
    for method, printed in (("eql", "15.08 2.70 4.10"), ("pl", "15.78 2.73 4.34")):
        fits = seed_fits(variance="beta_binomial", method=method, df_correction=False)
        agrees(changes([seed_criterion(fit, method) for fit in fits]), printed)


@pytest.mark.parametrize(
    ("variance", "link", "printed"),
    [
        (None, "logit", "849.1 164.1 64.5"),
        (None, "cloglog", "853.8 168.8 59.8"),
        ("constant", "cloglog", "184.1 36.4 4.64"),
        ("beta_binomial", "logit", "158.6 31.4 0.038"),
        ("beta_binomial", "cloglog", "178.6 35.9 0.033"),
    ],
)
def test_table_5_5(variance, link, printed):
    options = {"dispersion": 1} if variance is None else {"variance": variance}
    full, *smaller = (
        sg.quasi(
            f"cbind(eggs - survived, survived) ~ {terms}", TROUT, "binomial", link=link, **options
        )
        for terms in ("C(location) + C(weeks)", "C(weeks)", "C(location)")
    )
    tests = [sg.anova(fit, full) for fit in smaller]
    deviances = [test.statistic * (test.df if variance else 1) for test in tests]
    agrees([*deviances, full.dispersion if variance else full.deviance], printed)


def test_table_5_7():
    def fits(function, family="binomial", **options):
        formulas = ("survived ~ 1", "survived ~ group")
        return [function(formula, RATS, family, trials="pups", **options) for formula in formulas]

    agrees(sg.anova(*fits(sg.fit)).statistic, "9.02")
    for variance, printed in (("constant", "3.35 2.69"), ("beta_binomial", "3.86 0.20")):
        null, full = fits(sg.quasi, variance=variance)
        agrees([sg.anova(null, full).statistic, full.dispersion], printed)
    phi = fits(sg.quasi, variance="logistic_normal")[1].dispersion
    held = fits(sg.quasi, variance="logistic_normal", dispersion=phi)
    null, full = (williams_deviance(fit, RATS["pups"]) for fit in held)
    agrees([null - full, phi], "5.68 1.29")
    null, full = fits(sg.fit, "beta_binomial", dispersion="~ group")
    agrees([sg.anova(null, full).statistic, *full.dispersion.iloc[[0, -1]]], "5.77 0.02 0.31")


def pump_fits(function, family="poisson", **options):
    formulas = (f"failures ~ {EXPOSURE}", f"failures ~ mode + {EXPOSURE}")
    return [function(formula, PUMPS, family, **options) for formula in formulas]


def effect(null, full):
    return [sg.anova(null, full).statistic, full.params.iloc[1], full.bse.iloc[1]]


def test_table_5_8():
    agrees(effect(*pump_fits(sg.fit)), "53.1 1.88 0.23")
    null, full = pump_fits(sg.quasi)
    agrees([*effect(null, full), full.dispersion], "4.8 1.88 0.77 11.2")
    # The table holds k at its estimate, and uses the expected information.
    null, full = pump_fits(sg.quasi, variance="negative_binomial", method="brooks")
    k = 1 / full.dispersion
    agrees([*effect(null, full), k, full.dispersion_se * k**2], "6.1 1.67 0.63 1.30 0.63")


@pytest.mark.parametrize(
    ("method", "printed"), [("eql", "1.68 0.60 1.46"), ("pl", "1.68 0.61 1.39")]
)
def test_table_5_8_eql_and_pl(method, printed):
    full = pump_fits(sg.quasi, variance="negative_binomial", method=method, df_correction=False)[1]
    agrees([full.params.iloc[1], full.bse.iloc[1], 1 / full.dispersion], printed)


def test_table_5_10():
    def fits(function, family="poisson", extra="", **options):
        formulas = (f"faults ~ 1{extra}", f"faults ~ np.log(length){extra}")
        return [function(formula, FABRIC, family, **options) for formula in formulas]

    null, poisson = fits(sg.fit)
    agrees([*effect(null, poisson), poisson.deviance], "39.2 0.997 0.176 64.5")
    null, full = fits(sg.quasi)
    agrees([*effect(null, full), full.scaled_deviance], "17.3 0.997 0.265 28.5")
    agrees(full.dispersion, "2.27")
    null, full = fits(sg.fit, "negative_binomial")
    agrees([*effect(null, full)[:2], full.deviance, 1 / full.dispersion], "15.7 0.938 30.7 8.67")
    agrees(fits(sg.quasi, variance="negative_binomial", method="brooks")[1].bse.iloc[1], "0.228")
    null, full = fits(sg.fit, extra=" + (1 | roll)", method="agq")
    residual, sd = poisson.deviance - 2 * (full.llf - poisson.llf), full.cov_re["roll"] ** 0.5
    agrees([*effect(null, full)[:2], residual, sd.iloc[0, 0]], "14.9 0.922 51.7 0.34")


def test_two_point_mixtures_of_tables_5_2_and_5_10():
    options = {"method": "npml", "nodes": 2}
    fits = seed_fits(sg.fit, extra=" + (1 | plate)", **options)
    agrees(changes([-2 * fit.llf for fit in fits]), "- - 4.22")
    null, full = (
        sg.fit(f"faults ~ {terms} + (1 | roll)", FABRIC, "poisson", **options)
        for terms in ("1", "np.log(length)")
    )
    sd = full.cov_re["roll"].iloc[0, 0] ** 0.5
    agrees([2 * (full.llf - null.llf), full.params.iloc[1], sd], "15.8 0.800 0.31")


def test_beta_geometric_fecundability():
    data = sg.datasets.load("fecundability")
    fits = [
        sg.fit(f"conceived ~ {terms}", data, "binomial", trials="at_risk", link="inverse")
        for terms in ("1", "I(cycle - 1)", "I(cycle - 1) * smoker", "I(cycle - 1) + smoker")
    ]
    agrees([fit.deviance for fit in fits[:3]], "83.92 39.67 26.48")
    agrees([*fits[3].params, *fits[3].bse], "2.45 0.33 1.18 0.12 0.07 0.40")
