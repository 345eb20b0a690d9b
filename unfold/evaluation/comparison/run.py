"""Run every receiver on every task, as one sweep for each task."""

import statistics
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from tqdm import tqdm

from unfold.errors import warn
from unfold.evaluation.comparison.cost import Cost, count_costs
from unfold.evaluation.comparison.settings import Trial
from unfold.evaluation.comparison.soft_outputs import confidence_counts, reliability_points, roc_points
from unfold.evaluation.entries import Groups
from unfold.evaluation.summary import RATES, Row, Runs, pair_rows
from unfold.evaluation.sweep import Ranks, SweepRun
from unfold.evaluation.sweep_folder import SweepFolder
from unfold.evaluation.under_test import FAILED

COUNTED_BURSTS = 3  # at most, since counting operations slows a receiver several times
COLUMNS = (
    *("task", "receiver", "runs", "parameters", "flops", "ms_per_burst", "bursts", "packets"),
    *(f"{rate}{end}" for rate in RATES for end in ("", "_low", "_high", "_spread", "_errors", "_trials")),
    *(f"nmse_db{end}" for end in ("", "_low", "_high", "_spread", "_median")),
    *(f"information{end}" for end in ("", "_low", "_high", "_spread")),
    *("sure_packets", "sure_wrong", "right_packets", "right_likely", "saturated_bursts"),
    *("transmitter", "uncounted", "reason"),
)


def task_run(trial: Trial, groups: Groups, out: Path, ranks: Ranks, overwrite: bool) -> SweepRun:
    """A task as a sweep of one point. The bursts that every run decodes again are those that are timed."""
    folder = SweepFolder(out / "tasks" / trial.folder_name, overwrite)
    return SweepRun(trial.sweep(), groups, folder, ranks, trial.timed_bursts, keeps_notes=True, failures={})


@dataclass
class Comparison:
    """The results so far: the table's rows, the paired differences, and the points of each curve."""

    rows: list[Row] = field(default_factory=list)
    pairs: list[Row] = field(default_factory=list)
    roc: list[Row] = field(default_factory=list)
    reliability: list[Row] = field(default_factory=list)

    def add(self, trial: Trial, run: SweepRun, bar: tqdm, compiled: bool, redo: Collection[str]) -> None:
        """Finish what the folder lacks of one task. Costs are never stored, so they are always those of this run."""
        costs, (value,) = count_costs(run, min(trial.timed_bursts, COUNTED_BURSTS)), run.sweep.values
        run.finish(bar, compiled, redo)
        counted, rows = run.counted(value), {row["receiver"]: row for row in run.rows()}
        for label, keys in run.groups.items():
            names = {"task": trial.name, "receiver": label}
            row = names | {"runs": len(keys), "reason": run.reason(label) or None}
            if runs := counted.get(label):
                seconds = [run.seconds[key, value, index] for key in keys for index in range(trial.timed_bursts)]
                row |= rows[label] | confidence_counts(runs) | _cost_columns([costs[key] for key in keys], seconds)
                self.roc += [names | point for point in roc_points(runs)]
                self.reliability += [names | point for point in reliability_points(runs)]
            self.rows.append({key: row.get(key) if row.get(key) == row.get(key) else None for key in COLUMNS})  # NaN
            if run.ranks.rank == 0:
                _report(self.rows[-1], {key: costs[key] for key in keys if runs}, runs or [])
        self.pairs += [{"task": trial.name} | row for row in pair_rows(counted, trial.scenario, {})]


def _cost_columns(costs: list[Cost], seconds: list[float]) -> Row:
    return {
        "parameters": round(statistics.fmean(cost.parameters for cost in costs)),
        "flops": round(statistics.fmean(cost.flops for cost in costs)) or None,  # none were seen outside torch
        "ms_per_burst": 1e3 * statistics.fmean(seconds),
        "uncounted": max(cost.uncounted for cost in costs) or None,
    }


def _report(row: Row, costs: Mapping[str, Cost], runs: Runs) -> None:
    """A spread means something only between different trainings of one model."""
    label, seen = row["receiver"], dict[str, str]()
    if row["uncounted"]:
        warn(f"{label}: flops leaves out {row['uncounted']}, for which there is no formula")
    if (row["reason"] or "").startswith(FAILED):
        warn(f"{label} on {row['task']} {row['reason']}. `unfold sweep` shows the traceback")
    if len(sizes := sorted({cost.parameters for cost in costs.values()})) > 1:
        warn(f"{label}: its runs are not of one model, since they have from {sizes[0]} to {sizes[-1]} parameters")
    for key, records in zip(costs, runs, strict=True):
        if (twin := seen.setdefault(repr([record._replace(seconds=0) for record in records]), key)) != key:
            warn(f"{label}: {twin} and {key} give identical outputs, so the spread is too small. Use other seeds")
