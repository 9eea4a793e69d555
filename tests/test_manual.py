"""The code in the README, the docs and examples/ runs, and the docs' links lead somewhere."""

import re
import runpy
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
SCRIPT = runpy.run_path(str(ROOT / "scripts" / "run_docs.py"))
PAGES = SCRIPT["PAGES"]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_code_in_page(page):
    """Our own warnings are errors here, so a page's fits must also converge."""
    shown, fresh = page.read_text("utf-8"), SCRIPT["rendered"](page)
    # The last digit, and the counts of iterations, may differ between machines.
    assert words(fresh) == words(shown), "run scripts/run_docs.py"
    if page.name != "mcmc.md":  # a chain takes another path wherever the rounding differs
        assert numbers(fresh) == pytest.approx(numbers(shown), rel=0.02, abs=2e-3)


NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def steady(text):
    return re.sub(r"in \d+ iterations?|solver: \w+", "", text)


def words(text):
    return NUMBER.sub(" ", steady(text)).split()


def numbers(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(steady(text))]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example(example, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [
        page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme
    ] == []
