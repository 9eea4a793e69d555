"""Every solver against dense linear algebra."""

import copy
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from sparseglmm._threads import computing, serial_openmp
from sparseglmm.linalg import cholmod, condensed, superlu
from sparseglmm.linalg.choice import make_solver
from sparseglmm.linalg.condensed import CondensedSolver
from sparseglmm.linalg.pattern import build_pattern

CHOLMOD = pytest.param("cholmod", marks=pytest.mark.cholmod)
NESTED = ["single", "diagonal", "full", "nested"]
SMALL = [*NESTED, "random", "crossed", "slopes", "thin", "regional", "pedigree"]


def assert_exact(solver, values, dense, tolerance=1e-10):
    pattern, inverse = solver.pattern, np.linalg.inv(dense)
    rhs = np.random.default_rng(1).normal(size=(11, pattern.size))
    rhs[3] = 0.0
    assert solver.factor(values.copy())
    assert solver.logdet() == pytest.approx(np.linalg.slogdet(dense)[1], abs=tolerance)
    for right in (rhs, rhs[:2], rhs[:3], rhs[0], rhs[3]):
        np.testing.assert_allclose(solver.solve(right), right @ inverse, rtol=0, atol=tolerance)
    expected = inverse[pattern.indices, pattern.columns]
    np.testing.assert_allclose(solver.selected_inverse(), expected, rtol=0, atol=tolerance)


def check_refactoring(matrix, name, solver_name, tolerance=1e-10):
    """One analysis must serve matrices whose entries vanish and return."""
    solver = make_solver(matrix(name)[0], solver_name)
    assert solver.name == solver_name
    for zeros in (0.3, 0.0, 1.0, 0.3):
        assert_exact(solver, *matrix(name, zeros)[1:], tolerance)


@pytest.mark.parametrize("name", NESTED)
def test_block_solver(matrix, name):
    check_refactoring(matrix, name, "block")


@pytest.mark.parametrize("solver", [CHOLMOD, "superlu"])
@pytest.mark.parametrize("name", SMALL)
def test_direct_solvers(matrix, name, solver):
    check_refactoring(matrix, name, solver)


@pytest.mark.parametrize("solver", [CHOLMOD, "superlu"])
def test_a_core_of_several_panels(matrix, solver, monkeypatch):
    monkeypatch.setattr(condensed, "_TASK_PRODUCTS", 10_000)
    pattern, values, dense = matrix("large")
    assert_exact(make_solver(pattern, solver), values, dense)


@pytest.mark.parametrize("name", SMALL)
def test_krylov_is_exact_with_a_probe_for_every_column(matrix, name):
    check_refactoring(matrix, name, "krylov", 1e-7)


def test_the_patterns_reach_every_direct_path(matrix):
    solvers = {name: make_solver(matrix(name)[0], "superlu") for name in SMALL}
    assert solvers["crossed"].direct.structure.head_size == 0
    assert len(solvers["regional"].direct.pattern.indices) == 10 * 55
    assert isinstance(solvers["slopes"], CondensedSolver)
    assert not condensed.fills_in(solvers["thin"].leading)
    for structure in (solvers["thin"].direct.structure, solvers["pedigree"].structure):
        assert min(structure.head_size, structure.core_size) > 0


@pytest.mark.parametrize("solver", [CHOLMOD, "superlu"])
@pytest.mark.parametrize("name", ["slopes", "regional", "pedigree"])
def test_lower_factor(matrix, name, solver):
    pattern, values, dense = matrix(name)
    solver = make_solver(pattern, solver)
    assert solver.factor(values)
    permuted = dense[np.ix_(solver.permutation, solver.permutation)]
    np.testing.assert_allclose(
        solver.lower_factor().toarray(), np.linalg.cholesky(permuted), atol=1e-12
    )


@pytest.mark.parametrize(
    ("solver", "name"),
    [("block", "nested"), ("block", "diagonal")]
    + [
        pytest.param(solver, name, marks=[pytest.mark.cholmod] * (solver == "cholmod"))
        for solver in ("cholmod", "superlu", "krylov")
        for name in ("crossed", "pedigree", "thin")
    ],
)
def test_indefinite_matrices_are_refused(matrix, solver, name):
    pattern, values, dense = matrix(name)
    solver = make_solver(pattern, solver)
    barely, negative, missing = values.copy(), values.copy(), values.copy()
    barely[pattern.diagonal] -= 1.001 * np.linalg.eigvalsh(dense)[0]
    negative[-1], missing[-1] = -1.0, np.nan
    with computing():
        for bad in (barely, negative, missing):
            assert not solver.factor(bad)
    assert_exact(solver, values, dense, 1e-7)


@pytest.mark.parametrize("name", [CHOLMOD, "superlu", "krylov"])
def test_threads_change_no_bit(matrix, name, monkeypatch):
    monkeypatch.setattr(condensed, "_TASK_PRODUCTS", 10_000)
    pattern, values, _ = matrix("large")
    results = []
    for threads in (1, 3):
        with computing(threads):
            solver = make_solver(pattern, name)
            assert solver.factor(values.copy())
            results.append(np.r_[solver.logdet(), solver.selected_inverse()])
    np.testing.assert_array_equal(*results)


def test_no_factor_of_scipys_is_kept(matrix):
    """SciPy leaks one that is freed on another thread, and parts move between threads."""
    pattern, values, _ = matrix("pedigree")
    solver = make_solver(pattern, "superlu")
    assert solver.factor(values)
    assert not any(isinstance(value, SuperLU) for value in vars(solver).values())


@pytest.mark.cholmod
def test_openmp_settings_are_restored():
    from threadpoolctl import ThreadpoolController

    cholmod.load_cholmod()
    runtimes = ThreadpoolController().select(user_api="openmp").lib_controllers

    def settings():
        return [(runtime.dynlib.omp_get_dynamic(), runtime.num_threads) for runtime in runtimes]

    before = settings()
    with serial_openmp():
        assert settings() == [(1, 1)] * len(runtimes)
    assert settings() == before


class NotPositiveDefinite(Exception):
    pass


class CholeskyFactor:
    """The part of scikit-sparse 0.5's class that the adapter may use, on dense arrays."""

    def __init__(self, A, *, lower=True, order="default", sym_kind=None, supernodal_mode=None):
        assert lower
        self.perm = np.arange(A.shape[0])[:: {"natural": 1, "amd": -1}[order]]

    def copy(self):
        return copy.copy(self)

    def factorize(self, A, ldl=None, beta=0.0):
        assert not hasattr(self, "_whole"), "0.5.0 would no longer use supernodes"
        assert A.format == "csc"
        assert ldl is False
        whole = (A + sparse.tril(A, -1).T).toarray()
        self._whole = whole
        try:
            self._lower = np.linalg.cholesky(whole[np.ix_(self.perm, self.perm)])
        except np.linalg.LinAlgError as error:
            raise NotPositiveDefinite from error
        return self

    def solve(self, b, system="A"):
        return np.linalg.solve(self._whole, b)

    def logdet(self):
        return 2 * np.log(self._lower.diagonal()).sum()

    def get_factor(self, kind=None, lower=None):
        assert (kind, lower) == ("LL", True)
        return sparse.csc_array(self._lower)


@pytest.mark.parametrize("name", ["crossed", "pedigree"])
def test_scikit_sparse_05(matrix, name, monkeypatch, request):
    library = SimpleNamespace(
        CholeskyFactor=CholeskyFactor,
        CholmodNotPositiveDefiniteError=NotPositiveDefinite,
        CholmodOutOfMemoryError=MemoryError,
    )
    monkeypatch.setitem(sys.modules, "sksparse", SimpleNamespace(cholmod=library))
    cholmod.load_cholmod.cache_clear()
    request.addfinalizer(cholmod.load_cholmod.cache_clear)
    check_refactoring(matrix, name, "cholmod")
    pattern, values, _ = matrix(name)
    values[-1] = -1.0
    assert not make_solver(pattern, "cholmod").factor(values)


@pytest.mark.parametrize("shape", ["mixed", "regions", "band", "hubs"])
def test_minimum_degree_is_skipped_only_where_it_gains_little(monkeypatch, shape):
    monkeypatch.setattr(superlu, "_TOO_MIXED", 500)
    size, rng = 1200, np.random.default_rng(0)
    first = np.repeat(np.arange(size), 25)
    second = {
        "mixed": rng.integers(size, size=len(first)),
        "regions": first // 300 * 300 + rng.integers(300, size=len(first)),
        "band": (first + rng.integers(40, size=len(first))) % size,
        "hubs": rng.integers(40, size=len(first)),
    }[shape]
    pattern = build_pattern(size, first, second)[0]
    best = superlu._minimum_degree_order(pattern)
    solver = superlu.SuperLUSolver(pattern)
    assert np.array_equal(solver.permutation, best) == (shape != "mixed")
    assert solver.structure.work < 1.6 * type(solver.structure)(pattern, best, np.inf).work
