"""Imports run one way, as docs/architecture.md describes."""

import ast
from pathlib import Path

import pytest

import sparseglmm

ROOT = Path(sparseglmm.__file__).parent
BASE = {"design", "families", "covariance", "linalg"}
ABOVE = ["estimators", "inference", "results", "api"]
ALLOWED = {name: set() for name in BASE}
ALLOWED |= {name: BASE | set(ABOVE[:position]) for position, name in enumerate(ABOVE)}
# The Dask front end shares the API's checks, and the API hands Dask frames over to it.
ALLOWED["distributed"] = ALLOWED["api"] = {*BASE, *ABOVE, "distributed"}
WITHOUT_PANDAS = ("families", "covariance", "linalg", "estimators", "inference")


def imports(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                parts = node.module.split(".")
                yield from ((path.name, [*parts, alias.name]) for alias in node.names)


@pytest.mark.parametrize("package", sorted(ALLOWED))
def test_imports(package):
    forbidden = (set(ALLOWED) | {"plots", "datasets"}) - ALLOWED[package] - {package}
    found = list(imports(package))
    assert found
    assert [
        entry for entry in found if entry[1][0] == "sparseglmm" and entry[1][1] in forbidden
    ] == []
    if package in WITHOUT_PANDAS:
        assert [name for name, parts in found if parts[0] == "pandas"] == []
