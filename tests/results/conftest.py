"""Fits that several tests share, and the numbers that reference.R produced."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sparseglmm as sg
from reference_data import load


@pytest.fixture(scope="session")
def from_r():
    table = pd.read_csv(Path(__file__).with_name("reference.csv"))
    return lambda name, width=None: (
        table["value"][table["name"] == name].to_numpy().reshape((-1, width) if width else -1)
    )


@pytest.fixture(scope="session")
def cbpp():
    return load("cbpp").astype({"period": str})


@pytest.fixture(scope="session")
def herds(cbpp):
    return sg.fit("incidence ~ C(period) + (1 | herd)", cbpp, "binomial", trials="size")


@pytest.fixture(scope="session")
def sleepstudy():
    return load("sleepstudy")


@pytest.fixture(scope="session")
def sleep(sleepstudy):
    return sg.fit("Reaction ~ Days + (Days | Subject)", sleepstudy)


@pytest.fixture(scope="session")
def absences():
    return sg.fit("Days ~ Eth * Age + Sex", load("quine"), "poisson")


@pytest.fixture(scope="session")
def mixed_data():
    """Thirty groups of ten rows, with a response of every kind."""
    rng = np.random.default_rng(5)
    g, x, arm = np.arange(300) // 10, rng.normal(size=300), rng.choice(list("abc"), 300)
    eta = 0.5 * x + 0.4 * (arm == "b") + 0.9 * rng.normal(size=30)[g]
    latent = eta + rng.logistic(size=300)
    utilities = np.array([0 * eta, eta, rng.normal(size=30)[g] - x]) + rng.gumbel(size=(3, 300))
    choice = 0.5 * x + x * rng.normal(size=30)[g] + rng.gumbel(size=300)
    return pd.DataFrame(
        {
            "g": g,
            "x": x,
            "arm": arm,
            "set": np.arange(300) // 5,
            "w": rng.integers(1, 4, 300),
            "real": eta + rng.normal(size=300),
            "binary": (latent > 0).astype(int),
            "count": rng.poisson(np.exp(eta + 1) * rng.gamma(2, 0.5, 300)),
            "positive": np.exp(eta) * rng.gamma(4, 0.25, 300),
            "grade": pd.cut(latent, [-np.inf, -1, 1, np.inf], labels=["low", "mid", "high"]),
            "kind": np.array(list("pqr"))[utilities.argmax(axis=0)],
            "case": (choice == np.repeat(choice.reshape(-1, 5).max(axis=1), 5)).astype(int),
        }
    )


MODELS = {
    "gaussian": "real ~ x + arm + (1 | g)",
    "binomial": "binary ~ x + arm + (1 | g)",
    "negative_binomial": "count ~ x + arm + (1 | g)",
    "gamma": "positive ~ x + arm + (1 | g)",
    "ordinal": "grade ~ x + arm + (1 | g)",
    "multinomial": "kind ~ x + arm + (1 | g)",
    "conditional_logit": "case ~ x + arm + strata(set) + (0 + x | g)",
}


@pytest.fixture(scope="session")
def fits(mixed_data):
    return {family: sg.fit(formula, mixed_data, family) for family, formula in MODELS.items()}


@pytest.fixture(params=MODELS)
def any_fit(request, fits):
    return fits[request.param]
