import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def clustered():
    """600 rows in 30 groups; `f` changes the dispersion and the share of extra zeros."""
    n, rng = 600, np.random.RandomState(5)  # this generator's stream is frozen
    d = pd.DataFrame({"g": np.arange(n) % 30, "x": rng.normal(size=n), "f": rng.randint(2, size=n)})
    eta = 0.5 * d["x"] + rng.normal(0, 0.5, 30)[d["g"]]
    kept, shape = rng.rand(n) > 0.2 + 0.1 * d["f"], np.where(d["f"], 2.0, 6.0)
    d["real"] = eta + rng.normal(size=n) / np.sqrt(shape)
    d["positive"] = np.exp(eta) * rng.gamma(shape, 1 / shape)
    d["count"] = kept * rng.poisson(5 * d["positive"])
    d["m"], p = rng.randint(5, 30, n), 1 / (1 + np.exp(-eta))
    d["s"] = kept * rng.binomial(d["m"], rng.beta(3 * shape * p, 3 * shape * (1 - p)))
    return d
