"""Weights cut back to bounds, with what is cut shared equally among the other rows."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from sparseglmm._checks import check_flag
from sparseglmm._types import Array
from sparseglmm.errors import DataError, ModelError
from sparseglmm.survey.weighting.steps import Step, WeightSets, batches, in_set

if TYPE_CHECKING:
    from sparseglmm.survey.sample import Reading, Sample

_MOST_PASSES = 100


@dataclass(frozen=True, eq=False)
class Trimming(Step):
    """A replicate that counts a row twice allows it twice the bounds and twice the share."""

    lower: float
    upper: float
    strict: bool
    #: (sets, passes): what each pass adds to the weights inside the bounds.
    shifts: Array | None = None

    @property
    def description(self) -> str:
        bounds = [f"{bound:.6g}" for bound in (self.lower, self.upper) if np.isfinite(bound)]
        return f"trimmed at {' and '.join(bounds)}"

    def apply(self, read: None, sets: WeightSets, rows: slice) -> Array:
        assert self.shifts is not None
        return self._after(sets, self.shifts[sets.which]) * sets.counts

    def _after(self, sets: WeightSets, shifts: Array) -> Array:
        """The weights of single rows after some passes."""
        has_weight = (sets.weights != 0) & (sets.counts != 0)
        single = np.divide(sets.weights, sets.counts, np.zeros(has_weight.shape), where=has_weight)
        for number, shift in enumerate(shifts.T):
            single = self._cut(single) + shift[:, None] * self._is_inside(single, number)
        return single

    def _cut(self, single: Array) -> Array:
        return np.clip(single, self.lower, self.upper) * (single != 0)

    def _is_inside(self, single: Array, number: int) -> Array:
        is_inside = (single != 0) & (self._cut(single) == single)
        return is_inside & (single != self.lower) & (single != self.upper) if number else is_inside

    def _pass_sums(self, sets: WeightSets, shifts: Array) -> tuple[Array, Array]:
        single = self._after(sets, shifts)
        is_inside = self._is_inside(single, shifts.shape[1])
        return tuple((sets.counts * v).sum(axis=1) for v in (single - self._cut(single), is_inside))

    def solved(self, reading: "Reading") -> "Trimming":
        found = []
        for which in batches(reading):
            parts, shifts = reading.samples.derive(_Held, which), np.zeros((len(which), 0))
            for _ in range(_MOST_PASSES if self.strict else 1):
                cut, room = parts.sum(_Held.pass_sums, self, shifts)
                if (is_stuck := (cut != 0) & (room <= 0)).any():
                    raise DataError(
                        f"No weight{in_set(which[is_stuck.argmax()])} lies inside the bounds to "
                        "take up what is trimmed, so the total cannot be kept. Widen the bounds."
                    )
                shifts = np.column_stack([shifts, cut / np.where(cut != 0, room, 1.0)])
                if not cut.any():
                    break
            found.append(shifts)
        most = max(shifts.shape[1] for shifts in found)
        padded = [np.pad(shifts, [(0, 0), (0, most - shifts.shape[1])]) for shifts in found]
        return replace(self, shifts=np.vstack(padded))


class _Held:
    def __init__(self, sample: "Sample", which: Array) -> None:
        self.sets = sample.weight_sets(which)

    def pass_sums(self, step: Trimming, shifts: Array) -> tuple[Array, Array]:
        return step._pass_sums(self.sets, shifts)


def read_trimming(lower: Any, upper: Any, strict: Any) -> Trimming:
    """From the arguments of `Survey.trim`."""
    if lower is None and upper is None:
        raise ModelError("trim needs lower=, upper= or both.")
    for name, bound in (("lower", lower), ("upper", upper)):
        if not isinstance(bound, Real | None) or isinstance(bound, bool):
            raise ModelError(f"{name} must be a number, not {bound!r}.")
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if not (low < high and high > 0):
        raise ModelError(f"upper must be positive and above lower, unlike {high!r} and {low!r}.")
    return Trimming(float(low), float(high), check_flag("strict", strict))
