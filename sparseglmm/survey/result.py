"""The result of a fit to a survey sample."""

from sparseglmm.engine.estimate import Estimate
from sparseglmm.results.corrected import CorrectedFit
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
    def aic(self) -> float:
        """Not available: a pseudo-likelihood has no information criterion."""
        refuse_survey(self._fitted, "AIC")
        return super().aic

    @property
    def bic(self) -> float:
        """Not available: a pseudo-likelihood has no information criterion."""
        refuse_survey(self._fitted, "BIC")
        return super().bic

    def _likelihood_facts(self) -> list[tuple[str, str]]:
        return self._facts
