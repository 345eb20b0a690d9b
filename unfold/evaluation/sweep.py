"""Run receivers on the same bursts along one axis, resumably, on one process or many."""

import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import torch
from tqdm import tqdm

from unfold.errors import InputError, require_count
from unfold.evaluation.receivers import Entrant, build_entrant, checked, fingerprint, inputs_for
from unfold.evaluation.scores import score
from unfold.evaluation.summary import Record, records_of, summarise_records
from unfold.evaluation.sweep_folder import Records, SweepFolder
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario

SAVE_EVERY_S = 20.0


@dataclass(frozen=True)
class Sweep:
    """All that decides a sweep's results.

    Args:
        receivers: Built-in names, shipped models, checkpoints, or your own classes as FILE.py:Class.
        values: The points on the axis.
        axis: The field of the scenario that changes.
        scenario: The link.
        seed: Chooses the codebook and the bursts, all from the test split.
        max_bursts: The most bursts at a point.
        max_bursts_for: A lower limit for slow receivers, by name.
        target_errors: A point stops early once it has this many symbol errors.
        min_bursts: It does not stop early before this many bursts, since one bad burst can hold all the errors.
    """

    receivers: list[str]
    values: list[float]
    axis: Literal["snr_db", "frames", "activity"] = "snr_db"
    scenario: Scenario = field(default_factory=Scenario)
    seed: int = 0
    max_bursts: int = 500
    max_bursts_for: dict[str, int] = field(default_factory=dict)
    target_errors: int = 500
    min_bursts: int = 50

    def __post_init__(self) -> None:
        for name in ("receivers", "values"):
            if not getattr(self, name) or len(set(getattr(self, name))) < len(getattr(self, name)):
                raise InputError(f"{name} must list at least one entry, and none twice; found {getattr(self, name)}")
        require_count("seed", self.seed, 0)
        for name in ("max_bursts", "target_errors", "min_bursts"):
            require_count(name, getattr(self, name))
        for name, limit in self.max_bursts_for.items():
            require_count(f"max_bursts_for.{name}", limit)
        for value in self.values:
            self.at(value)

    def at(self, value: float) -> Scenario:
        change: dict[str, Any] = {self.axis: int(value) if self.axis == "frames" and value % 1 == 0 else value}
        return replace(self.scenario, **change)

    def limit(self, receiver: str) -> int:
        return min(self.max_bursts, self.max_bursts_for.get(receiver, self.max_bursts))

    def stopped_by(self, receiver: str, records: list[Record]) -> str:
        """Why a point is finished; empty if it is not."""
        if len(records) >= self.min_bursts and sum(record.symbol_errors for record in records) >= self.target_errors:
            return "target_errors"
        return "max_bursts" if len(records) >= self.limit(receiver) else ""

    def rows(self, records: Records) -> list[dict[str, Any]]:
        return [
            {"receiver": name, self.axis: value}
            | summarise_records(records[name, value], self.at(value))
            | {"stopped_by": self.stopped_by(name, records[name, value]) or "unfinished"}
            for name in self.receivers
            for value in self.values
            if records[name, value]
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


def run_sweep(sweep: Sweep, out: Path, ranks: Ranks | None = None, compiled: bool = False) -> list[dict[str, Any]]:
    """Finish the sweep in the folder `out`, and return its rows."""
    ranks, folder = ranks or Ranks(), SweepFolder(out)
    for name in sweep.receivers:
        build_entrant(name, sweep.at(sweep.values[0]))  # refuse a bad one before anything is written
    records = _open(sweep, folder, ranks)
    saved, limit = time.monotonic(), max(map(sweep.limit, sweep.receivers))
    with tqdm(total=limit * len(sweep.values), unit="burst", disable=ranks.rank > 0) as bar:
        for position, value in enumerate(sweep.values, start=1):
            bar.set_description(f"{sweep.axis}={value:g}")
            for name, index, record in _run_point(sweep, value, records, ranks, compiled):
                if ranks.rank == 0:
                    folder.append(name, value, index, record)
                    bar.update(max((position - 1) * limit + index + 1 - bar.n, 0))
                    if time.monotonic() > saved + SAVE_EVERY_S:
                        folder.write_results(sweep.rows(records))
                        saved = time.monotonic()
            bar.update(position * limit - bar.n)
            if ranks.rank == 0:
                folder.write_results(sweep.rows(records))
    return sweep.rows(records)


def _open(sweep: Sweep, folder: SweepFolder, ranks: Ranks) -> Records:
    opened: Records | InputError | None = None
    if ranks.rank == 0:
        weights = {name: digest for name in sweep.receivers if (digest := fingerprint(name))}
        try:
            opened = folder.open(asdict(sweep) | {"weights": weights})
        except InputError as error:
            opened = error  # every rank must hear of it, or the others would wait for ever
    first = ranks.gather(opened)[0]
    if isinstance(first, InputError):
        raise first
    return first


def _run_point(
    sweep: Sweep, value: float, records: Records, ranks: Ranks, compiled: bool
) -> Iterator[tuple[str, int, Record]]:
    """Extend `records` until every receiver has stopped. Bursts count in order, however many ranks ran them."""
    simulator = Simulator(sweep.at(value), sweep.seed)
    receivers = {name: build_entrant(name, simulator.scenario) for name in sweep.receivers}
    for entrant in receivers.values():
        entrant.receiver.to(ranks.device)
        if compiled:
            entrant.receiver.compile_kernels()
    while done := {
        name: len(records[name, value]) for name in receivers if not sweep.stopped_by(name, records[name, value])
    }:
        first = min(done.values())
        own = first + ranks.rank
        due = {name: receivers[name] for name, count in done.items() if count <= own < sweep.limit(name)}
        for index, results in enumerate(ranks.gather(_run_burst(due, simulator, own, ranks)), start=first):
            for name, record in results.items():
                if not sweep.stopped_by(name, records[name, value]):
                    records[name, value].append(record)
                    yield name, index, record


@torch.no_grad()
def _run_burst(receivers: dict[str, Entrant], simulator: Simulator, index: int, ranks: Ranks) -> dict[str, Record]:
    bursts, results = simulator.burst(index), {}
    shared: dict[str, tuple[Any, float]] = {}
    for name, entrant in receivers.items():
        y, codes = (tensor.to(ranks.device) for tensor in inputs_for(entrant, simulator, [index], bursts))
        start = time.perf_counter()
        if stages := entrant.stages:
            if stages.key not in shared:
                shared[stages.key] = stages.first(y, codes), time.perf_counter() - start
            halfway, seconds = shared[stages.key]
            start = time.perf_counter() - seconds  # every receiver that shares a stage is charged for it
            detection = stages.second(halfway)
        else:
            detection = entrant.receiver(y, codes)
        detection = checked(name, detection, bursts)
        seconds = time.perf_counter() - start
        (results[name],) = records_of(score(detection, bursts.truth), seconds)
    return results
