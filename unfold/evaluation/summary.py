"""From the records of single bursts to rows of results. Intervals are over bursts, and spreads are between runs."""

import math
import statistics
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from unfold.evaluation.intervals import Interval, decibels, error_rate, mean_db, paired_difference, paired_ratio
from unfold.evaluation.scores import Scores
from unfold.link.scenario import Scenario

RATES = ("lost", "missed", "false", "ser", "ser_active", "aer")
REPLAY_TOLERANCE = 1e-3  # relative; above the rounding of another processor or thread count
Row = dict[str, Any]


class Record(NamedTuple):
    """One receiver on one burst. None was not counted. Logs hold the fields in this order, so add new ones last."""

    active_devices: int
    activity_errors: int
    symbol_errors: int
    active_symbol_errors: int
    nmse: float  # NaN if the receiver estimates no channel, or the true one is not known
    seconds: float
    lost_packets: int | None = None
    missed_packets: int | None = None
    false_packets: int | None = None
    notes: dict[str, list[float]] | None = None  # the soft outputs that a comparison draws
    saturated: int | None = None
    bit_entropy: float | None = None  # the cross-entropy of a payload bit, summed over the packets sent

    def replays(self, stored: "Record") -> bool:
        """Whether this gives again what was stored of the same burst: all that both count, but for the time."""
        return _agree(self._replace(seconds=0)._asdict(), stored._replace(seconds=0)._asdict())


Runs = Sequence[Sequence[Record]]


class ErrorCounts(NamedTuple):
    """What a rate counts, burst by burst."""

    errors: list[Any]
    trials: list[int]
    cluster: int = 1  # the errors that one lost device makes
    ceiling: int = 1  # the most errors in a trial

    @property
    def rate(self) -> Interval:
        if None in self.errors:
            return Interval(math.nan, math.nan, math.nan)
        rate = error_rate(self.errors, sum(self.trials) * self.ceiling, self.cluster)
        return Interval(*(value * self.ceiling for value in rate))


def records_of(scores: Scores, seconds: float = 0.0) -> list[Record]:
    rows = zip(*(field.tolist() for field in scores), strict=True)
    return [Record(seconds=seconds, **dict(zip(scores._fields, row, strict=True))) for row in rows]


def summarise_records(records: Sequence[Record], scenario: Scenario) -> Row:
    """Counts, rates and 95% intervals. What was not counted is NaN."""
    ratios, packets = _nmse(records), [record.active_devices for record in records]
    row: Row = {"bursts": len(records), "packets": sum(packets)} | _columns("nmse_db", mean_db(ratios))
    row["nmse_db_median"] = decibels(statistics.median(ratios)) if ratios else math.nan
    for name, tally in _tallies(records, scenario).items():
        errors = math.nan if None in tally.errors else sum(tally.errors)
        row |= _columns(name, tally.rate) | {f"{name}_errors": errors, f"{name}_trials": sum(tally.trials)}
    entropy, low, high = ErrorCounts([record.bit_entropy for record in records], packets).rate
    row |= _columns("information", Interval(*(max(1 - value, 0.0) for value in (entropy, high, low))))
    row["saturated_bursts"] = sum(record.saturated or 0 for record in records)
    return row | {"seconds_per_burst": statistics.fmean(record.seconds for record in records)}


def summarise_runs(runs: Runs, scenario: Scenario) -> Row:
    """The row of the runs' mean, with the spread between them if there are several."""
    each = [summarise_records(records, scenario) for records in runs]
    row = {"runs": len(runs)} | summarise_records(_mean_run(runs), scenario)
    if math.isfinite(row["nmse_db"]):  # the mean of the runs' figures in dB, with the interval of their mean error
        shift = statistics.fmean(one["nmse_db"] for one in each) - row["nmse_db"]
        row |= {f"nmse_db{end}": row[f"nmse_db{end}"] + shift for end in ("", "_low", "_high")}
    for metric in (*RATES, "nmse_db", "information"):
        is_known = len(runs) > 1 and all(math.isfinite(one[metric]) for one in each)
        row[f"{metric}_spread"] = statistics.stdev(one[metric] for one in each) if is_known else None
    return row


def pair_rows(groups: Mapping[str, Runs], scenario: Scenario, point: Row) -> list[Row]:
    """Each label against each one that is listed after it. `point` holds the columns that say where."""
    means = {label: _mean_run(runs) for label, runs in groups.items()}
    return [
        {"receiver": label, "versus": other} | point | row
        for label, other in combinations(means, 2)
        for row in compare_records(means[label], means[other], scenario)
    ]


def compare_records(first: Sequence[Record], second: Sequence[Record], scenario: Scenario) -> list[Row]:
    """A row for each metric: one receiver against another, on the bursts that both have run."""
    bursts = min(len(first), len(second))
    first, second = first[:bursts], second[:bursts]
    found, theirs = {}, _tallies(second, scenario)
    if _has_nmse(first) and _has_nmse(second):
        ratio = paired_ratio(_nmse(first), _nmse(second))
        found["nmse_db"] = Interval(*map(decibels, ratio)), ratio
    for name, ours in _tallies(first, scenario).items():
        if None not in ours.errors + theirs[name].errors:
            errors = ours.errors, theirs[name].errors
            found[name] = paired_difference(*errors, ours.trials, ours.cluster), paired_ratio(*errors, ours.cluster)
    return [
        {"metric": name, "bursts": bursts} | _columns("difference", difference) | _columns("ratio", ratio)
        for name, (difference, ratio) in found.items()
    ]


def _mean_run(runs: Runs) -> Sequence[Record]:
    """The mean of the runs in each burst. They share their bursts, so more runs are not more trials."""
    if len(runs) == 1:
        return runs[0]
    bursts = (zip(*(one._replace(notes=None) for one in burst), strict=True) for burst in zip(*runs, strict=True))
    return [Record._make(None if None in field else statistics.mean(field) for field in burst) for burst in bursts]


def _tallies(records: Sequence[Record], scenario: Scenario) -> dict[str, ErrorCounts]:
    column = dict(zip(Record._fields, map(list, zip(*records, strict=True)), strict=True))
    packets, devices, symbols = column["active_devices"], scenario.devices, scenario.payload_symbols
    return {
        "ser": ErrorCounts(column["symbol_errors"], [devices * symbols] * len(records), symbols),
        "aer": ErrorCounts(column["activity_errors"], [devices] * len(records)),
        "ser_active": ErrorCounts(column["active_symbol_errors"], [count * symbols for count in packets], symbols),
        "lost": ErrorCounts(column["lost_packets"], packets),
        "missed": ErrorCounts(column["missed_packets"], packets),
        "false": ErrorCounts(column["false_packets"], [1] * len(records), ceiling=devices),
    }


def _nmse(records: Sequence[Record]) -> list[float]:
    return [record.nmse for record in records if record.active_devices] if _has_nmse(records) else []


def _has_nmse(records: Sequence[Record]) -> bool:
    """A receiver that finds devices, and yet has an NMSE of exactly 1 in every burst, has returned no channel."""
    busy = [record for record in records if record.active_devices]
    found = any(record.activity_errors < record.active_devices for record in busy)
    return not any(math.isnan(record.nmse) for record in busy) and not (found and all(one.nmse == 1 for one in busy))


def _agree(new: Any, old: Any) -> bool:
    if new is None or old is None:
        return True
    if isinstance(old, dict):
        return all(_agree(new.get(key, []), value) for key, value in old.items())
    return np.shape(new) == np.shape(old) and np.allclose(new, old, REPLAY_TOLERANCE, 1e-6, equal_nan=True)


def _columns(name: str, interval: Interval) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))
