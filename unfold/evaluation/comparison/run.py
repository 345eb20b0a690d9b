"""Run every receiver on every task, as one sweep for each task."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

import torch
from tqdm import tqdm

from unfold.errors import warn
from unfold.evaluation.comparison.operations import OperationCounter, count_parameters, counting_operations
from unfold.evaluation.comparison.settings import Trial
from unfold.evaluation.comparison.soft_outputs import confidence_counts, reliability_points, roc_points
from unfold.evaluation.comparison.tables import documents
from unfold.evaluation.entries import groups_of
from unfold.evaluation.job import Job
from unfold.evaluation.summary import RATES, Record, Row, pair_rows
from unfold.evaluation.sweep import SweepRun
from unfold.evaluation.sweep_folder import write_csv, write_text
from unfold.evaluation.under_test import FAILED, blaming
from unfold.io.progress import progress

COUNTED_BURSTS = 3  # at most, since counting operations slows a receiver several times
COLUMNS = (
    *("task", "receiver", "runs", "parameters", "flops", "ms_per_burst", "bursts", "packets"),
    *(f"{rate}{end}" for rate in RATES for end in ("", "_low", "_high", "_spread", "_errors", "_trials")),
    *(f"nmse_db{end}" for end in ("", "_low", "_high", "_spread", "_median")),
    *(f"information{end}" for end in ("", "_low", "_high", "_spread")),
    *("sure_packets", "sure_wrong", "right_packets", "right_likely", "saturated_bursts"),
    *("transmitter", "uncounted", "reason"),
)


class Comparison:
    """The table's rows, the paired differences and the points of each curve, by the names of their files."""

    def __init__(self, job: Job) -> None:
        self.job, self.files = job, {name: list[Row]() for name in ("table", "pairs", "roc", "reliability")}

    def run(self, trials: list[Trial], receivers: Any, roc: bool) -> list[Row]:
        """The body of `unfold.compare`. The bursts that every run decodes again are those that are timed."""
        job, rows, shared = self.job, self.files["table"], groups_of(receivers, self.job.allow_import)
        groups = [shared | (groups_of(one.receivers, job.allow_import) if one.receivers else {}) for one in trials]
        job.begin([label for own in groups for label in own], "tasks/*/settings.json")
        runs = [  # all are built first, so that a run that is still training has the same weights in every task
            SweepRun(one.sweep(), own, job, job.folder / "tasks" / one.folder_name, one.timed_bursts, one.name, {})
            for one, own in zip(trials, groups, strict=True)
        ]
        with progress(sum(trial.bursts for trial in trials), "bursts", disable=job.rank > 0) as bar:
            for trial in trials:
                self._add(trial, runs.pop(0), bar, roc)
        if job.reports:
            from unfold.evaluation.plots.comparison import plot_comparison  # slow to import

            for stem, own_rows in self.files.items():
                write_csv(job.folder / f"{stem}.csv", own_rows)
            for name, text in documents(trials, rows).items():
                write_text(job.folder / name, text)
            pictures = plot_comparison(rows, self.files["roc"], self.files["reliability"], job.folder)
            job.log({"tasks": [trial.name for trial in trials]}, rows, pictures)
        return rows

    def _add(self, trial: Trial, run: SweepRun, bar: tqdm, roc: bool) -> None:
        """Finish what the folder lacks of one task. Costs are never stored, so they are always those of this run."""
        (value,), counted_bursts = run.sweep.values, min(trial.timed_bursts, COUNTED_BURSTS)
        counters, rows = _count_operations(run, counted_bursts), {row["receiver"]: row for row in run.finish(bar)}
        counted = run.counted(value)
        for label, keys in run.groups.items():
            names = {"task": trial.name, "receiver": label}
            row: Row = names | {"runs": len(keys), "reason": run.reason(label) or None}
            if runs := counted.get(label):
                sizes = [count_parameters(run.points[value][key].receiver, counters[key].weights) for key in keys]
                seconds = [run.seconds[key, value, index] for key in keys for index in range(trial.timed_bursts)]
                row |= rows[label] | confidence_counts(runs) | {"ms_per_burst": 1e3 * fmean(seconds)}
                row["parameters"] = round(fmean(sizes))
                if len(set(sizes)) > 1 and self.job.rank == 0:
                    warn(f"{label}: its runs are not of one model: they have {min(sizes)} to {max(sizes)} parameters")
                row["flops"] = round(fmean(counters[key].flops for key in keys) / counted_bursts) or None
                row["uncounted"] = ", ".join(sorted({name for key in keys for name in counters[key].unknown})) or None
                self.files["roc"] += [names | point for point in roc_points(runs) if roc]
                self.files["reliability"] += [names | point for point in reliability_points(runs)]
            row = {key: row.get(key) if row.get(key) == row.get(key) else None for key in COLUMNS}  # None for NaN
            self.files["table"].append(row)
            if self.job.rank == 0:
                _report(row, dict(zip(keys, runs or [], strict=False)))
        self.files["pairs"] += [{"task": trial.name} | row for row in pair_rows(counted, trial.scenario, {})]


@torch.no_grad()
def _count_operations(run: SweepRun, bursts: int) -> dict[str, OperationCounter]:
    """Over the first bursts of a sweep of one point. This also warms the receivers up for the timing."""
    ((value, receivers),) = run.points.items()
    counters = {key: OperationCounter() for key in receivers}
    for index in range(bursts):
        drawn: dict[Any, Any] = {}
        for key, tested in receivers.items():
            with blaming(key, run.failures):
                signal, codes, _ = run.draw(value, index, key, drawn)
                with counting_operations(counters[key]):
                    tested.receiver(signal, codes)
    return counters


def _report(row: Row, runs: Mapping[str, list[Record]]) -> None:
    """A spread means something only between different trainings."""
    label, seen = row["receiver"], dict[str, str]()
    if (row["reason"] or "").startswith(FAILED):
        warn(f"{label} on {row['task']} {row['reason']}. `unfold sweep` shows the traceback")
    for key, records in runs.items():
        if (twin := seen.setdefault(repr([record._replace(seconds=0) for record in records]), key)) != key:
            warn(f"{label}: {twin} and {key} give identical outputs, so the spread is too small. Use other seeds")
