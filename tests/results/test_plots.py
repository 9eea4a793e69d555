"""What the plots draw."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparseglmm as sg
from sparseglmm.errors import ModelError

figure = pytest.importorskip("matplotlib.figure")


@pytest.fixture
def ax():
    return figure.Figure().subplots()


def test_forest_draws_the_limits(herds, ax):
    assert sg.plots.forest(herds, exponentiate=True, ax=ax) is ax
    drawn = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(drawn, np.exp(herds.conf_int()[1:]))
    assert ax.get_xscale() == "log"


def test_forest_shows_labels_in_place_of_names(herds, ax):
    first, *others = herds.params.index[1:]
    sg.plots.forest(herds, labels={first: "Second period"}, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Second period", *others]
    for labels in ({"absent": "text"}, ["text"]):
        with pytest.raises(sg.errors.ModelError, match="labels"):
            sg.plots.forest(herds, labels=labels, ax=ax)


def test_labels_are_never_read_as_mathematics(mixed_data, ax):
    data = mixed_data.assign(arm=mixed_data["arm"].map({"a": "a", "b": r"b$\frac$", "c": "c"}))
    fit = sg.fit("real ~ arm", data)
    sg.plots.forest({r"$\bad$": fit, "_other": fit}, ax=ax)
    ax.figure.draw_without_rendering()  # bad mathematics would raise here
    assert len(ax.get_legend().get_texts()) == 2


def test_caterpillar_sorts_and_labels_the_groups(herds, ax):
    sg.plots.caterpillar(herds, ax=ax)
    modes = herds.random_effects["herd"]["Intercept"].sort_values()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(map(str, modes.index))
    assert_allclose(ax.lines[-1].get_xdata(), modes)


def test_many_groups_are_summarised_with_their_extremes(ax):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(5000), np.tile([2, 8], 2500))
    fit = sg.fit(
        "y ~ (1 | g)", {"y": rng.normal(size=5000)[g] + 2 * rng.normal(size=len(g)), "g": g}
    )
    drawn, modes = sg.plots.caterpillar(fit, ax=ax).lines[-1].get_xdata(), fit.random_effects["g"]
    assert len(drawn) <= 2000
    assert (drawn[0], drawn[-1]) == (modes.min().item(), modes.max().item())
    expected, observed = sg.plots.effects_qq(fit, ax=ax).lines[-1].get_data()
    assert np.abs(expected - observed)[np.abs(expected) < 2].max() < 0.1


def test_profile_crosses_its_line_at_the_limits(herds, ax):
    name = "herd: var(Intercept)"
    values, deviances = sg.plots.profile(herds, name, ax=ax).lines[0].get_data()
    limits = herds.conf_int(method="profile", parameters=name).iloc[0]
    assert_allclose(np.interp(limits, values, deviances), 3.8415, atol=0.01)


def test_predicted_draws_one_curve_per_category_and_level(fits, ax):
    lines = sg.plots.predicted(fits["ordinal"], "x", "arm", ax=ax).lines
    x, y = lines[-1].get_data()
    expected = fits["ordinal"].predict({"x": x, "arm": ["c"] * len(x)}, effects="average")["high"]
    assert len(lines) == 9
    assert_allclose(y, expected)


def test_sensitivity_starts_at_the_unadjusted_errors(mixed_data, ax):
    adjusted = sg.adjust_se(sg.fit("binary ~ x", mixed_data, "binomial"), "g")
    variances, ratios = sg.plots.sensitivity(adjusted, terms="x", ax=ax).lines[0].get_data()
    assert (variances[0], ratios[0]) == (0, pytest.approx(1))
    assert (np.diff(ratios) > 0).all()


def test_bad_arguments(absences, herds, ax):
    with pytest.raises(ModelError, match="no random effects"):
        sg.plots.caterpillar(absences, ax=ax)
    with pytest.raises(ModelError, match="Did you mean 'herd'"):
        sg.plots.effects_qq(herds, "herds", ax=ax)
    with pytest.raises(ModelError, match="adjust_se"):
        sg.plots.sensitivity(herds, ax=ax)
