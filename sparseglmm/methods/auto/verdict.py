"""Whether the Newton step towards a better likelihood is small enough to leave."""

from typing import NamedTuple

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine.layout import Layout
from sparseglmm.methods.auto.gaps import Gap

#: A change of fewer standard errors than this never matters.
_UNSEEN = 0.05
#: A coefficient, as a change in eta, counts as at least this large.
_SMALLEST_SIZE = 0.3
#: A smaller variance is as good as zero, and a percentage of it would mean nothing.
_NEGLIGIBLE = 1e-4


class Verdict(NamedTuple):
    """What a better likelihood would change."""

    reference: str
    #: The largest change of a parameter, in standard errors.
    errors: float
    #: The largest relative change of a variance, or twice that of another parameter, among the
    #: changes that are not lost in the standard errors.
    share: float
    #: The largest such change of a variance, with its sign.
    of_variance: float
    #: The Newton step itself.
    step: Array

    def __str__(self) -> str:
        change = f"no estimate by more than {max(self.errors, 0.01):.2f} standard errors"
        if self.errors >= _UNSEEN:
            change = f"estimates by up to {self.errors:.2f} standard errors"
        if abs(self.of_variance) >= 0.001:
            digits = int(abs(self.of_variance) < 0.1)
            change += f" (a variance by about {self.of_variance:+.{digits}%})"
        return f"a step of {self.reference} moves {change}"


def judge(layout: Layout, x: Array, covariance: Array, gap: Gap) -> Verdict | None:
    """None if the covariance cannot give a step."""
    whole = covariance @ gap.gradient
    errors = np.abs(whole) / np.sqrt(np.diag(covariance))
    if not np.isfinite(errors).all():
        return None
    step = np.where(errors < _UNSEEN, 0.0, whole)
    shares = 2 * np.abs(step) / np.maximum(np.abs(x), _SMALLEST_SIZE)
    if layout.location.stop < layout.alpha.stop:  # logs and logits, whose changes are shares
        shares[layout.alpha] = np.abs(step[layout.alpha])
    changes = [0.0]
    for theta, now, then in zip(
        layout.theta, layout.unpack(x).factors, layout.unpack(x + step).factors, strict=True
    ):
        variances = np.maximum((now**2).sum(axis=1), 1e-12)
        shares[theta] = 2 * np.sqrt(((then - now) ** 2).sum(axis=1) / variances).max()
        ratios = (then**2).sum(axis=1) / variances
        changes += list(ratios[variances > _NEGLIGIBLE] - 1)
    largest = float(max(changes, key=abs))
    return Verdict(gap.reference, errors.max(initial=0.0), shares.max(initial=0.0), largest, whole)
