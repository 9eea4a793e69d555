"""The values that a response can take, and what follows from them for every family."""

import math
from dataclasses import dataclass, replace

_UNIT, _POSITIVE = (0.0, 1.0), (0.0, math.inf)


@dataclass(frozen=True)
class Support:
    """The traits of a kind of response. Code asks for these, and never tests `kind`."""

    #: How `design.code_response` reads the response.
    kind: str
    #: Where the mean of one trial lies.
    mean_range: tuple[float, float]
    #: Whether single values have a probability, so that a predictor can run off to fit them.
    is_discrete: bool = True
    #: Whether the distribution is one of whole numbers or of labels.
    is_whole: bool = True
    #: Whether each trial falls into one of some categories.
    is_categorical: bool = False
    #: Whether a row may add up several trials.
    has_trials: bool = False
    #: Whether the mean of a row is a probability for each category, and if those have an order.
    has_categories: bool = False
    is_ordered: bool = False
    #: Whether the likelihood is conditional on the cases of each set, or on who is at risk.
    has_matched_sets: bool = False
    has_risk_sets: bool = False
    #: For a response that is never zero, the support of its hurdle model.
    with_zeros: "Support | None" = None

    @property
    def rows_are_independent(self) -> bool:
        """Whether each row has a likelihood of its own, given the random effects."""
        return not (self.has_matched_sets or self.has_risk_sets)

    @property
    def has_response_scale(self) -> bool:
        """False where conditioning has removed the baseline that a mean would need."""
        return self.rows_are_independent

    @property
    def is_bounded(self) -> bool:
        """Whether the mean has a limit on either side."""
        return math.isfinite(self.mean_range[0])

    @property
    def is_probability(self) -> bool:
        """Whether a row's mean is a probability or a share."""
        return self.has_response_scale and self.mean_range == _UNIT

    @property
    def has_zeros(self) -> bool:
        """Whether a row's response is a number with some probability of being zero."""
        is_number = self.rows_are_independent and not self.has_categories
        return is_number and self.is_discrete and self.with_zeros is None

    @property
    def is_count(self) -> bool:
        """Whether the response counts events, with no upper limit."""
        return self.is_whole and self.rows_are_independent and not self.is_categorical


REAL = Support("real", (-math.inf, math.inf), is_discrete=False, is_whole=False)
NONNEGATIVE = Support("nonnegative", _POSITIVE, is_whole=False)
POSITIVE = Support("positive", _POSITIVE, is_discrete=False, is_whole=False, with_zeros=NONNEGATIVE)
PROPORTION_OR_ZERO = Support("proportion_or_zero", _UNIT, is_whole=False)
PROPORTION = Support(
    "proportion", _UNIT, is_discrete=False, is_whole=False, with_zeros=PROPORTION_OR_ZERO
)
COUNT = Support("count", _POSITIVE)
POSITIVE_COUNT = Support("positive_count", (1.0, math.inf), with_zeros=COUNT)
BINOMIAL = Support("binomial", _UNIT, is_categorical=True, has_trials=True)
#: Where only the mean is modelled, counts and successes are read with their fractions.
AMOUNT, SHARE = replace(COUNT, kind="nonnegative"), replace(BINOMIAL, kind="share")
ORDERED = Support("ordered", _UNIT, is_categorical=True, has_categories=True, is_ordered=True)
ORDERED_COUNTS = replace(ORDERED, has_trials=True)
NOMINAL = Support("nominal", _UNIT, is_categorical=True, has_trials=True, has_categories=True)
BINARY = Support("binary", _UNIT, is_categorical=True, has_matched_sets=True)
SURVIVAL = Support("survival", _POSITIVE, has_risk_sets=True)
