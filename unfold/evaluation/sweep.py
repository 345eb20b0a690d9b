"""Run receivers on the same bursts along one axis, resumably, on one process or many."""

import hashlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from unfold.compat import version1
from unfold.errors import InputError, warn
from unfold.evaluation.scores import score
from unfold.evaluation.stored_set import StoredSet
from unfold.evaluation.summary import Record, records_of
from unfold.evaluation.sweep_folder import Records, SweepFolder
from unfold.evaluation.sweep_settings import Sweep
from unfold.evaluation.under_test import DENSE, ReceiverUnderTest, build_under_test, checked, fingerprint, inputs_for
from unfold.link.bursts import Simulator, Truth

SAVE_EVERY_S = 20.0
Source = Simulator | StoredSet
Observer = Callable[[str, Any, Source, int, Truth], dict[str, Any] | None]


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


def run_sweep(
    sweep: Sweep,
    out: Path,
    ranks: Ranks | None = None,
    compiled: bool = False,
    allow_import: bool = False,
    observer: Observer | None = None,
) -> list[dict[str, Any]]:
    """Finish the sweep in the folder `out`, and return its rows.

    An `observer` gets a receiver's name and result, and the burst's source, index and truth. What it returns is kept
    in that burst's record, as `notes`.
    """
    ranks, folder = ranks or Ranks(), SweepFolder(out)
    for value in sweep.values:  # refuse a bad receiver or file before anything is written
        _under_test(sweep, value, sweep.source(value), allow_import)
    records = _open(sweep, folder, ranks)
    saved, expected = time.monotonic(), [sweep.expected_bursts(value) for value in sweep.values]
    with tqdm(total=sum(expected), unit="burst", disable=ranks.rank > 0) as bar:
        for position, value in enumerate(sweep.values):
            bar.set_description(f"{sweep.axis}={value:g}")
            source, before = sweep.source(value), sum(expected[:position])
            receivers = _under_test(sweep, value, source, allow_import, folder.version == 1)
            for tested in receivers.values():
                tested.receiver.to(ranks.device)
                if compiled:
                    tested.receiver.compile_kernels()
            run_burst = partial(_run_burst, source=source, ranks=ranks, observer=observer)
            for name, index, record in _run_point(sweep, value, receivers, records, ranks, run_burst):
                records[name, value].append(folder.as_stored(record))
                if ranks.rank == 0:
                    folder.append(name, value, index, records[name, value][-1])
                    bar.update(max(before + min(index + 1, expected[position]) - bar.n, 0))
                    if time.monotonic() > saved + SAVE_EVERY_S:
                        folder.write_results(sweep.rows(records), sweep.pairs(records))
                        saved = time.monotonic()
            bar.update(before + expected[position] - bar.n)
            if ranks.rank == 0:
                folder.write_results(sweep.rows(records), sweep.pairs(records))
    return sweep.rows(records)


def _under_test(
    sweep: Sweep, value: float, source: Source, allow_import: bool, first_release: bool = False
) -> dict[str, ReceiverUnderTest]:
    receivers = {}
    for name in sweep.receivers:
        try:
            receivers[name] = tested = build_under_test(name, sweep.at(value), allow_import, first_release)
            if isinstance(source, StoredSet):
                source.require_serves(tested.receiver.reads, tested.reveal is not None)
        except InputError as error:
            if str(error).startswith(name.partition(":")[0]):
                raise
            raise InputError(f"{name}: {error}") from error
    return receivers


def _digest(path: Path) -> str:
    """So that a sweep does not resume on other bursts."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _open(sweep: Sweep, folder: SweepFolder, ranks: Ranks) -> Records:
    opened: Records | InputError | None = None
    if ranks.rank == 0:
        weights = {name: digest for name in sweep.receivers if (digest := fingerprint(name))}
        try:
            opened = folder.open(
                asdict(sweep) | {"weights": weights, "files": [_digest(path) for path in sweep.files()] or None}
            )
        except InputError as error:
            opened = error  # every rank must hear of it, or the others would wait for ever
    first, folder.version = ranks.gather((opened, folder.version))[0]
    if isinstance(first, InputError):
        raise first
    if folder.version == 1:
        warn(f"{folder.path}: {version1.resuming_notice(any(name in DENSE for name in sweep.receivers))}")
    return first


def _run_point(
    sweep: Sweep,
    value: float,
    receivers: dict[str, ReceiverUnderTest],
    records: Records,
    ranks: Ranks,
    run_burst: Callable[[dict[str, ReceiverUnderTest], int], dict[str, Record]],
) -> Iterator[tuple[str, int, Record]]:
    """What the caller must add to `records` until every receiver has stopped: in order, however many ranks ran."""
    while done := {
        name: len(records[name, value]) for name in receivers if not sweep.stopped_by(name, records[name, value], value)
    }:
        first = min(done.values())
        own = first + ranks.rank
        due = {name: receivers[name] for name, count in done.items() if count <= own < sweep.limit(name, value)}
        for index, results in enumerate(ranks.gather(run_burst(due, own) if due else {}), start=first):
            for name, record in results.items():
                if not sweep.stopped_by(name, records[name, value], value):
                    yield name, index, record


@torch.no_grad()
def _run_burst(
    receivers: dict[str, ReceiverUnderTest], index: int, source: Source, ranks: Ranks, observer: Observer | None
) -> dict[str, Record]:
    bursts, results = source.burst(index), {}
    sampled = any(tested.receiver.reads == "samples" for tested in receivers.values())
    samples = source.sampled(index).samples if sampled else None
    shared: dict[str, tuple[Any, float]] = {}
    for name, tested in receivers.items():
        signal, codes = (tensor.to(ranks.device) for tensor in inputs_for(tested, source, [index], bursts, samples))
        start = time.perf_counter()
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
        results[name] = record._replace(
            notes=observer(name, detection, source, index, bursts.truth) if observer else None
        )
    return results
