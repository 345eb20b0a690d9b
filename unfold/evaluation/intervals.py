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
    taken to cost `cluster` errors.
    """
    counts = np.asarray(errors, dtype=float)
    total, bursts = counts.sum(), len(counts)
    if trials == 0:
        return Interval(math.nan, math.nan, math.nan)
    if total == 0:
        return Interval(0.0, 0.0, min(float(stats.gamma.ppf(0.975, 1)) * cluster / trials, 1.0))
    if bursts == 1:
        return Interval(total / trials, 0.0, 1.0)
    variance = max(bursts * counts.var(ddof=1), total) * (stats.t.ppf(0.975, bursts - 1) / stats.norm.ppf(0.975)) ** 2
    event = max(min(counts[counts > 0].mean(), variance / total), 1)  # a mean of runs, or an entropy, is fractional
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


def paired_difference(first: Sequence[int], second: Sequence[int], trials: Sequence[int], cluster: int = 1) -> Interval:
    """The first receiver's error rate less the second's, from their errors in the same bursts, and each one's trials.

    This is Student's interval over bursts. Its variance allows for one more burst in favour of each receiver, as
    Bonett and Price (2012) do for proportions, so that agreeing on a few bursts does not count as being equal.
    """
    gaps, weights = np.subtract(first, second, dtype=float), np.asarray(trials, dtype=float)
    if (total := float(weights.sum())) == 0:
        return Interval(math.nan, math.nan, math.nan)
    value = float(gaps.sum()) / total
    margin = _margin(gaps - value * weights, 2 * _typical_gap(gaps, cluster) ** 2) / total
    return Interval(value, value - margin, value + margin)


def paired_ratio(first: Sequence[float], second: Sequence[float], cluster: int = 1) -> Interval:
    """The first receiver's errors over the second's, in the same bursts: counts, or squared errors.

    This is Wilson's interval for the first one's share of all errors, so that no errors on one side still give a
    bound. Its count of trials is that which would give the variance seen between bursts, with half a burst added in
    favour of each receiver.
    """
    above, below = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    ours, theirs = float(above.sum()), float(below.sum())
    value = _over(ours, theirs)
    if len(above) < 2 or math.isnan(value):
        return Interval(value, 0.0, math.inf)
    gap = _typical_gap(above - below, cluster)
    top, bottom = ours + gap / 2, theirs + gap / 2
    on_logarithm = _margin(above / top - below / bottom, ((gap / top) ** 2 + (gap / bottom) ** 2) / 2)
    pull = on_logarithm**2 * top * bottom / (top + bottom) ** 2 * (ours + theirs) / 2
    reach = pull + math.sqrt(pull**2 + 2 * pull * ours * theirs / (ours + theirs))
    product = ours * theirs + (ours + theirs) * reach
    return Interval(value, ours**2 / product, _over(product, theirs**2))


def _over(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.inf if top else math.nan


def _typical_gap(gaps: np.ndarray, cluster: int) -> float:
    return float(np.abs(gaps[gaps != 0]).mean()) if gaps.any() else cluster


def _margin(terms: np.ndarray, extra_variance: float) -> float:
    """Half the width of the interval of a sum over bursts."""
    if len(terms) < 2:
        return math.inf
    return float(stats.t.ppf(0.975, len(terms) - 1) * math.sqrt(len(terms) * terms.var(ddof=1) + extra_variance))


def crossing(points: Sequence[float] | np.ndarray, rates: np.ndarray, level: float) -> float:
    """Where a curve first falls to a level, interpolated on a logarithmic scale; infinite if outside the points."""
    below = np.flatnonzero(rates <= level)
    if len(below) == 0 or below[0] == 0:
        return -math.inf if len(below) else math.inf
    pair = [below[0], below[0] - 1]
    return float(np.interp(math.log(level), np.log(rates[pair].clip(1e-9)), np.asarray(points)[pair]))
