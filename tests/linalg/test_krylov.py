"""The Monte Carlo estimates of the Krylov solver, and when it is chosen."""

import numpy as np
import pytest

from sparseglmm import _memory
from sparseglmm.errors import ModelError, TooLargeError
from sparseglmm.linalg import choice
from sparseglmm.linalg.choice import make_solver
from sparseglmm.linalg.krylov import iteration as krylov_iteration
from sparseglmm.linalg.krylov import solver as krylov
from sparseglmm.linalg.pattern import build_pattern


@pytest.fixture(autouse=True)
def few_probes(monkeypatch):
    """As few as a large problem gets."""
    monkeypatch.setattr(krylov, "_PROBE_BUDGET", 0)


@pytest.mark.parametrize("name", ["large", "hubs"])
def test_estimates_are_unbiased_and_their_error_is_honest(matrix, name):
    pattern, values, dense = matrix(name)
    exact = np.linalg.inv(dense)[pattern.indices, pattern.columns]
    solver, n_draws = make_solver(pattern, "krylov"), 40
    assert solver.factor(values)
    logdets, errors, inverses = [], [], []
    for seed in range(n_draws):
        solver.draw_probes(seed)
        logdets.append(solver.logdet())
        errors.append(solver.logdet_error)
        inverses.append(solver.selected_inverse())
    misses = np.array(logdets) - np.linalg.slogdet(dense)[1]
    assert abs(misses.mean()) < 3 * np.mean(errors) / np.sqrt(n_draws)
    assert 0.7 < misses.std() / np.mean(errors) < 1.3
    scores = (np.mean(inverses, axis=0) - exact) / (np.std(inverses, axis=0) + 1e-9)
    assert np.sqrt(n_draws * np.mean(scores**2)) < 1.3
    variances = np.array(inverses)[:, pattern.diagonal] / exact[pattern.diagonal]
    assert np.sqrt(np.mean((variances - 1) ** 2)) < 0.02


def test_selected_inverse_is_smooth(matrix):
    pattern, values, _ = matrix("hubs")
    solver = make_solver(pattern, "krylov")

    def trace(change):
        shifted = values.copy()
        shifted[pattern.diagonal] += change
        assert solver.factor(shifted)
        return solver.selected_inverse()[pattern.diagonal].sum()

    slope = (trace(1e-3) - trace(-1e-3)) / 2e-3
    assert (trace(1e-6) - trace(0.0)) / 1e-6 == pytest.approx(slope, rel=1e-4)


def test_failure_to_converge_is_an_error(matrix, monkeypatch):
    monkeypatch.setattr(krylov_iteration, "MAX_STEPS", 2)
    pattern, values, _ = matrix("large")
    with pytest.raises(ModelError, match="did not converge"):
        make_solver(pattern, "krylov").factor(values)


def ratings(n_raters, n_items, n_rows, n_regions=1):
    rng = np.random.default_rng(0)
    raters = rng.integers(n_raters, size=n_rows)
    items = raters % n_regions + n_regions * rng.integers(n_items // n_regions, size=n_rows)
    return build_pattern(n_raters + n_items, raters, n_raters + items)[0]


def test_auto_iterates_without_an_analysis_where_fill_is_plain(monkeypatch):
    monkeypatch.setattr(choice, "_library", None)
    assert make_solver(ratings(12_000, 8_000, 450_000), "auto").name == "krylov"


def test_auto_goes_by_fill_and_not_by_size(matrix, monkeypatch):
    direct = {"cholmod", "superlu"}
    assert make_solver(matrix("nested")[0], "auto").name == "block"
    assert make_solver(ratings(12_000, 8_000, 60_000, n_regions=200), "auto").name in direct
    sparse_but_filling = ratings(3_000, 2_500, 12_000)
    assert make_solver(sparse_but_filling, "auto").name in direct
    monkeypatch.setattr(choice, "_AFFORDABLE_WORK", 1e8)
    assert make_solver(sparse_but_filling, "auto").name == "krylov"
    assert make_solver(sparse_but_filling).name in direct


def test_auto_accepts_more_work_for_a_pedigree(matrix, monkeypatch):
    pattern = matrix("pedigree")[0]
    work = make_solver(pattern).structure.work
    monkeypatch.setattr(choice, "_WORK_PER_ENTRY", 0.0)
    for share, iterates in [(0.1, False), (0.01, True)]:
        monkeypatch.setattr(choice, "_AFFORDABLE_WORK", share * work)
        assert (make_solver(pattern, "auto").name == "krylov") == iterates


@pytest.mark.parametrize("solver", [pytest.param("cholmod", marks=pytest.mark.cholmod), "superlu"])
@pytest.mark.parametrize("sizes", [(3_000, 2_500, 12_000), (2_000, 1_000, 40_000)])
def test_a_factor_that_cannot_fit_is_refused(sizes, solver, monkeypatch):
    monkeypatch.setattr(_memory, "_resident_limit", lambda: 9e6)
    pattern = ratings(*sizes)
    with pytest.raises(TooLargeError, match=f'{pattern.size:,} random effects.*solver="krylov"'):
        make_solver(pattern, solver)
    assert make_solver(pattern, "auto").name == "krylov"
