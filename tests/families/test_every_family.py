"""Finite differences of every family in the table, with each of its links."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparseglmm import families
from sparseglmm._threads import computing
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Observations
from sparseglmm.families.cox import Lifetimes

N, STEP = 24, 1e-6


def every_family():
    for _, class_name in families._FAMILIES.values():
        kind = getattr(families, class_name)
        for link in kind.links:
            yield kind(link).for_categories("abcd")
            try:
                yield kind(link).with_formulas(["zero_inflation"])
            except ModelError:
                continue
    yield families.Tweedie(power=1.2)
    for link in families.Ordinal.links:
        for thresholds in ("flexible", "equidistant"):
            family = families.Ordinal(link, thresholds=thresholds)
            yield family.with_formulas(["dispersion"]).for_categories("abcde")
            yield family.for_categories("abcd").for_counts()


def example(family, rng):
    """Weighted observations, eta and auxiliary predictors at which the family is defined."""
    support = family.support
    eta = family.link(rng.uniform(0.2, 0.8, N * family.n_predictors))
    auxiliary = [rng.uniform(-1.2, -0.8, N) + j for j in range(len(family.auxiliary_names))]
    for j, name in enumerate(family.auxiliary_names):
        if name in family.shape_links:
            auxiliary[j] = auxiliary[j][:1] - 0.5
        elif family.auxiliary_is_location and not family.auxiliary_shifts[j]:
            auxiliary[j] = rng.uniform(0.3, 0.8, N)  # a spacing or a log scale
    if support.has_risk_sets:
        y = np.column_stack([rng.integers(1, 9, N), rng.random(N) < 0.7]).astype(float)
        return Lifetimes(y, None, rng.integers(1, 4, N) * 1.0, np.arange(N) // 12), eta, auxiliary
    if support.has_matched_sets:
        return Observations(1.0 * (np.arange(N) % 6 < 2), sets=np.arange(N) // 6), eta, auxiliary
    trials = rng.integers(2, 9, N).astype(float) if support.has_trials else None
    shape = (N, family.n_predictors + 1) if family.predictor_names else N
    obs = Observations(np.zeros(shape), trials)
    y = family.simulate(obs, eta, auxiliary, rng)
    return replace(obs, y=y, weights=rng.uniform(0.5, 2, N)), eta, auxiliary


def assert_slope(function, expected):
    slope = (function(STEP) - function(-STEP)) / (2 * STEP)
    assert_allclose(slope, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("family", list(every_family()), ids=lambda f: f"{f.name}-{f.link.name}")
def test_derivatives(family):
    rng = np.random.default_rng(3)
    with computing():
        obs, eta, auxiliary = example(family, rng)
        direction, left, right = rng.normal(size=(3, 1, len(eta)))
        exact = family.evaluate(obs, eta, auxiliary)

        def along(h):
            return family.evaluate(obs, eta + h * direction[0], auxiliary)

        assert_slope(lambda h: along(h).loglik.sum(), exact.score @ direction[0])
        assert_slope(lambda h: -along(h).score, exact.times(direction)[0])
        if not family.support.has_risk_sets:  # their one method holds the weights
            third = exact.slope(left, right) @ direction[0]
            assert_slope(lambda h: np.vdot(left, along(h).times(right)), third)
        for j in range(len(auxiliary)):
            check_auxiliary(family, obs, eta, auxiliary, j)


def check_auxiliary(family, obs, eta, auxiliary, j):
    def at(h):
        return family.evaluate(obs, eta, [a + h * (k == j) for k, a in enumerate(auxiliary)])

    exact, ones = at(0.0).auxiliary(), np.ones((1, len(eta)))
    assert_allclose(at(0.0).auxiliary_score(), exact.score, atol=1e-12)
    assert_slope(lambda h: at(h).loglik, exact.score[j])
    assert_slope(lambda h: at(h).score, exact.cross[j])
    assert_slope(lambda h: at(h).times(ones)[0], exact.slope[j])
    for k in range(j + 1):
        assert_slope(lambda h, k=k: -at(h).auxiliary().score[k], exact.information.get((j, k), 0))
