"""Where a method's limits or tests are known to mislead, its result says so."""

import numpy as np
import pytest

import sparseglmm as sg


def binary(size):
    rng = np.random.default_rng(size)
    g, x = np.arange(900) // size, rng.normal(size=900)
    return {"y": x + rng.normal(size=900)[g] > rng.logistic(size=900), "x": x, "g": g}


@pytest.mark.parametrize("size", [3, 30])
@pytest.mark.parametrize("method", ["laplace", "pql", "gar", "agq"])
def test_small_clusters(method, size):
    notes = sg.fit("y ~ x + (1 | g)", binary(size), "binomial", method=method).summary().notes
    is_noted = any("The clusters of g are small" in note for note in notes)
    assert is_noted == (size == 3 and method != "agq")


def test_mass_points():
    fit = sg.fit("y ~ x + (1 | g)", binary(30), "binomial", method="npml", nodes=2)
    assert any("vary only between groups" in note for note in fit.summary().notes)


@pytest.mark.parametrize(
    ("clusters", "arm", "is_noted"), [(20, "whole", True), (60, "whole", False), (20, "own", False)]
)
def test_few_whole_clusters_in_a_category(clusters, arm, is_noted):
    rng, g = np.random.default_rng(0), np.arange(600) % clusters
    data = {"g": g, "whole": g % 2, "own": rng.integers(2, size=600)}
    data["y"] = rng.integers(3, size=600)
    for pair in ((arm, "y"), ("y", arm)):
        notes = sg.contingency_test(data, *pair, cluster="g").notes
        assert any("only 10 clusters" in note for note in notes) == is_noted
