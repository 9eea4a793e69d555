"""Packages import one way, as docs/architecture.md describes."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sparseglmm

ROOT = Path(sparseglmm.__file__).parent
#: A package imports only from those before it.
ORDER = """design families covariance linalg engine inference results methods fitting survey
distributed standard_errors contingency population_average overdispersion pooling comparison
publishing saving api sklearn plots datasets precompile""".split()
INDEPENDENT = ("design", "families", "covariance", "linalg")
WITHOUT_PANDAS = ("families", "covariance", "linalg", "engine", "inference")
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
    for path in sorted(ROOT.rglob("*.py"))
}


def imported(source):
    """Every module that the source names, in a statement or in text for `import_module`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            if re.fullmatch(r"sparseglmm\.[\w.]+", node.value):
                yield node.value


IMPORTS = {name: set(imported(path.read_text("utf-8"))) for name, path in MODULES.items()}


def package(module):
    return (module.split(".") + [""])[1]


def is_leaf(name):
    return name == "errors" or name.startswith("_")


def test_imports_by_name_are_seen():
    source = 'import_module("sparseglmm.survey.fit"); import_module(f"sparseglmm.api.{name}")'
    assert set(imported(source)) == {"sparseglmm.survey.fit", "sparseglmm.api."}


@pytest.mark.parametrize("module", [name for name in MODULES if "__" not in package(name)])
def test_imports_run_one_way(module):
    home = package(module)
    before = [] if is_leaf(home) or home in INDEPENDENT else ORDER[: ORDER.index(home)]
    ours = {name for name in IMPORTS[module] if name.startswith("sparseglmm.")}
    assert {n for n in ours if not (package(n) in (home, *before) or is_leaf(package(n)))} == set()
    outside = {name.split(".")[0] for name in IMPORTS[module]}
    assert home not in WITHOUT_PANDAS or "pandas" not in outside
    assert home == "distributed" or "on_dask" in module or not outside & {"dask", "distributed"}


def test_results_have_no_circle():
    graph = {name: found for name, found in IMPORTS.items() if package(name) == "results"}
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)


def test_no_folder_is_crowded():
    folders = [path.parent for path in MODULES.values() if path.name != "__init__.py"]
    assert max(map(folders.count, set(folders))) <= 25


def test_the_tests_mirror_the_tree():
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert [folder for folder in folders if not (ROOT / folder).is_dir()] == []


def test_families_and_methods_are_asked_for_traits():
    naming = re.compile(r"response_kind (==|!=|in|not in) |(fit|result|settings)\.method (==|in) ")
    readers = [name for name, path in MODULES.items() if naming.search(path.read_text("utf-8"))]
    assert [name for name in readers if package(name) not in ("design", "fitting")] == []
