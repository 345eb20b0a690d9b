"""Run receivers on the same bursts along one axis, resumably, on one process or many."""

import math
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from unfold.errors import warn
from unfold.evaluation.entries import Groups, groups_of
from unfold.evaluation.job import Job
from unfold.evaluation.scores import bit_entropy, score, soft_notes
from unfold.evaluation.stored_set import StoredSet
from unfold.evaluation.summary import Record, Row, pair_rows, records_of, summarise_runs
from unfold.evaluation.sweep_folder import SweepFolder, write_csv
from unfold.evaluation.sweep_settings import Sweep, keys_of, sweep_of
from unfold.evaluation.under_test import ReceiverUnderTest, blaming, build_under_test, checked, inputs_for
from unfold.io.checkpoint import Transmitter, same_random_numbers
from unfold.io.progress import progress
from unfold.link.bursts import Truth

SAVE_EVERY_S = 20.0


def run_sweep(job: Job, receivers: Any, settings: Mapping[str, Any], link: Any, task: str | None) -> list[Row]:
    """The body of `unfold.sweep`."""
    groups = groups_of(receivers, job.allow_import)
    sweep = sweep_of(settings, keys_of(link), groups, task)
    job.begin(groups, "settings.json")
    run = SweepRun(sweep, groups, job, job.folder)
    total = sum(sweep.expected_bursts(value, groups) for value in sweep.values)
    with progress(total, "bursts", disable=job.rank > 0) as bar:
        rows = run.finish(bar)
    if job.reports:
        from unfold.evaluation.plots.sweep import plot_sweep  # slow to import

        pictures = plot_sweep(rows, sweep.axis, sweep.at(sweep.values[0]), job.folder)
        job.log(sweep.settings() | {"receivers": list(groups)}, rows, pictures)
    return rows


@dataclass
class SweepRun:
    """One sweep in one folder.

    All receivers are built at once, so bad input is refused early, and a later edit of their files changes none.

    Attributes:
        replayed: How many of the first bursts are decoded in every run, even if the folder has their records.
        task: Its name in a comparison. Each record then keeps the confidences and the activity logits.
        failures: If it is given, a receiver that raises an error stops alone, and its reason is put there.
        seconds: The time that this run took for each run's key, value and burst.
    """

    sweep: Sweep
    groups: Groups
    job: Job
    path: Path
    replayed: int = 2
    task: str = ""
    failures: dict[str, str] | None = None
    seconds: dict[tuple[str, float, int], float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.folder = SweepFolder(self.path, self.job.overwrite)
        self.points = {value: self._build(value) for value in self.sweep.values}
        self._sources: dict[tuple[float, str | None], Any] = {}

    def finish(self, bar: tqdm) -> list[Row]:
        """Run the bursts that the folder lacks or that are to be done again, and give the rows. `bar` counts them."""
        sweep, job = self.sweep, self.job
        self.records = job.on_first(lambda: self.folder.open(sweep.settings()))
        self._set_aside({key for label in job.redo for key in self.groups.get(label, ())}, "redo asks for it")
        for value, receivers in self.points.items() if job.compile else ():
            for tested in receivers.values():
                if hasattr(tested.receiver, "compile_kernels"):
                    tested.receiver.compile_kernels()
            self._decode(value, 0, list(receivers))  # some kernels are built by the first call, which is not timed
        self._share_failures()
        self._set_aside(self._stale(), "a stored burst now gives another result")
        saved = time.monotonic()
        for value in sweep.values:
            start, expected = bar.n, sweep.expected_bursts(value, self.groups)
            for done in self._run_point(value):
                bar.update(start + min(done, expected) - bar.n)
                if time.monotonic() > saved + SAVE_EVERY_S and job.rank == 0:
                    self._write_results()
                    saved = time.monotonic()
            bar.update(start + expected - bar.n)
        job.on_first(self._write_results)
        for row in (rows := self.rows()):
            if row["saturated_bursts"] and job.rank == 0:
                place = self.task or f"{sweep.axis} {row[sweep.axis]:g}"
                full = f"{row['saturated_bursts']:g} of {row['bursts']} bursts filled the slots or overloaded the band"
                warn(f"{row['receiver']}, {place}: {full}, so devices may be missing")
        return rows

    def counted(self, value: float) -> dict[str, list[list[Record]]]:
        """The records of each label's runs up to where the point stops, for the labels that have any."""
        runs = {label: self._runs(label, value) for label in self.groups if not self.reason(label)}
        counts = {label: self.sweep.stop(label, runs[label], value)[0] for label in runs}
        return {label: [records[:count] for records in runs[label]] for label, count in counts.items() if count}

    def rows(self) -> list[Row]:
        """A row for each label and point."""
        sweep, counted = self.sweep, {value: self.counted(value) for value in self.sweep.values}
        return [
            {"receiver": label, sweep.axis: value, "transmitter": self._transmitter(label, value)}
            | summarise_runs(runs, sweep.at(value))
            | {"stopped_by": sweep.stop(label, runs, value)[1] or "unfinished"}
            for label in self.groups
            for value in sweep.values
            if (runs := counted[value].get(label))
        ]

    def reason(self, label: str) -> str:
        """Why a label has no results; empty if nothing failed."""
        return next((reason for key in self.groups[label] if (reason := (self.failures or {}).get(key))), "")

    def draw(self, value: float, index: int, key: str, drawn: dict[Any, Any]) -> tuple[Tensor, Tensor, Truth]:
        """A receiver's signal and codes for one burst, and the truth. `drawn` shares the burst between receivers."""
        tested = self.points[value][key]
        sender = key if any(part is not None for part in tested.transmitter) else None
        if (value, sender) not in self._sources:  # only one point's capture stays in memory
            self._sources = {place: source for place, source in self._sources.items() if place[0] == value}
            self._sources[value, sender] = self.sweep.source(value, *tested.transmitter)
        source, is_sampled = self._sources[value, sender], tested.reads == "samples"
        if (sender, is_sampled) not in drawn:
            drawn[sender, is_sampled] = (source.sampled if is_sampled else source.burst)(index)
        signal, codes = inputs_for(tested, source, [index], bursts := drawn[sender, is_sampled])
        return signal.to(self.job.device), codes.to(self.job.device), bursts.truth

    def _build(self, value: float) -> dict[str, ReceiverUnderTest]:
        receivers, source, scenario = {}, self.sweep.source(value), self.sweep.at(value)
        scenario.warn_if_ambiguous()
        for key, entry in {key: entry for runs in self.groups.values() for key, entry in runs.items()}.items():
            with blaming(key, self.failures):
                tested = build_under_test(key, scenario, *entry, may_send=not isinstance(source, StoredSet))
                if isinstance(source, StoredSet):
                    source.require_serves(tested.reads, tested.is_told)
                if isinstance(module := tested.receiver, nn.Module):
                    module.to(self.job.device)
                receivers[key] = tested
        return receivers

    def _stale(self) -> set[str]:
        """The runs that do not give their records again, in the first bursts and in the one with the most errors."""
        stale = set[str]()
        for value, receivers in self.points.items():
            work: dict[int, list[str]] = {}
            for key in receivers:
                if (stored := self.records[key, value]) and key not in stale and key not in (self.failures or ()):
                    worst = max(range(len(stored)), key=[one.symbol_errors for one in stored].__getitem__)
                    for index in {*range(min(self.replayed, len(stored))), worst}:
                        work.setdefault(index, []).append(key)
            for index, key, record in self._shared(value, dict(sorted(work.items()))):
                stale |= set() if record.replays(self.records[key, value][index]) else {key}
        return stale

    def _set_aside(self, keys: Collection[str], reason: str) -> None:
        if keys:
            self.job.on_first(partial(self.folder.set_aside, self.records, keys, reason))
            self.records = self.job.on_first(lambda: self.records)

    def _run_point(self, value: float) -> Iterator[int]:
        """Add records until every label has stopped: in order, however many ranks run. Yields the bursts done."""
        while limits := self._unfinished(value):
            have = {key: len(self.records[key, value]) for key in limits}
            indices = range(first := min(have.values()), first + self.job.ranks)
            work = {index: [key for key in limits if have[key] <= index < limits[key]] for index in indices}
            new = [one for one in self._shared(value, work) if one[1] not in (self.failures or ())]
            self.job.on_first(partial(self._log, value, new))
            for _, key, record in new:
                self.records[key, value].append(record)
            yield indices.stop

    def _log(self, value: float, new: Sequence[tuple[int, str, Record]]) -> None:
        for index, key, record in new:
            self.folder.append(key, value, index, record)

    def _unfinished(self, value: float) -> dict[str, float]:
        """The runs that need more bursts, with the most that each may need."""
        limits: dict[str, float] = {}
        for label, runs in self.groups.items():
            if not self.reason(label) and not self.sweep.stop(label, self._runs(label, value), value)[1]:
                limits |= {key: max(self.sweep.limit(label, value), limits.get(key, 0)) for key in runs}
        return limits

    def _shared(self, value: float, work: Mapping[int, Sequence[str]]) -> list[tuple[int, str, Record]]:
        """Divide these bursts between the ranks. Every rank gets all the records, in the order of the bursts."""
        own = list(work)[self.job.rank :: self.job.ranks]
        ours = [(index, *pair) for index in own for pair in self._decode(value, index, work[index]).items()]
        found = sorted((one for theirs in self.job.gather(ours) for one in theirs), key=lambda one: one[0])
        self.seconds |= {(key, value, index): record.seconds for index, key, record in found}
        self._share_failures()
        return found

    def _share_failures(self) -> None:
        if self.failures is not None:
            self.failures |= {key: why for theirs in self.job.gather(self.failures) for key, why in theirs.items()}

    @torch.no_grad()
    def _decode(self, value: float, index: int, keys: Sequence[str]) -> dict[str, Record]:
        records, drawn, halfway, pilots = {}, dict[Any, Any](), dict[str, Any](), self.sweep.at(value).pilots
        for key in keys:
            with blaming(key, self.failures), same_random_numbers(index):
                tested, (signal, codes, truth) = self.points[value][key], self.draw(value, index, key, drawn)
                start = time.perf_counter()
                if stages := tested.stages:
                    if stages.key not in halfway:
                        halfway[stages.key] = stages.first(signal, codes), time.perf_counter() - start
                    first, seconds = halfway[stages.key]
                    start = time.perf_counter() - seconds  # every receiver that shares a step is charged for it
                result = stages.second(first) if stages else tested.receiver(signal, codes)
                torch.as_tensor(result[0] if isinstance(result, Sequence) and result else 0).cpu()  # wait for a GPU
                seconds, detection = time.perf_counter() - start, checked(result, truth)
                (record,) = records_of(score(detection, truth, pilots), seconds)
                has_channel = tested.estimates_channel and truth.response.shape[1]
                records[key] = record._replace(
                    nmse=record.nmse if has_channel else math.nan,
                    notes=soft_notes(detection, truth, pilots) if self.task and not tested.is_told else None,
                    saturated=int(detection.saturated is not None and detection.saturated.any()),
                    bit_entropy=bit_entropy(detection, truth, pilots),
                )
        return records

    def _runs(self, label: str, value: float) -> list[list[Record]]:
        return [self.records[key, value] for key in self.groups[label]]

    def _transmitter(self, label: str, value: float) -> str | None:
        own = [self.points[value][key].transmitter for key in self.groups[label]]
        parts = [part for part in Transmitter._fields if any(getattr(one, part) is not None for one in own)]
        return f"own {' and '.join(parts)}" if parts else None

    def _write_results(self) -> None:
        sweep = self.sweep
        pairs = [pair_rows(self.counted(value), sweep.at(value), {sweep.axis: value}) for value in sweep.values]
        write_csv(self.folder.path / "results.csv", self.rows())
        write_csv(self.folder.path / "pairs.csv", [row for rows in pairs for row in rows])
