"""Where a default is known to mislead, the summary says so and names a remedy."""

import numpy as np
import pandas as pd
import pytest

import sparseglmm as sg

pytestmark = pytest.mark.filterwarnings("ignore:These are the standard errors")


def clustered(sizes):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    real = rng.normal(size=len(sizes))[g] + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "real": real, "y": real > 0})


def notes(result):
    return " ".join(result.summary().notes)


@pytest.mark.parametrize(
    ("sizes", "words"),
    [([30] * 10, "10 clusters"), ([100] * 6 + [5] * 54, "count as about 12"), ([15] * 60, None)],
)
def test_corrected_errors(sizes, words):
    data = clustered(sizes)
    plain = sg.fit("y ~ x", data, "binomial")
    for result, remedy in [
        (sg.robust_se(plain, "g"), "CR2"),
        (sg.adjust_se(plain, "g"), "CR2"),
        (sg.gee("y ~ x", data, "g", "binomial"), "mancl_derouen"),
    ]:
        assert (remedy in notes(result)) == bool(words)
        assert (words or "") in notes(result)
    assert "clusters" not in notes(sg.robust_se(plain, "g", kind="CR2"))


def test_mixed_fits():
    few, many = clustered([30] * 10), clustered([15] * 60)
    linear = sg.fit("real ~ x + (1 | g)", few)
    assert "few levels (g: 10)" in notes(linear) and "kenward_roger" in notes(linear)
    assert "few levels" not in notes(linear.kenward_roger())
    assert "robust_se" in notes(sg.fit("y ~ x + (1 | g)", few, "binomial"))
    assert "few levels" not in notes(sg.fit("y ~ x + (1 | g)", many, "binomial"))


def test_weights_that_follow_the_response():
    data = clustered([15] * 60).assign(outer=2.0)
    design = sg.Survey(weights="w", group_weights={"g": "outer"})
    for weights, is_said in [(1.0 + data["y"], True), (1.0 + data.index % 2, False)]:
        fit = sg.fit("y ~ x + (1 | g)", data.assign(w=weights), "binomial", survey=design)
        assert ("depends on the response" in notes(fit)) == is_said
