"""A misspelt keyword is reported as unknown, with the nearest name."""

import inspect
import pickle
import runpy
from pathlib import Path

import pytest

import sparseglmm as sg
from sparseglmm.errors import ModelError

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "api_reference.py"))
METHODS = [
    (f"{kind.__name__}.{name}", member)
    for kind in SCRIPT["result_classes"]()
    for name, member in SCRIPT["members"](kind).items()
    if inspect.isfunction(member)
]


def test_every_function_and_method_names_the_nearest():
    count = 0
    for label, function in [*SCRIPT["callables"](), *METHODS]:
        parameters = SCRIPT["signature"](function).parameters.values()
        if any(p.kind is p.VAR_KEYWORD for p in parameters):
            continue
        for name in (p.name for p in parameters if p.kind is not p.VAR_POSITIONAL):
            typo = f"{name}{name[-1]}"
            arguments = [None] if function in dict(METHODS).values() else []
            with pytest.raises(ModelError, match=f"{typo}= is an unknown.*mean {name}=") as caught:
                function(*arguments, **{typo: 1})
            assert isinstance(caught.value, TypeError), label
            count += 1
    assert count > 500


@pytest.mark.parametrize(
    ("keyword", "message"),
    [
        ("famly", "unknown argument. Did you mean family="),
        ("REML", "Did you mean reml="),
        ("zeroinflation", "Did you mean zero_inflation="),
        ("ziformula", "Did you mean zero_inflation="),
        ("nAGQ", "Did you mean nodes="),
        ("nodes", "does not apply to method='laplace'. It belongs to .*agq"),
        ("qqq", "unknown argument. See help"),
    ],
)
def test_options_of_fit(keyword, message):
    with pytest.raises(ModelError, match=message):
        sg.fit("y ~ 1", {"y": [1, 2]}, **{keyword: 1})


def test_checked_functions_can_be_sent_to_other_processes():
    for function in (sg.gee, sg.pedigree, sg.plots.forest, sg.datasets.load):
        assert pickle.loads(pickle.dumps(function)) is function


def test_known_keywords_reach_a_family():
    model = sg.fit("y ~ 1", {"y": [0, 1, 1]}, "binomial", link="probit")
    assert pickle.loads(pickle.dumps(model.family)).link.name == "probit"


def test_methods_of_a_survey():
    with pytest.raises(ModelError, match="unknown argument of mean.*Did you mean by="):
        sg.Survey().mean({"y": [1]}, "y", byy="g")
