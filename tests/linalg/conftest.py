"""Positive definite matrices with the patterns that mixed models give."""

import numpy as np
import pytest
from scipy import sparse

from sparseglmm.linalg.pattern import build_pattern


def _design(rng, *factors):
    """Z for (codes, effects per level) pairs."""
    blocks = []
    for codes, dim in factors:
        values = np.column_stack([np.ones(len(codes)), rng.normal(size=(len(codes), dim - 1))])
        columns = (codes[:, None] * dim + np.arange(dim)).ravel()
        blocks.append(sparse.csr_array((values.ravel(), columns, np.arange(len(codes) + 1) * dim)))
    return sparse.hstack(blocks, format="csr")


def _crossed(rng, n_rows, *factors):
    return _design(rng, *((rng.integers(levels, size=n_rows), dim) for levels, dim in factors))


def _nested(rng):
    inner = np.repeat(np.arange(60), 3)
    return _design(rng, (inner, 2), (inner // 4, 1), (inner // 20, 2))


def _pedigree(rng, size=250):
    """I - P / 2, with P the two parents of each animal after the founders."""
    young = np.repeat(np.arange(20, size), 2)
    parents = young - rng.integers(1, 21, size=len(young))
    halves = sparse.csr_array((np.full(len(young), 0.5), (young, parents)), shape=(size, size))
    return sparse.csr_array(sparse.identity(size) - halves)


def _regional(rng):
    """Raters who keep to one of ten regions, so that the Schur complement is sparse."""
    raters = rng.integers(300, size=2400)
    return _design(rng, (raters, 1), (raters % 10 + 10 * rng.integers(10, size=2400), 1))


def _hubs(rng):
    """Raters crossed with items, and the items nested in four departments."""
    items = rng.integers(400, size=9000)
    return _design(rng, (rng.integers(700, size=9000), 1), (items, 1), (items % 4, 1))


DESIGNS = {
    "single": lambda rng: sparse.csr_array(np.ones((3, 1))),
    "diagonal": lambda rng: _crossed(rng, 50, (20, 1)),
    "full": lambda rng: sparse.csr_array(rng.normal(size=(20, 9))),
    "nested": _nested,
    "random": lambda rng: sparse.csr_array((rng.random((150, 120)) < 0.02) * rng.normal(size=120)),
    "crossed": lambda rng: _crossed(rng, 900, (150, 1), (40, 1)),
    "slopes": lambda rng: _crossed(rng, 300, (60, 3), (15, 2), (4, 1)),
    "thin": lambda rng: _crossed(rng, 350, (250, 1), (200, 1)),
    "regional": _regional,
    "pedigree": _pedigree,
    "large": lambda rng: _crossed(rng, 8000, (700, 1), (450, 1)),
    "hubs": _hubs,
}


@pytest.fixture
def matrix():
    """name -> (pattern, values, dense matrix); `zeros` is the share of Z's columns set to zero."""

    def make(name, zeros=0.0, seed=0):
        rng = np.random.default_rng(seed)
        Z = DESIGNS[name](rng)
        size = Z.shape[1]
        pattern = build_pattern(size, *(abs(Z).T @ abs(Z)).nonzero())[0]
        scale = rng.uniform(0.4, 0.6, size) * (rng.random(size) >= zeros)
        dense = (Z.T @ Z).toarray() * np.outer(scale, scale) + np.eye(size)
        return pattern, dense[pattern.indices, pattern.columns], dense

    return make
