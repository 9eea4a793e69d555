"""Survival times that differ only by rounding, such as exit age less entry age."""

import numpy as np

#: A gap is rounding if it is this small beside the times at its ends and beside their range,
_OF_TIME = 1.5e-8
#: or this small beside a typical time, which serves those near zero.
_OF_TYPICAL = 1e-12


def tie_rounded_times(times: np.ndarray) -> np.ndarray:
    """The times, with each run of nearly equal ones replaced by its member nearest to zero."""
    if (times == np.rint(times)).all():
        return times
    distinct = np.unique(times)
    sizes, gaps = np.abs(distinct), np.diff(distinct)
    spread = distinct[-1] - distinct[0]
    limits = _OF_TIME * np.minimum(sizes[1:], spread) + _OF_TYPICAL * np.median(np.abs(times))
    is_rounding = gaps <= limits
    if not is_rounding.any():
        return times
    starts = np.flatnonzero(np.append(True, ~is_rounding))
    lowest, highest = distinct[starts], np.maximum.reduceat(distinct, starts)
    is_run = lowest < highest
    lowest, highest = lowest[is_run], highest[is_run]
    run = np.maximum(np.searchsorted(lowest, times, "right") - 1, 0)
    is_within = (times >= lowest[run]) & (times <= highest[run])
    return np.where(is_within, np.clip(0.0, lowest, highest)[run], times)
