"""`sg.fit_arrays`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm._progress import progress_bar
from sparseglmm._threads import computing
from sparseglmm.design import code_response_array
from sparseglmm.design.arrays import fixed_matrix, random_matrices, row_vector
from sparseglmm.errors import ModelError
from sparseglmm.families.base import Family, Observations
from sparseglmm.fitting.build import assemble, check_frequencies
from sparseglmm.fitting.finish import fit_model
from sparseglmm.fitting.request import Request, given, resolve_family
from sparseglmm.fitting.terms import TermSource
from sparseglmm.results.fit import FitResult
from sparseglmm.results.labels import TermLabels


def fit_arrays(
    y: Any,
    X: Any,
    Z: Any = (),
    family: str | Family = "gaussian",
    *,
    link: str | None = None,
    method: str | None = None,
    reml: bool | None = None,
    nodes: int | None = None,
    trials: Any = None,
    offset: Any = None,
    freq_weights: Any = None,
    reference: Any = None,
    fix_variance: Mapping[str, Any] | None = None,
    solver: str = "auto",
    max_iterations: int = 200,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> FitResult:
    """Fit ``eta = X beta + Z_1 u_1 + Z_2 u_2 + ... + offset`` from your own matrices.

    Parameters
    ----------
    y : array_like
        The response; two columns are successes and failures. No value may be missing.
    X : array_like, DataFrame or sparse matrix, shape (n, p)
        No intercept is added. A frame's columns name the coefficients; otherwise they are
        x0, x1, ...
    Z : sparse matrix, or list or dict of them, each of shape (n, q)
        The effects of one matrix are independent and share a variance. A row may have several
        entries, as in multiple membership. The keys of a dict name the terms; otherwise they are
        Z0, Z1, ...
    family, link, method, reml, nodes, reference, fix_variance, solver, max_iterations, threads, \
progress, **options
        As for `fit`.
    trials, offset, freq_weights : array_like, optional
        As for `fit`.

    Returns
    -------
    FitResult
    """
    request = Request(
        family=resolve_family(family, link, reference=reference),
        method=method,
        reml=reml,
        solver=solver,
        max_iterations=max_iterations,
        fix_variance=fix_variance,
        options={**given(nodes=nodes), **options},
    )
    if request.family.response_kind in ("binary", "survival"):
        raise ModelError(f"The {request.family.name} family needs a formula; use sg.fit.")
    with computing(threads), progress_bar(progress, "sparseglmm"):
        response = code_response_array(y, request.family.response_kind, trials)
        n_rows = len(response.y)
        index = y.index if isinstance(y, pd.Series | pd.DataFrame) else pd.RangeIndex(n_rows)
        weights = row_vector(freq_weights, "freq_weights", n_rows)
        if weights is not None:
            check_frequencies(weights, index)
        sources = [
            TermSource(
                matrix, TermLabels(name, pd.Index(np.arange(matrix.shape[1])), ("Intercept",))
            )
            for name, matrix in random_matrices(Z, n_rows).items()
        ]
        obs = Observations(response.y, response.trials, weights)
        known = row_vector(offset, "offset", n_rows)
        model, labels = assemble(
            request, response, obs, fixed_matrix(X, n_rows), known, sources, {}
        )
        return fit_model(model, replace(labels, index=index), request)
