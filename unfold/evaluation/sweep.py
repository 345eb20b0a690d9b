"""Run receivers on the same bursts along one axis, resumably, on one process or many."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import combinations
from pathlib import Path
from typing import Any, get_args

import torch
from tqdm import tqdm

from unfold.compat import version1
from unfold.errors import InputError, require_count, warn
from unfold.evaluation.scores import score
from unfold.evaluation.summary import Record, compare_records, records_of, summarise_records
from unfold.evaluation.sweep_folder import Records, SweepFolder
from unfold.evaluation.under_test import DENSE, ReceiverUnderTest, build_under_test, checked, fingerprint, inputs_for
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario

SAVE_EVERY_S = 20.0
AXES = {key.name: kind for key in fields(Scenario) for kind in (int, float) if kind in (key.type, *get_args(key.type))}


@dataclass(frozen=True)
class Sweep:
    """All that decides a sweep's results.

    Args:
        receivers: Built-in names, shipped models, checkpoints, or your own classes as FILE.py:Class.
        values: The points on the axis.
        axis: The key of the scenario that changes: any that is a number.
        scenario: The link.
        seed: Chooses the codebook and the bursts, all from the test split.
        max_bursts: The most bursts at a point.
        max_bursts_for: A lower limit for slow receivers, by name.
        target_errors: A point stops early once it has this many symbol errors.
        min_bursts: It does not stop early before this many bursts, since one bad burst can hold all the errors.
        packets: Run each point until it has at least this many packets, whatever max_bursts and target_errors say.
        more_at: The points that matter most. There, more_bursts replaces every limit of max_bursts_for.
        more_bursts: The limit for slow receivers at those points.
    """

    receivers: list[str]
    values: list[float]
    axis: str = "snr_db"
    scenario: Scenario = field(default_factory=Scenario)
    seed: int = 0
    max_bursts: int = 500
    max_bursts_for: dict[str, int] = field(default_factory=dict)
    target_errors: int = 500
    min_bursts: int = 50
    packets: int | None = None
    more_at: list[float] | None = None
    more_bursts: int | None = None

    def __post_init__(self) -> None:
        for name in ("receivers", "values"):
            if not getattr(self, name) or len(set(getattr(self, name))) < len(getattr(self, name)):
                raise InputError(f"{name} must list at least one entry, and none twice; found {getattr(self, name)}")
        require_count("seed", self.seed, 0)
        for name in ("max_bursts", "target_errors", "min_bursts"):
            require_count(name, getattr(self, name))
        for name, limit in self.max_bursts_for.items():
            require_count(f"max_bursts_for.{name}", limit)
        self._check_axis()
        self._check_more()
        if self.packets is not None:
            require_count("packets", self.packets)
            if not all(self.at(value).activity for value in self.values):
                raise InputError("packets cannot be reached where scenario.activity is 0: use max_bursts")

    def _check_more(self) -> None:
        if self.more_at or self.more_bursts is not None:
            if not self.more_at or self.more_bursts is None or not self.max_bursts_for:
                raise InputError("more_at and more_bursts need each other, and max_bursts_for to name the receivers")
            require_count("more_bursts", self.more_bursts)
            if not set(self.more_at) <= set(self.values):
                raise InputError(f"more_at must be among the values {self.values}, found {self.more_at}")

    def _check_axis(self) -> None:
        if self.axis not in AXES:
            raise InputError(f"axis must be one of {', '.join(AXES)}, found {self.axis!r}")
        first, *_ = (self.at(value) for value in self.values)
        idle = {"snr_db": "scenario.ebn0_db replaces it"} if first.ebn0_db is not None else {}
        if first.spot:
            idle |= dict.fromkeys(("max_doppler_hz", "max_delay_samples"), "in a spot, the orbit decides")
        else:
            idle |= dict.fromkeys(("spot_radius_km", "altitude_km"), "it needs scenario.elevation_deg")
        if self.axis in idle:
            raise InputError(f"the axis {self.axis} would change nothing: {idle[self.axis]}. Choose another --axis")

    def at(self, value: float) -> Scenario:
        change: dict[str, Any] = {self.axis: int(value) if AXES[self.axis] is int and value % 1 == 0 else value}
        return replace(self.scenario, **change)

    def limit(self, receiver: str, value: float | None = None) -> float:
        own = self.max_bursts_for.get(receiver, math.inf)
        if receiver in self.max_bursts_for and self.more_bursts and value in (self.more_at or ()):
            own = self.more_bursts
        return min(math.inf if self.packets else self.max_bursts, own)

    def expected_bursts(self, value: float) -> int:
        """For the progress bar."""
        scenario = self.at(value)
        enough = self.packets / (scenario.devices * scenario.activity) if self.packets else math.inf
        return math.ceil(min(enough, max(self.limit(name, value) for name in self.receivers)))

    def stopped_by(self, receiver: str, records: list[Record], value: float | None = None) -> str:
        """Why a point is finished; empty if it is not."""
        if self.packets:
            if sum(record.active_devices for record in records) >= self.packets:
                return "packets"
        elif len(records) >= self.min_bursts and sum(record.symbol_errors for record in records) >= self.target_errors:
            return "target_errors"
        return "max_bursts" if len(records) >= self.limit(receiver, value) else ""

    def rows(self, records: Records) -> list[dict[str, Any]]:
        return [
            {"receiver": name, self.axis: value}
            | summarise_records(records[name, value], self.at(value))
            | {"stopped_by": self.stopped_by(name, records[name, value], value) or "unfinished"}
            for name in self.receivers
            for value in self.values
            if records[name, value]
        ]

    def pairs(self, records: Records) -> list[dict[str, Any]]:
        """Each receiver against each one that is listed after it."""
        return [
            {"receiver": name, "versus": other, self.axis: value} | row
            for name, other in combinations(self.receivers, 2)
            for value in self.values
            if records[name, value] and records[other, value]
            for row in compare_records(records[name, value], records[other, value], self.at(value))
        ]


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
    sweep: Sweep, out: Path, ranks: Ranks | None = None, compiled: bool = False, allow_import: bool = False
) -> list[dict[str, Any]]:
    """Finish the sweep in the folder `out`, and return its rows."""
    ranks, folder = ranks or Ranks(), SweepFolder(out)
    for value in sweep.values:
        _under_test(sweep, value, allow_import)  # refuse a bad one before anything is written
    records = _open(sweep, folder, ranks)
    saved, expected = time.monotonic(), [sweep.expected_bursts(value) for value in sweep.values]
    with tqdm(total=sum(expected), unit="burst", disable=ranks.rank > 0) as bar:
        for position, value in enumerate(sweep.values):
            bar.set_description(f"{sweep.axis}={value:g}")
            receivers, before = _under_test(sweep, value, allow_import, folder.version == 1), sum(expected[:position])
            for name, index, record in _run_point(sweep, value, receivers, records, ranks, compiled):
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
    sweep: Sweep, value: float, allow_import: bool, first_release: bool = False
) -> dict[str, ReceiverUnderTest]:
    tested = {}
    for name in sweep.receivers:
        try:
            tested[name] = build_under_test(name, sweep.at(value), allow_import, first_release)
        except InputError as error:
            if str(error).startswith(name.partition(":")[0]):
                raise
            raise InputError(f"{name}: {error}") from error
    return tested


def _open(sweep: Sweep, folder: SweepFolder, ranks: Ranks) -> Records:
    opened: Records | InputError | None = None
    if ranks.rank == 0:
        weights = {name: digest for name in sweep.receivers if (digest := fingerprint(name))}
        try:
            opened = folder.open(asdict(sweep) | {"weights": weights})
        except InputError as error:
            opened = error  # every rank must hear of it, or the others would wait for ever
    first, folder.version = ranks.gather((opened, folder.version))[0]
    if isinstance(first, InputError):
        raise first
    if folder.version == 1:
        warn(f"{folder.path}: {version1.resuming_notice(any(name in DENSE for name in sweep.receivers))}")
    return first


def _run_point(
    sweep: Sweep, value: float, receivers: dict[str, ReceiverUnderTest], records: Records, ranks: Ranks, compiled: bool
) -> Iterator[tuple[str, int, Record]]:
    """What the caller must add to `records` until every receiver has stopped: in order, however many ranks ran."""
    simulator = Simulator(sweep.at(value), sweep.seed)
    for tested in receivers.values():
        tested.receiver.to(ranks.device)
        if compiled:
            tested.receiver.compile_kernels()
    while done := {
        name: len(records[name, value]) for name in receivers if not sweep.stopped_by(name, records[name, value], value)
    }:
        first = min(done.values())
        own = first + ranks.rank
        due = {name: receivers[name] for name, count in done.items() if count <= own < sweep.limit(name, value)}
        for index, results in enumerate(ranks.gather(_run_burst(due, simulator, own, ranks)), start=first):
            for name, record in results.items():
                if not sweep.stopped_by(name, records[name, value], value):
                    yield name, index, record


@torch.no_grad()
def _run_burst(
    receivers: dict[str, ReceiverUnderTest], simulator: Simulator, index: int, ranks: Ranks
) -> dict[str, Record]:
    bursts, results = simulator.burst(index), {}
    sampled = any(tested.receiver.reads == "samples" for tested in receivers.values())
    samples = simulator.sampled(index).samples if sampled else None
    shared: dict[str, tuple[Any, float]] = {}
    for name, tested in receivers.items():
        signal, codes = (tensor.to(ranks.device) for tensor in inputs_for(tested, simulator, [index], bursts, samples))
        start = time.perf_counter()
        if stages := tested.stages:
            if stages.key not in shared:
                shared[stages.key] = stages.first(signal, codes), time.perf_counter() - start
            halfway, seconds = shared[stages.key]
            start = time.perf_counter() - seconds  # every receiver that shares a stage is charged for it
            detection = stages.second(halfway)
        else:
            detection = tested.receiver(signal, codes)
        detection = checked(name, detection, bursts)
        seconds = time.perf_counter() - start
        (results[name],) = records_of(score(detection, bursts.truth), seconds)
    return results
