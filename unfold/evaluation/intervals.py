"""95% intervals over bursts. Errors within a burst are correlated, so symbols are not independent trials."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats


class Interval(NamedTuple):
    value: float
    low: float
    high: float


def error_rate(errors: Sequence[int], trials: int, cluster: int = 1) -> Interval:
    """The rate of `errors`, counted burst by burst, in `trials` trials over all bursts.

    This is the gamma interval of Fay and Feuer (1997), with the variance between bursts, widened as Student's t is
    when bursts are few. Its upper end allows for one more bad burst than was seen. With no errors, that burst is
    taken to cost `cluster` errors, and the value is the upper end, never 0.
    """
    counts = np.asarray(errors, dtype=float)
    total, bursts = counts.sum(), len(counts)
    if trials == 0:
        return Interval(math.nan, math.nan, math.nan)
    if total == 0:
        bound = min(float(stats.gamma.ppf(0.975, 1)) * cluster / trials, 1.0)
        return Interval(bound, 0.0, bound)
    if bursts == 1:
        return Interval(total / trials, 0.0, 1.0)
    variance = max(bursts * counts.var(ddof=1), total) * (stats.t.ppf(0.975, bursts - 1) / stats.norm.ppf(0.975)) ** 2
    event = min(counts[counts > 0].mean(), variance / total)
    low = stats.gamma.ppf(0.025, total**2 / variance, scale=variance / total)
    more, wider = total + event, variance + event**2
    high = stats.gamma.ppf(0.975, more**2 / wider, scale=wider / more)
    return Interval(float(total / trials), float(low / trials), min(float(high / trials), 1.0))


def mean_db(ratios: Sequence[float]) -> Interval:
    """The mean of per-burst ratios in dB, with Student's interval on its logarithm."""
    values = np.asarray(ratios, dtype=float)
    if len(values) == 0:
        return Interval(math.nan, math.nan, math.nan)
    centre = decibels(float(values.mean()))
    if len(values) == 1 or not math.isfinite(centre):
        return Interval(centre, -math.inf, math.inf if centre > -math.inf else centre)
    margin = 10 / math.log(10) * stats.t.ppf(0.975, len(values) - 1) * stats.sem(values) / values.mean()
    return Interval(centre, centre - float(margin), centre + float(margin))


def decibels(ratio: float) -> float:
    return -math.inf if ratio == 0 else 10 * math.log10(ratio)
