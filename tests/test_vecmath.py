import numba
import numpy as np
import pytest

from sparseglmm import _vecmath


def vectorised(name):
    function = getattr(_vecmath, name)

    @numba.njit(error_model="numpy")
    def apply(x, out):
        for i in range(len(x)):
            out[i] = function(x[i])
        return out

    return lambda x: apply(np.asarray(x, float), np.empty(len(x)))


RNG = np.random.default_rng(0)
WIDE, TINY = (
    RNG.uniform(-707, 708, 20_000),
    RNG.normal(size=20_000) * 10.0 ** RNG.uniform(-20, -1, 20_000),
)


@pytest.mark.parametrize(
    ("name", "x", "special", "expected"),
    [
        (
            "exp",
            [*WIDE, *TINY],
            [-np.inf, -800, 0, 800, np.inf, np.nan],
            [0, 0, 1, np.inf, np.inf, np.nan],
        ),
        (
            "log",
            [*np.exp(WIDE), *(1 + TINY)],
            [-1, 0, 1, np.inf, np.nan],
            [np.nan, -np.inf, 0, np.inf, np.nan],
        ),
        ("log1p", [*np.exp(WIDE), *TINY], [0, np.nan], [0, np.nan]),
    ],
    ids=["exp", "log", "log1p"],
)
def test_agrees_with_numpy(name, x, special, expected):
    function = vectorised(name)
    np.testing.assert_allclose(function(x), getattr(np, name)(x), rtol=1e-15)
    np.testing.assert_array_equal(function(special), expected)
