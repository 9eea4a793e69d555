"""ArviZ reads the draws, and finds the diagnostics that the summary gives."""

import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg

pytestmark = pytest.mark.filterwarnings("ignore::sparseglmm.errors.ConvergenceWarning")


def test_draws_and_effects(tmp_path):
    arviz = pytest.importorskip("arviz")
    data, options = sg.datasets.load("clinics"), {"method": "mcmc", "draws": 200, "seed": 1}
    formula = "cured ~ treated + (1 | clinic)"
    fit = sg.fit(formula, data, "binomial", trials="patients", keep_effects=True, **options)
    found = fit.to_arviz()
    r_hats = arviz.rhat(found)
    assert_allclose([r_hats[name] for name in fit.draws], fit.diagnostics["r_hat"], rtol=1e-6)
    effects = found.posterior["clinic: effects"]
    label = fit.random_effects["clinic"].index[2]
    assert_allclose(effects.sel(clinic=label), fit.effect_draws["clinic"][:, :, 2])
    fit.save(tmp_path / "fit.zip", groups=False)
    assert set(sg.load(tmp_path / "fit.zip").to_arviz().posterior) == set(fit.draws)
