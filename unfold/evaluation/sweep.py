"""Run receivers on the same bursts along one axis, resumably, on one process or many."""

import hashlib
import math
import sys
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor
from tqdm import tqdm

from unfold.errors import InputError, warn
from unfold.evaluation import version1
from unfold.evaluation.lineup import Lineup, code_mark
from unfold.evaluation.scores import score
from unfold.evaluation.stored_set import StoredSet
from unfold.evaluation.summary import Record, records_of
from unfold.evaluation.sweep_folder import Records, SweepFolder
from unfold.evaluation.sweep_settings import Sweep
from unfold.evaluation.under_test import DENSE, ReceiverUnderTest, checked, inputs_for, noting_failure
from unfold.link.bursts import Simulator, Truth
from unfold.plugins import names_a_class

SAVE_EVERY_S = 20.0
Source = Simulator | StoredSet
Result = TypeVar("Result")
Observer = Callable[[ReceiverUnderTest, tuple[Tensor, Tensor], Any, Truth], dict[str, Any] | None]


class Ranks:
    """The processes that share a sweep. Only rank 0 touches the folder, so machines need no shared disk."""

    def __init__(self, device: torch.device | str = "cpu") -> None:
        self.device, self.distributed = device, torch.distributed.is_available() and torch.distributed.is_initialized()
        self.rank = torch.distributed.get_rank() if self.distributed else 0
        self.count = torch.distributed.get_world_size() if self.distributed else 1

    def gather(self, value: Any) -> list[Any]:
        values = [value] * self.count
        if self.distributed:
            torch.distributed.all_gather_object(values, value)
        return values

    def on_first(self, work: Callable[[], Result]) -> Result:
        """Rank 0 does the work. Every rank gets its result or its refusal, or the others would wait for ever."""
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = work()
            except InputError as error:
                outcome = error
        if isinstance(outcome := self.gather(outcome)[0], InputError):
            raise outcome
        return outcome


@dataclass
class SweepRun:
    """One sweep in one folder.

    An `observer` gets a receiver, its inputs and its result, and the burst's truth. What it returns is kept in that
    burst's record, as `notes`. If `failures` is given, a receiver that raises an error stops alone, and its reason is
    put there.
    """

    sweep: Sweep
    folder: SweepFolder
    ranks: Ranks
    lineup: Lineup
    observer: Observer | None = None
    title: str = ""
    failures: dict[str, str] | None = None

    def finish(self, again: Collection[str] = ()) -> Records:
        """Run the bursts that the folder lacks, and all those of the receivers in `again`."""
        sweep, records = self.sweep, self._open(again)
        self._saved, expected = time.monotonic(), [sweep.expected_bursts(value) for value in sweep.values]
        with tqdm(total=sum(expected), unit="burst", disable=self.ranks.rank > 0 or None) as bar:
            for position, value in enumerate(sweep.values):
                bar.set_description(title := self.title or f"{sweep.axis}={value:g}")
                if bar.disable and self.ranks.rank == 0:  # a log file gets a line in place of the bar
                    stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr  # which a notebook shows in red
                    print(f"{title}: about {expected[position]:,} bursts", file=stream)
                before = sum(expected[:position])
                for done in self._run_point(value, records):
                    bar.update(max(before + min(done, expected[position]) - bar.n, 0))
                bar.update(before + expected[position] - bar.n)
                self.ranks.on_first(partial(self._write_results, records))
        return records

    def _open(self, again: Collection[str]) -> Records:
        sweep, folder, lineup = self.sweep, self.folder, self.lineup
        self._points = {value: self._build(value) for value in sweep.values}
        receivers = self._points[sweep.values[0]][1]

        def opened() -> tuple[Records, int]:
            marks, channel = lineup.fingerprints(receivers), sweep.scenario.channel
            marks["code"] |= {channel: code_mark(channel)} if channel and names_a_class(channel) else {}
            files = {"files": [_digest(path) for path in sweep.files()] or None}
            unnamed = [label for label in receivers if lineup.name_of(label) is None]
            return folder.open(sweep.settings() | marks | files, [*again, *unnamed]), folder.version

        records, folder.version = self.ranks.on_first(opened)
        if folder.version == 1:
            warn(f"{folder.path}: {version1.resuming_notice(any(name in DENSE for name in sweep.receivers))}")
            self._points = {value: self._build(value) for value in sweep.values}
        return records

    def _build(self, value: float) -> tuple[Source | None, dict[str, ReceiverUnderTest]]:
        """All points are built at the start, so bad input is refused early, and a later edit changes none."""
        receivers, source = {}, self.sweep.source(value)
        for name in self.sweep.receivers:
            try:
                receivers[name] = tested = self.lineup.build(name, self.sweep.at(value), self.folder.version == 1)
                if isinstance(source, StoredSet):
                    source.require_serves(tested.receiver.reads, tested.reveal is not None)
            except InputError as error:
                if str(error).startswith(name.partition(":")[0]):
                    raise
                raise InputError(f"{name}: {error}") from error
        return None if isinstance(source, StoredSet) else source, receivers  # only one capture stays in memory

    def _run_point(self, value: float, records: Records) -> Iterator[int]:
        """Add to `records` until every receiver has stopped: in order, however many ranks run. Yields the progress."""
        sweep, ranks, (source, built) = self.sweep, self.ranks, self._points.pop(value)
        source, failures = source or sweep.source(value), {} if self.failures is None else self.failures

        def running(name: str) -> bool:
            return name not in failures and not sweep.stopped_by(name, records[name, value], value)

        receivers = {name: tested for name, tested in built.items() if running(name)}
        for tested in receivers.values():
            tested.receiver.to(ranks.device)
            if self.lineup.compiled:
                tested.receiver.compile_kernels()
        while done := {name: len(records[name, value]) for name in receivers if running(name)}:
            first, new = min(done.values()), []
            own = first + ranks.rank
            due = {name: receivers[name] for name, count in done.items() if count <= own < sweep.limit(name, value)}
            ours = self._run_burst(due, own, source) if due else ({}, {})
            for index, (results, reasons) in enumerate(ranks.gather(ours), start=first):
                failures |= {name: reasons[name] for name in filter(running, reasons)}
                for name in filter(running, results):
                    records[name, value].append(self.folder.as_stored(results[name]))
                    new.append((name, value, index, records[name, value][-1]))
            ranks.on_first(partial(self._save, new, records))
            yield first + ranks.count

    @torch.no_grad()
    def _run_burst(
        self, receivers: Mapping[str, ReceiverUnderTest], index: int, source: Source
    ) -> tuple[dict[str, Record], dict[str, str]]:
        """The records, and the reasons of those that failed."""
        bursts, results, reasons = source.burst(index), {}, dict[str, str]()
        sampled = any(tested.receiver.reads == "samples" for tested in receivers.values())
        samples = source.sampled(index).samples if sampled else None
        shared: dict[str, tuple[Any, float]] = {}

        def inputs(tested: ReceiverUnderTest) -> tuple[Tensor, Tensor]:
            signal, codes = inputs_for(tested, source, [index], bursts, samples)
            return signal.to(self.ranks.device), codes.to(self.ranks.device)

        for name, tested in receivers.items():
            with nullcontext() if self.failures is None else noting_failure(name, reasons):
                (signal, codes), start = inputs(tested), time.perf_counter()
                if stages := tested.stages:
                    if stages.key not in shared:
                        shared[stages.key] = stages.first(signal, codes), time.perf_counter() - start
                    halfway, seconds = shared[stages.key]
                    start = time.perf_counter() - seconds  # every receiver that shares a stage is charged for it
                    detection = stages.second(halfway)
                else:
                    detection = tested.receiver(signal, codes)
                plain = checked(name, detection, bursts)
                (record,) = records_of(score(plain, bursts.truth), time.perf_counter() - start)
                if not (tested.receiver.estimates_channel and bursts.truth.response.shape[1]):
                    record = record._replace(nmse=math.nan)
                if self.observer:  # new inputs, since a user's receiver may have worked in place
                    record = record._replace(notes=self.observer(tested, inputs(tested), detection, bursts.truth))
                results[name] = record
        return results, reasons

    def _save(self, new: list[tuple[str, float, int, Record]], records: Records) -> None:
        for entry in new:
            self.folder.append(*entry)
        if time.monotonic() > self._saved + SAVE_EVERY_S:
            self._write_results(records)

    def _write_results(self, records: Records) -> None:
        if rows := self.sweep.rows(records):
            self.folder.write_results(rows, self.sweep.pairs(records))
        self._saved = time.monotonic()


def run_sweep(
    sweep: Sweep, out: Path, ranks: Ranks | None = None, compiled: bool = False, allow_import: bool = False
) -> list[dict[str, Any]]:
    """Finish the sweep in the folder `out`, and return its rows."""
    return sweep.rows(SweepRun(sweep, SweepFolder(out), ranks or Ranks(), Lineup({}, allow_import, compiled)).finish())


def _digest(path: Path) -> str:
    """So that a sweep does not resume on other bursts."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
