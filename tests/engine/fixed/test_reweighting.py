"""Replicates that share their passes end where each would by Newton's method."""

from dataclasses import replace

import numpy as np
import pytest

import simulated
import sparseglmm as sg
from sparseglmm.engine import glm, laplace
from sparseglmm.engine.estimate import Settings
from sparseglmm.engine.fixed.reweighting import can_share_passes, maximise_reweighted
from sparseglmm.engine.problem import Problem

DATA = simulated.clustered(n_rows=1800, n_groups=160).assign(level=np.arange(1800) % 15)
RATIOS = np.random.default_rng(0).choice([0.0, 1.0, 2.1, -0.1], (6, 160), p=[0.3, 0.3, 0.3, 0.1])
RATIOS = np.vstack([RATIOS, np.ones(160)])[:, DATA.g]


def fitted(formula, family, data=DATA, **options):
    problem = Problem(simulated.build(formula, data, family, freq_weights="trials", **options))
    return problem, glm.estimate(problem, Settings(laplace.METHOD))


@pytest.mark.parametrize("fewest_entries", [0, np.inf])
@pytest.mark.parametrize(
    ("response", "family"),
    [("binary", "binomial"), ("count", "poisson"), ("real", "gaussian"), ("grade", "ordinal")],
)
def test_shared_passes_agree_with_separate_fits(response, family, fewest_entries, monkeypatch):
    monkeypatch.setattr("sparseglmm._coded.FEWEST_ENTRIES", fewest_entries)
    monkeypatch.setattr("sparseglmm.engine.problem.PART_ROWS", 600)
    problem, estimate = fitted(f"{response} ~ x + C(level) + offset(z / 9)", family)
    assert can_share_passes(problem, estimate.x)
    obs = problem.model.observations
    for found, ratios in zip(maximise_reweighted(problem, estimate, RATIOS), RATIOS, strict=True):
        alone = problem.with_observations(replace(obs, weights=obs.weights * ratios))
        np.testing.assert_allclose(found, glm.maximise_fixed(alone, 50, estimate.x).x, atol=1e-5)


def test_a_separated_replicate_is_left_to_newton():
    data = DATA.assign(binary=DATA.binary.where(DATA.level != 3, DATA.g < 80))
    data["binary"] = data["binary"].astype(int)
    problem, estimate = fitted("binary ~ x + C(level)", "binomial", data)
    found = maximise_reweighted(problem, estimate, np.array([data.g < 80, data.g % 2], dtype=float))
    assert np.isnan(found).all(axis=1).tolist() == [True, False]


def test_other_units_and_dispersion_formulas_do_not_share():
    for problem, estimate in (
        fitted("choice ~ x", "multinomial"),
        fitted("real ~ x", "gaussian", side={"dispersion": "~ z"}),
    ):
        assert not can_share_passes(problem, estimate.x)


@pytest.mark.parametrize("random", ["", "+ (1 | g)"])
def test_the_bar_counts_replicates_to_a_total(random, capsys, monkeypatch):
    monkeypatch.setattr("sparseglmm.survey.refits.FEWEST_SHARED_ROWS", 0)
    replicates = np.where(RATIOS > 1, 1.5, 0.8)[:5].T
    survey = sg.Survey(
        weights=np.ones(len(DATA)), replicate_weights=replicates, replicate_type="brr"
    )
    sg.fit(f"binary ~ x {random}", DATA, "binomial", survey=survey, progress=True)
    assert "/5 [" in capsys.readouterr().err
