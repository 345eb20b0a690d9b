"""From the records of a group of runs to its row. Intervals are over bursts, and spreads are between runs."""

import math
import statistics
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

from unfold.evaluation.comparison.cost import Cost
from unfold.evaluation.comparison.settings import Trial
from unfold.evaluation.summary import Record, compare_records, summarise_records

Row = dict[str, Any]
Runs = Sequence[Sequence[Record]]
RATES = ("lost", "missed", "false", "ser", "ser_active", "aer")
COLUMNS = (
    *("task", "receiver", "runs", "parameters", "flops", "ms_per_burst", "bursts", "packets"),
    *(f"{rate}{end}" for rate in RATES for end in ("", "_low", "_high", "_spread", "_errors", "_trials")),
    *(f"nmse_db{end}" for end in ("", "_low", "_high", "_spread", "_median")),
    *("uncounted", "reason"),
)


def empty_row(trial: Trial, label: str, runs: int, reason: str) -> Row:
    return dict.fromkeys(COLUMNS) | {"task": trial.name, "receiver": label, "runs": runs, "reason": reason or None}


def group_row(trial: Trial, label: str, runs: Runs, costs: Sequence[Cost]) -> Row:
    """What is not known or does not apply is None."""
    each = [_summary(records, trial) for records in runs]
    row = _summary(mean_run(runs), trial)
    if math.isfinite(row["nmse_db"]):  # the mean of the runs' figures in dB, with the interval of their mean error
        shift = statistics.fmean(one["nmse_db"] for one in each) - row["nmse_db"]
        row |= {f"nmse_db{end}": row[f"nmse_db{end}"] + shift for end in ("", "_low", "_high")}
    for metric in (*RATES, "nmse_db"):
        if len(runs) > 1 and all(math.isfinite(one[metric]) for one in each):
            row[f"{metric}_spread"] = statistics.stdev(one[metric] for one in each)
    row |= {
        "parameters": round(statistics.fmean(cost.parameters for cost in costs)),
        "flops": round(statistics.fmean(cost.flops for cost in costs)) or None,  # none were seen outside torch
        "ms_per_burst": statistics.fmean(cost.ms_per_burst for cost in costs),
        "uncounted": max(cost.uncounted for cost in costs) or None,
    }
    known = {key: value for key, value in row.items() if key in COLUMNS and value == value}  # NaN is not
    return empty_row(trial, label, len(runs), "") | known


def pair_rows(trial: Trial, groups: Mapping[str, Runs]) -> list[Row]:
    """Each label against each one that is listed after it."""
    means = {label: mean_run(runs) for label, runs in groups.items()}
    return [
        {"task": trial.name, "receiver": label, "versus": other} | row
        for label, other in combinations(means, 2)
        for row in compare_records(means[label], means[other], trial.scenario)
    ]


def mean_run(runs: Runs) -> Sequence[Record]:
    """The mean of the runs in each burst. They share their bursts, so more runs are not more trials."""
    if len(runs) == 1:
        return runs[0]
    means = (
        Record(*map(statistics.mean, zip(*(one[:-1] for one in burst), strict=True)))
        for burst in zip(*runs, strict=True)
    )
    return list(means)


def _summary(records: Sequence[Record], trial: Trial) -> Row:
    row: Row = summarise_records(records, trial.scenario)
    return row | {rate: 0.0 for rate in RATES if row[f"{rate}_is_bound"] and row[f"{rate}_trials"]}
