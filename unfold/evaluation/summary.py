"""From the records of single bursts to a row of results."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from unfold.evaluation.intervals import decibels, error_rate, mean_db
from unfold.evaluation.scores import Scores
from unfold.link.scenario import Scenario


class Record(NamedTuple):
    """One receiver on one burst."""

    active_devices: int
    activity_errors: int
    symbol_errors: int
    active_symbol_errors: int
    nmse: float
    seconds: float


def records_of(scores: Scores, seconds: float = 0.0) -> list[Record]:
    return [Record._make([*row, seconds]) for row in zip(*(field.tolist() for field in scores), strict=True)]


def summarise_records(records: Sequence[Record], scenario: Scenario) -> dict[str, float]:
    """Counts, rates and 95% intervals. A rate with no errors holds its upper bound, and its `_is_bound` is true."""
    active, activity_errors, symbol_errors, active_errors, _, seconds = zip(*records, strict=True)
    ratios = [record.nmse for record in records if record.active_devices]
    row: dict[str, float] = {"bursts": len(records)}
    row |= zip(("nmse_db", "nmse_db_low", "nmse_db_high"), mean_db(ratios), strict=True)
    row["nmse_db_median"] = decibels(statistics.median(ratios)) if ratios else math.nan
    devices, bins = len(records) * scenario.devices, scenario.delay_bins
    rates = {
        "ser": (symbol_errors, devices * bins, bins),  # a lost device costs all M of its symbols
        "aer": (activity_errors, devices, 1),
        "ser_active": (active_errors, sum(active) * bins, bins),
    }
    for name, (errors, trials, cluster) in rates.items():
        row |= zip((name, f"{name}_low", f"{name}_high"), error_rate(errors, trials, cluster), strict=True)
        row |= {f"{name}_is_bound": sum(errors) == 0, f"{name}_errors": sum(errors), f"{name}_trials": trials}
    return row | {"seconds_per_burst": statistics.fmean(seconds)}
