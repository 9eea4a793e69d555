"""The result of a linear model with correlated errors."""

from typing import Any, cast

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm._memory import require_memory
from sparseglmm._threads import computing
from sparseglmm._types import Array
from sparseglmm.design import Design
from sparseglmm.design.labels import show
from sparseglmm.engine.linear.errors import Errors
from sparseglmm.errors import ModelError
from sparseglmm.methods.repeated.family import RepeatedGaussian
from sparseglmm.methods.repeated.visits import Visits
from sparseglmm.results.fit import FitResult


def argument_key(column: str) -> str:
    """Where a design keeps a column that `residual=` names."""
    return f"residual= ({column})"


class RepeatedResult(FitResult):
    """A linear model that was fitted with `residual=`.

    `correlations` holds the parameters of the structure, and `dispersion` the variance of the
    errors.
    """

    def residual_correlation(self, subject: Any = None) -> pd.DataFrame:
        """The correlation matrix of one subject's errors, labelled by its visits.

        Parameters
        ----------
        subject : optional
            Its label, or a tuple of labels for ``a:b``. By default it is the first of those with
            the most visits.
        """
        return self._matrix(subject, np.zeros(1))

    def residual_covariance(self, subject: Any = None) -> pd.DataFrame:
        """The covariance matrix of one subject's errors, without that of any random effects.

        Parameters
        ----------
        subject : optional
            As in `residual_correlation`.
        """
        return self._matrix(subject, self._predictors[1][0])

    def _matrix(self, subject: Any, log_variances: Array) -> pd.DataFrame:
        family, visits = cast(RepeatedGaussian, self.family), self._model.observations
        rows = self._rows_of(subject)
        require_memory(
            40.0 * len(rows) ** 2, f"A matrix of {len(rows):,} visits", "See correlations."
        )
        scale = np.exp(0.5 * np.broadcast_to(log_variances, len(visits))[rows])
        matrix = family.between(visits, self._predictors[1][1], rows[None])[0]
        labels = pd.Index(self._column(family.time)) if family.time else self._labels.index
        return pd.DataFrame(matrix * np.outer(scale, scale), labels[rows], labels[rows])

    def _column(self, name: str) -> pd.Series:
        return cast(Design, self._labels.design).row_args[argument_key(name)]

    def _rows_of(self, subject: Any) -> Array:
        visits = cast(Visits, self._model.observations)
        names, chosen = (
            cast(RepeatedGaussian, self.family).subject,
            np.bincount(visits.sets).argmax(),
        )
        if subject is not None:
            labels = subject if isinstance(subject, tuple) else (subject,)
            is_own = np.full(len(visits), len(labels) == len(names))
            for name, label in zip(names, labels):
                is_own &= self._column(name).isin([label]).to_numpy()
            if not is_own.any():
                raise ModelError(f"The fitted rows have no subject {show(subject)}.")
            chosen = visits.sets[is_own.argmax()]
        rows = np.flatnonzero(visits.sets == chosen)
        return rows[np.argsort(visits.times[rows], kind="stable")]

    def residuals(self, kind: str = "response", *, seed: Any = None) -> pd.Series | pd.DataFrame:
        """Residuals given the random effects.

        Parameters
        ----------
        kind : {"response", "pearson", "normalized", "deviance", "quantile"}
            Pearson residuals are divided by their standard deviations. Normalized ones are also
            freed of their correlation, so that under the model they are about independent. As in
            any Gaussian model, the last two kinds equal the first two.
        seed : int or numpy.random.Generator, optional
            As in `FitResult.residuals`. It changes nothing here.
        """
        check_choice("kind", kind, ("response", "pearson", "normalized", "deviance", "quantile"))
        if seed is not None and kind != "quantile":
            raise ModelError('seed= applies only to kind="quantile".')
        if kind != "normalized":
            return super().residuals("response" if kind in ("response", "deviance") else "pearson")
        obs, (eta, auxiliary) = self._model.observations, self._predictors
        with computing():
            values = Errors(self.family, obs, auxiliary).decorrelate((obs.y - eta)[None])
        return pd.Series(values[0], index=self._labels.index)

    def _likelihood_facts(self) -> list[tuple[str, str]]:
        sizes = np.bincount(cast(Visits, self._model.observations).sets)
        counts = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
        subjects = f"{len(sizes):,} subjects" if len(sizes) > 1 else "one series"
        errors = f"{cast(RepeatedGaussian, self.family).description}; {subjects} of {counts} rows"
        return [("Errors", errors), *super()._likelihood_facts()]
