"""The result of a fit to a survey sample."""

import numpy as np

from sparseglmm.engine.estimate import Estimate
from sparseglmm.inference.delta import is_unbounded
from sparseglmm.inference.working_ratio import design_effects
from sparseglmm.results.corrected import CorrectedFit, model_based
from sparseglmm.results.fit import FitResult
from sparseglmm.results.fitted import Sample
from sparseglmm.results.support import refuse_survey


class SurveyFit(CorrectedFit):
    """A fit by pseudo-likelihood. Its standard errors, tests and intervals follow the design.

    `llf` is the pseudo-log-likelihood, with the outermost weights scaled to a mean of 1.
    """

    def __init__(
        self, fit: FitResult, estimate: Estimate, design: str, sampling: Sample | None = None
    ) -> None:
        facts = [("Design", design), ("Design df", f"{estimate.df:,.6g}")]
        super().__init__(fit, estimate, facts)
        self._sampling = sampling

    @property
    def nobs(self) -> int:
        """The number of rows used, whatever their weights."""
        return len(self._model.observations)

    @property
    def design_df(self) -> float:
        """The design degrees of freedom, which t statistics and intervals use."""
        return self._estimate.df

    @property
    def design_aic(self) -> float:
        """Lumley and Scott's design-based AIC, for comparing fits to the same rows.

        It is -2 `llf`, plus twice the sum of the generalised design effects of all parameters but
        the intercept or thresholds.
        """
        model, estimate = self._model, self._estimate
        layout, working = model.layout, model_based(estimate).covariance
        is_slope = np.array(self._labels.fixed.kept_terms) != "Intercept"
        others = np.eye(layout.size)[layout.location.stop :]
        rows = np.vstack([model.coefficient_map[np.tile(is_slope, layout.beta_shape[0])], others])
        is_known = np.isfinite(np.diag(working) + np.diag(estimate.covariance))
        rows = rows[~is_unbounded(rows, estimate.unbounded) & ~rows[:, ~is_known].any(axis=1)]
        return -2 * self.llf + 2 * float(design_effects(rows, working, estimate.covariance).sum())

    @property
    def aic(self) -> float:
        """Not available for a pseudo-likelihood; see `design_aic`."""
        refuse_survey(self._fitted, "AIC")
        return super().aic

    @property
    def bic(self) -> float:
        """Not available: a pseudo-likelihood has no information criterion."""
        refuse_survey(self._fitted, "BIC")
        return super().bic

    def _likelihood_facts(self) -> list[tuple[str, str]]:
        return self._facts
