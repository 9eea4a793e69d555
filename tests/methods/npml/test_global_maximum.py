"""No point is left at which the gradient function says that a further mass would help."""

import numpy as np
import pytest
from scipy import special, stats

import sparseglmm as sg


def test_the_third_point_of_the_seeds():
    """Hinde and Demetrio (1998), table 5.2. The point has a mass of 0.015."""
    data, formula = sg.datasets.load("orobanche"), "germinated ~ extract + (1 | plate)"
    for options in ({"nodes": 3}, {}):
        fit = sg.fit(formula, data, "binomial", trials="seeds", method="npml", **options)
        assert fit.llf > -56.1898


@pytest.mark.filterwarnings("ignore::sparseglmm.errors.SeparationWarning")
@pytest.mark.parametrize("seed", range(8))
def test_no_mass_would_raise_the_likelihood(seed):
    """The log-likelihood is concave in the masses, so its gain is bounded by the gradient's."""
    rng = np.random.default_rng(seed)
    g, x = np.arange(120) // 3, rng.normal(size=120)
    y = rng.binomial(12, special.expit(0.5 * x + rng.standard_t(3, 40)[g] / 2))
    data = {"y": y, "x": x, "g": g}
    fit = sg.fit("y ~ x + (1 | g)", data, "binomial", trials=np.full(120, 12), method="npml")
    grid = np.linspace(-10, 10, 401)
    means = special.expit(fit.params["x"] * x[:, None] + grid)
    each = stats.binom.pmf(y[:, None], 12, means).reshape(40, 3, -1).prod(axis=1)
    masses = np.full(len(grid), 1 / len(grid))
    for _ in range(3000):
        masses *= (each / (each @ masses)[:, None]).mean(axis=0)
    assert fit.llf > np.log(each @ masses).sum() - 0.01
