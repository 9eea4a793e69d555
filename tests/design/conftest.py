import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    n = 120
    return pd.DataFrame(
        {
            "y": rng.integers(2, size=n),
            "x": rng.standard_normal(n).round(2),
            "z": rng.integers(4, 40, size=n) / 4,
            "k": rng.integers(1, 5, size=n),
            "f": rng.choice(["b", "c", "a"], size=n),
            "e": pd.Categorical(rng.choice(["low", "high"], size=n), categories=["low", "high"]),
            "flag": rng.random(n) < 0.5,
            "g": rng.integers(10, 18, size=n),
            "h": rng.choice(["u", "v", "w"], size=n),
        }
    )
