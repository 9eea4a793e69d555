"""The result of a Cox model."""

from typing import Any, cast

import numpy as np
import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm._threads import computing
from sparseglmm.errors import ModelError
from sparseglmm.families.cox import Cox, Lifetimes
from sparseglmm.results.fit import FitResult
from sparseglmm.results.outputs.rows import fitted_rows


class CoxResult(FitResult):
    """A fitted proportional hazards model.

    `predict` and `fittedvalues` give the hazard relative to `baseline_hazard`. `llf` is the log
    partial likelihood, and `deviance` the sum of squared deviance residuals.
    """

    @property
    def baseline_hazard(self) -> pd.Series:
        """The cumulative hazard at each event time, with covariates and frailties at zero.

        Indexed by time, or by stratum and time. A row's survival probability is
        ``exp(-baseline_hazard * predict(row))``.
        """
        obs, design = cast(Lifetimes, self._model.observations), self._labels.design
        assert design is not None
        with computing():
            rows = fitted_rows(self._fitted)
            eta = rows.fixed_predictor(self._x) + rows.random_predictor(self._estimate.effects)
            sums, sets = cast(Cox, self.family).derivatives(obs, eta, ()).sums, obs.risk_sets
            first_events, stops = sets.segments[::-1, 1:3].T
            events = first_events[first_events < stops]
            hazard = sums.baseline[events] * np.exp(-sums.shift[events])
        source = sets.order[events]
        index = pd.Index(obs.y[source, 0], name="time")
        if design.strata is not None:
            codes = design.strata.codes[source]
            order = np.argsort(codes, kind="stable")
            strata = design.strata.labels.to_flat_index()[codes].rename(design.strata.name)
            index, hazard = pd.MultiIndex.from_arrays([strata, index])[order], hazard[order]
        return pd.Series(hazard, index, name="cumulative_hazard")

    def residuals(self, kind: str = "martingale", *, seed: Any = None) -> pd.Series:
        """Residuals given the frailties.

        Parameters
        ----------
        kind : {"martingale", "deviance"}
            The event indicator less the row's cumulative hazard ("response" is the same), or a
            more symmetric transformation of that.
        seed : None
            No residual of a Cox model is random.
        """
        check_choice("kind", kind, ("martingale", "response", "deviance"))
        if seed is not None:
            raise ModelError("seed= does not apply to the residuals of a Cox model.")
        family, obs, eta = cast(Cox, self.family), self._model.observations, self._estimate.eta
        with computing():
            values = obs.y[:, 1] - family.expected_events(obs, eta)
            if kind == "deviance":
                values = np.sign(values) * np.sqrt(family.unit_deviance(obs, eta, ()))
        return pd.Series(values, index=self._labels.index)
