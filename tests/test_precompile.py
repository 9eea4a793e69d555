"""`python -m sparseglmm compile`."""

import pytest

from sparseglmm import __main__ as command
from sparseglmm import _kernel_cache, precompile
from sparseglmm.families import _FAMILIES
from sparseglmm.fitting.methods import METHODS

STEPS = precompile.steps()


@pytest.mark.parametrize(
    "heading", [*(f"family {name}" for name in _FAMILIES), *(f"method {name}" for name in METHODS)]
)
def test_every_family_and_method_has_an_analysis_that_runs(heading):
    assert any(precompile.run([analysis]) for analysis in STEPS[heading])


def test_no_other_function_refuses_its_example():
    analyses = STEPS["standard errors and tests"]
    assert precompile.run(analyses) == len(analyses)


def test_the_default_solver_fits_its_examples():
    assert precompile.run(STEPS["solvers"][:3]) == 3


def test_names_narrow_the_work():
    headings = list(precompile.steps(["poisson"], ["agq"]))
    assert headings == ["family poisson", "method agq", "solvers", "standard errors and tests"]


def test_the_command_names_the_folder(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(_kernel_cache, "folders", lambda: [tmp_path])
    monkeypatch.setattr(precompile, "steps", lambda *_: {"trial": [int]})
    command.main(["compile"])
    assert str(tmp_path) in capsys.readouterr().out and not list(tmp_path.iterdir())


def test_the_command_fails_if_kernels_are_not_kept(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setattr(_kernel_cache, "folders", lambda: [tmp_path / "file" / "kernels"])
    with pytest.raises(SystemExit, match="NUMBA_CACHE_DIR"):
        command.main(["compile"])
    monkeypatch.setattr(_kernel_cache, "folders", lambda: [tmp_path])
    monkeypatch.setattr(_kernel_cache, "unsaved", set())
    monkeypatch.setattr(
        precompile, "steps", lambda *_: {"full": [lambda: _kernel_cache.unsaved.add("f")]}
    )
    with pytest.raises(SystemExit, match="could not be written"):
        command.main(["compile"])
