"""Run every receiver on every task, as one sweep for each task."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from unfold.errors import InputError, warn
from unfold.evaluation.comparison.cost import Cost, measure_costs
from unfold.evaluation.comparison.folder import TaskFolder
from unfold.evaluation.comparison.rows import Row, empty_row, group_row, pair_rows
from unfold.evaluation.comparison.settings import Trial
from unfold.evaluation.comparison.soft_outputs import reliability_points, roc_points, soft_notes
from unfold.evaluation.lineup import Lineup
from unfold.evaluation.summary import Record
from unfold.evaluation.sweep import Ranks, SweepRun
from unfold.evaluation.under_test import FAILED, noting_failure
from unfold.io.files import require_writable
from unfold.io.user_code import package_digest

Groups = Mapping[str, Mapping[str, Any]]  # the runs of each label, by their keys in the folders


@dataclass
class Comparison:
    """The results: the table's rows, the paired differences, and the points of each curve."""

    trials: list[Trial]
    rows: list[Row] = field(default_factory=list)
    pairs: list[Row] = field(default_factory=list)
    roc: list[Row] = field(default_factory=list)
    reliability: list[Row] = field(default_factory=list)

    def add(self, trial: Trial, groups: Groups, records: Mapping[str, list[Record]], costs: Mapping[str, Cost]) -> None:
        """The results of one task."""
        done = {}
        for label, keys in groups.items():
            if reason := _reason(keys, costs):
                self.rows.append(empty_row(trial, label, len(keys), reason))
                continue
            done[label], names = [records[key] for key in keys], {"task": trial.name, "receiver": label}
            self.rows.append(group_row(trial, label, done[label], [costs[key] for key in keys]))
            self.roc += [names | point for point in roc_points(done[label])]
            self.reliability += [names | point for point in reliability_points(done[label])]
        self.pairs += pair_rows(trial, done)


def run_comparison(
    groups: Groups,
    trials: list[Trial],
    out: Path,
    ranks: Ranks,
    *,
    allow_import: bool = False,
    compiled: bool = False,
    roc: bool = True,
    redo: Collection[str] | str = (),
) -> Comparison:
    """Finish what the folder `out` lacks. The labels in `redo` are run again."""
    lineup = Lineup({key: run for runs in groups.values() for key, run in runs.items()}, allow_import, compiled)
    for key in lineup.given:  # refuse a bad name before anything is written
        lineup.classes(key)
    redo = [redo] if isinstance(redo, str) else redo
    if unknown := [label for label in redo if label not in groups]:
        raise InputError(f"redo names {', '.join(unknown)}, but the labels are {', '.join(groups)}")
    ranks.on_first(partial(_require_free, out))
    again, result = [key for label in redo for key in groups[label]], Comparison(trials)
    for trial in trials:
        folder = TaskFolder(out / "tasks" / trial.folder_name)
        costs = ranks.on_first(partial(_costs, trial, folder, lineup, ranks, bool(again)))
        records: dict[str, list[Record]] = {}
        if keys := list(dict.fromkeys(key for runs in groups.values() if not _reason(runs, costs) for key in runs)):
            sweep, observer, failures = trial.sweep(keys), partial(soft_notes, roc=roc), dict[str, str]()
            found = SweepRun(sweep, folder, ranks, lineup, observer, trial.name, failures).finish(again)
            costs |= {key: Cost(reason=reason) for key, reason in failures.items()}
            records = {key: found[key, sweep.values[0]][: trial.bursts] for key in keys}
        result.add(trial, groups, records, costs)
        for label, runs in groups.items():
            if ranks.rank == 0 and not _reason(runs, costs):
                _check_group(label, {key: records[key] for key in runs}, costs, roc)
    if ranks.rank == 0:
        _report(result.rows)
    return result


def _reason(runs: Iterable[str], costs: Mapping[str, Cost]) -> str:
    return next((costs[key].reason for key in runs if costs[key].reason), "")


def _require_free(out: Path) -> None:
    require_writable(out / "table.csv")
    if (out / "settings.json").exists():
        raise InputError(f"{out}: holds a sweep; choose another --out")


def _costs(trial: Trial, folder: TaskFolder, lineup: Lineup, ranks: Ranks, again: bool) -> dict[str, Cost]:
    """Of every run. One that cannot do the task has a reason instead."""
    built, reasons = {}, dict[str, str]()
    for key in lineup.given:
        with noting_failure(key, reasons):
            built[key] = lineup.build(key, trial.scenario)
    conditions = {"receivers": list(built), "bursts": trial.cost_bursts, "package": package_digest()}
    conditions |= lineup.fingerprints(built) | {"device": str(ranks.device), "compiled": lineup.compiled}
    costs = folder.costs(
        conditions,
        lambda: measure_costs(built, trial.source(), trial.cost_bursts, ranks.device, lineup.compiled),
        again or any(lineup.name_of(key) is None for key in built),
    )
    return costs | {key: Cost(reason=reason) for key, reason in reasons.items()}


def _check_group(label: str, runs: Mapping[str, list[Record]], costs: Mapping[str, Cost], roc: bool) -> None:
    """A spread means something only between different trainings of one model."""
    if len(sizes := sorted({costs[key].parameters for key in runs})) > 1:
        warn(f"{label}: its runs are not of one model, since they have from {sizes[0]} to {sizes[-1]} parameters")
    seen: dict[str, str] = {}
    for key, records in runs.items():
        outputs = repr([(record.nmse, record.symbol_errors, record.notes) for record in records])
        is_soft = any(0 < record.nmse != 1 or any((record.notes or {}).values()) for record in records)
        if is_soft and (twin := seen.setdefault(outputs, key)) != key:
            warn(f"{label}: {twin} and {key} give identical outputs, so the spread is too small. Use other seeds")
        if roc and any("sent" not in (record.notes or {}) for record in records):
            warn(f"{label}: the ROC leaves out the bursts that were run with roc=false. To run them again, use redo")


def _report(rows: list[Row]) -> None:
    for row in rows:
        if row["uncounted"]:
            warn(f"{row['receiver']}: flops leaves out {row['uncounted']}, for which there is no formula")
        if (row["reason"] or "").startswith(FAILED):
            warn(f"{row['receiver']} on {row['task']} {row['reason']}. `unfold sweep` shows the traceback")
