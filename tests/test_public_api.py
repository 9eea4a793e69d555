"""Programs written against a release keep working: the public API may only grow.

After an addition, run scripts/api_reference.py. Do so only when the first test here passes.
"""

import json
import runpy
from pathlib import Path

import sparseglmm as sg

ROOT = Path(__file__).parents[1]
SCRIPT = runpy.run_path(str(ROOT / "scripts" / "api_reference.py"))
RELEASED = json.loads((ROOT / "tests" / "public_api.json").read_text("utf-8"))


def accepts_every_old_call(new, old):
    if old is None or new is None:
        return old is new
    positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    added = [parameter for parameter in new if parameter not in old]
    return (
        new[: len(positional)] == positional
        and all(parameter in new for parameter in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


def test_nothing_released_is_removed_or_changed():
    current = SCRIPT["pinned"]()
    assert sorted(set(RELEASED) - set(current)) == []
    assert [
        name for name in RELEASED if not accepts_every_old_call(current[name], RELEASED[name])
    ] == []


def test_additions_are_pinned_and_documented():
    assert SCRIPT["pinned"]() == RELEASED
    assert SCRIPT["page"]() == (ROOT / "docs" / "api.md").read_text("utf-8")


def test_the_version_is_that_of_the_distribution():
    assert f'version = "{sg.__version__}"' in (ROOT / "pyproject.toml").read_text("utf-8")
