"""From the records of single bursts to rows of results."""

import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from unfold.evaluation.intervals import Interval, decibels, error_rate, mean_db, paired_difference, paired_ratio
from unfold.evaluation.scores import Scores
from unfold.link.scenario import Scenario


class Record(NamedTuple):
    """One receiver on one burst. The first format of sweep folders counted no packets."""

    active_devices: int
    activity_errors: int
    symbol_errors: int
    active_symbol_errors: int
    nmse: float  # NaN if the receiver estimates no channel, or the true one is not known
    seconds: float
    lost_packets: int | None = None
    missed_packets: int | None = None
    false_packets: int | None = None
    notes: dict[str, Any] | None = None  # of a script's own


class ErrorCounts(NamedTuple):
    """What a rate counts, burst by burst."""

    errors: list[Any]
    trials: list[int]
    cluster: int = 1  # the errors that one lost device makes
    ceiling: int = 1  # the most errors in a trial

    @property
    def counted(self) -> bool:
        return None not in self.errors


def records_of(scores: Scores, seconds: float = 0.0) -> list[Record]:
    rows = zip(*(field.tolist() for field in scores), strict=True)
    return [Record(seconds=seconds, **dict(zip(scores._fields, row, strict=True))) for row in rows]


def summarise_records(records: Sequence[Record], scenario: Scenario) -> dict[str, float]:
    """Counts, rates and 95% intervals. A rate with no errors holds its upper bound, and its `_is_bound` is true."""
    ratios = _nmse(records)
    row: dict[str, float] = {"bursts": len(records)}
    row |= _columns("nmse_db", mean_db(ratios))
    row["nmse_db_median"] = decibels(statistics.median(ratios)) if ratios else math.nan
    for name, tally in _tallies(records, scenario).items():
        if tally.counted:
            errors, trials = sum(tally.errors), sum(tally.trials)
            rate = error_rate(tally.errors, trials * tally.ceiling, tally.cluster)
            row |= _columns(name, Interval(*(value * tally.ceiling for value in rate)))
            row |= {f"{name}_is_bound": errors == 0, f"{name}_errors": errors, f"{name}_trials": trials}
    row["packets"] = sum(record.active_devices for record in records)
    return row | {"seconds_per_burst": statistics.fmean(record.seconds for record in records)}


def compare_records(first: Sequence[Record], second: Sequence[Record], scenario: Scenario) -> list[dict[str, Any]]:
    """A row for each metric: one receiver against another, on the bursts that both have run."""
    bursts = min(len(first), len(second))
    first, second = first[:bursts], second[:bursts]
    found, theirs = {}, _tallies(second, scenario)
    if _has_nmse(first) and _has_nmse(second):
        ratio = paired_ratio(_nmse(first), _nmse(second))
        found["nmse_db"] = Interval(*map(decibels, ratio)), ratio
    for name, ours in _tallies(first, scenario).items():
        if ours.counted and theirs[name].counted:
            errors = ours.errors, theirs[name].errors
            found[name] = paired_difference(*errors, ours.trials, ours.cluster), paired_ratio(*errors, ours.cluster)
    return [
        {"metric": name, "bursts": bursts} | _columns("difference", difference) | _columns("ratio", ratio)
        for name, (difference, ratio) in found.items()
    ]


def _tallies(records: Sequence[Record], scenario: Scenario) -> dict[str, ErrorCounts]:
    column = dict(zip(Record._fields, map(list, zip(*records, strict=True)), strict=True))
    packets, devices, bins = column["active_devices"], scenario.devices, scenario.delay_bins
    return {
        "ser": ErrorCounts(column["symbol_errors"], [devices * bins] * len(records), bins),
        "aer": ErrorCounts(column["activity_errors"], [devices] * len(records)),
        "ser_active": ErrorCounts(column["active_symbol_errors"], [count * bins for count in packets], bins),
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


def _columns(name: str, interval: Interval) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))
