"""Fits of the simulated panel.csv against glmmTMB and metafor; reference.R gives the values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg

PANEL = pd.read_csv(Path(__file__).with_name("panel.csv"))
LEVELS, COLUMNS = ("(1 | subject:time)", "subject:time"), ("(0 + C(time) | subject)", "subject")

# The log-likelihood, coefficients, their standard errors, the first variance and the correlation.
GLMMTMB = {
    "ar1": [-462.9504804, 0.5647586, 0.3673318, 0.1031173, 0.0464594, 0.3770454, 0.6943174],
    "csh": [-463.0301807, 0.5908129, 0.3541385, 0.1062663, 0.0472032, 0.3382637, 0.4760917],
}
METAFOR = {
    "ar1": [-285.4188082, 0.6045539, 0.4227422, 0.1068017, 0.0372083, 0.6327527, 0.5628166],
    "cs": [-290.8685656, 0.6110698, 0.4178035, 0.1026012, 0.0380030, 0.6168418, 0.3071522],
    "arh1": [-284.6820440, 0.6068829, 0.4253022, 0.1050477, 0.0371196, 0.5686799, 0.5579004],
    "csh": [-289.7513852, 0.6167971, 0.4206402, 0.1012367, 0.0378279, 0.5819108, 0.3175579],
}


def check(fit, last, expected):
    assert fit.llf == pytest.approx(expected[0], abs=1e-5)
    variance = fit.variance_components["estimate"].iloc[0]
    assert_allclose([*fit.params, *fit.bse, variance, last], expected[1:], atol=5e-5)


@pytest.mark.parametrize(("form", "name"), [(LEVELS, "ar1"), (COLUMNS, "ar1"), (COLUMNS, "csh")])
def test_poisson_against_glmmtmb(form, name):
    fit = sg.fit(f"count ~ x + {form[0]}", PANEL, "poisson", covariance={form[1]: name})
    check(fit, fit.correlations["estimate"].item(), GLMMTMB[name])


@pytest.mark.parametrize(
    ("form", "name"), [(LEVELS, "ar1"), (LEVELS, "cs"), *((COLUMNS, name) for name in METAFOR)]
)
def test_reml_against_metafor(form, name):
    fit = sg.fit(f"y ~ x + {form[0]}", PANEL, covariance={form[1]: name})
    check(fit, fit.correlations["estimate"].item(), METAFOR[name])


@pytest.mark.parametrize("solver", ["auto", "superlu"])
def test_known_covariance_against_metafor(solver):
    labels = np.arange(1, 33)
    known = sg.Relationship(covariance=0.5 ** np.abs(labels - labels[:, None]) + 0.2, labels=labels)
    fit = sg.fit("y ~ x + (1 | subject)", PANEL, covariance={"subject": known}, solver=solver)
    expected = [-325.8170854, 0.5878561, 0.3932187, 0.3266276, 0.0482344, 0.3549266, 0.5975962]
    check(fit, fit.dispersion, expected)


@pytest.mark.parametrize("method", ["laplace", "pql", "mql", "gar"])
@pytest.mark.parametrize("name", ["ar1", "cs"])
def test_the_two_forms_agree(name, method):
    levels, columns = (
        sg.fit(f"count ~ x + {term}", PANEL, "poisson", method=method, covariance={group: name})
        for term, group in (LEVELS, COLUMNS)
    )
    assert_allclose(levels.tidy(), columns.tidy(), rtol=1e-4, atol=1e-8)
    assert_allclose(levels.correlations, columns.correlations, rtol=1e-3)
