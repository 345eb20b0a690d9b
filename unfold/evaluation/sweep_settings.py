"""The bursts of a sweep, and when each point stops."""

import hashlib
import math
import sys
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal, get_args

from torch import Tensor

from unfold.errors import InputError, require_count, warn
from unfold.evaluation.entries import require_distinct
from unfold.evaluation.stored_set import StoredSet
from unfold.evaluation.summary import Runs
from unfold.io.own_link import own_files, settings_of_codes, simulator_for, warn_of_idle
from unfold.link.alphabet import Alphabet
from unfold.link.bursts import Simulator
from unfold.link.draw import Split
from unfold.link.idle_keys import idle_keys
from unfold.link.scenario import Scenario
from unfold.link.senders import FixedSenders
from unfold.link.tasks import task_named

AXES = {key.name: kind for key in fields(Scenario) for kind in (int, float) if kind in (key.type, *get_args(key.type))}
SENDERS = "senders"  # the axis on which exactly so many of the devices send in every burst
BY_FILE = "capture"  # the axis of stored sets that no key of their scenarios tells apart


@dataclass(frozen=True)
class Sweep:
    """The settings that determine the results of a sweep.

    Args:
        values: The values of `axis`, one for each point. Omit this with `captures`.
        axis: The numeric key of the scenario that the sweep varies, or `senders` for the number of devices that send.
        scenario: The link.
        seed: The random seed of the codebook and the bursts.
        max_bursts: The largest number of bursts at one point.
        max_bursts_for: A smaller `max_bursts` for slow receivers, by their labels.
        target_errors: A point stops early when it has this many symbol errors.
        min_bursts: A point does not stop early before this many bursts, because one bad burst can cause all the errors.
        packets: Run each point until it has at least this many packets. This replaces `max_bursts` and `target_errors`.
        more_at: The values at which `more_bursts` replaces the limits in `max_bursts_for`.
        more_bursts: The largest number of bursts for slow receivers at the values in `more_at`.
        captures: Labelled captures to use instead of simulated bursts. Each file is one point.
        split: The set of simulated bursts. Use `validation` for tuning, and `test` for reported results.
    """

    values: list[float] = field(default_factory=list)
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
    captures: str | list[str] | None = None
    split: Literal["validation", "test"] = "test"
    _stored: Mapping[float, StoredSet] = field(default_factory=dict)  # the captures, by their values

    def __post_init__(self) -> None:
        require_distinct("values", self.values)
        require_count("seed", self.seed, 0)
        names = ("max_bursts", "target_errors", "min_bursts", "packets", "more_bursts")
        limits = {f"max_bursts_for.{label}": limit for label, limit in self.max_bursts_for.items()}
        for name, count in ({name: getattr(self, name) for name in names} | limits).items():
            require_count(name, 1 if count is None else count)
        if self.split not in ("validation", "test"):
            raise InputError(f"split must be validation or test, found {self.split!r}")
        if (self.more_at or self.more_bursts) and not (self.more_at and self.more_bursts and self.max_bursts_for):
            raise InputError("more_at, more_bursts and max_bursts_for must be given together")
        if not set(self.more_at or ()) <= set(self.values):
            raise InputError(f"more_at must be among the values {self.values}, found {self.more_at}")
        if self.axis not in (*AXES, BY_FILE if self._stored else SENDERS):
            raise InputError(f"axis must be one of {', '.join(AXES)}, {SENDERS}; found {self.axis!r}")
        links = [] if self._stored else [self.at(value) for value in self.values]
        if links and all(self.axis in idle_keys(link) for link in links):
            raise InputError(f"the axis {self.axis} would change nothing: {idle_keys(links[0])[self.axis]}")
        if self.packets and not all(link.activity for link in links):
            raise InputError("packets cannot be reached when scenario.activity is 0: use max_bursts")

    def settings(self) -> dict[str, Any]:
        """What a folder stores, with digests of the files from which the bursts come."""
        digests = []
        for path in [file for one in self._stored.values() for file in one.files] or own_files(self.scenario):
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest()[:16])
        plain = {key: value for key, value in vars(self).items() if key != "_stored"}
        return plain | {"scenario": asdict(self.scenario), "files": digests or None}

    def source(
        self, value: float, alphabet: Alphabet | None = None, codes: Tensor | None = None
    ) -> Simulator | StoredSet:
        """The bursts of a point. A learned `alphabet` or `codes` are sent over the same paths, in the same noise."""
        if self._stored:
            return StoredSet(self._stored[value].path, self._stored[value].given)
        scenario = replace(self.at(value), alphabet=alphabet or self.scenario.alphabet)
        simulator = simulator_for(scenario, self.seed, Split[self.split.upper()])
        simulator = simulator if codes is None else simulator.with_codes(codes)
        return FixedSenders(simulator, int(value)) if self.axis == SENDERS else simulator

    def at(self, value: float) -> Scenario:
        if self._stored:
            return self._stored[value].scenario
        whole: Any = int(value) if value % 1 == 0 else value
        if self.axis == SENDERS:
            require_count(SENDERS, whole, 0, self.scenario.devices)
            return replace(self.scenario, activity=value / self.scenario.devices)
        change: dict[str, Any] = {self.axis: whole if AXES[self.axis] is int else value}
        return replace(self.scenario, **change)

    def limit(self, label: str, value: float) -> float:
        """The most bursts that a label may run at a point."""
        own = self.max_bursts_for.get(label, math.inf)
        if label in self.max_bursts_for and self.more_bursts and value in (self.more_at or ()):
            own = self.more_bursts
        return min(math.inf if self.packets else self.max_bursts, own, self._held(value))

    def _held(self, value: float) -> float:
        return self._stored[value].bursts if self._stored else math.inf

    def expected_bursts(self, value: float, labels: Collection[str]) -> int:
        """For the progress bar."""
        scenario = self.at(value)
        enough = (
            self.packets / (scenario.devices * scenario.activity) if self.packets and not self._stored else math.inf
        )
        return math.ceil(min(enough, max(self.limit(label, value) for label in labels)))

    def stop(self, label: str, runs: Runs, value: float) -> tuple[int, str]:
        """How many bursts of a label's runs count, and why the point ends there. The reason is empty if it does not."""
        count, packets, errors, limit = 0, 0, 0.0, self.limit(label, value)
        for count, burst in enumerate(zip(*runs, strict=False), start=1):
            packets, errors = packets + burst[0].active_devices, errors + sum(one.symbol_errors for one in burst)
            if self.packets and packets >= self.packets:
                return count, "packets"
            if not self.packets and count >= self.min_bursts and errors >= self.target_errors * len(runs):
                return count, "target_errors"
            if count >= limit:
                return count, "end of file" if count >= self._held(value) else "max_bursts"
        return count, ""


SETTINGS = [key.name for key in fields(Sweep) if key.name not in ("scenario", "_stored")]


def keys_of(link: Scenario | Mapping[str, Any] | None, start: Scenario | None = None) -> dict[str, Any]:
    """A link's keys. A `Scenario` has those in which it differs from `start`, or from the default."""
    if isinstance(link, Scenario):
        return {key: value for key, value in asdict(link).items() if value != getattr(start or Scenario(), key)}
    return dict(link or {})


def changes_of(link: Scenario, start: Scenario, ignored: str = "") -> list[str]:
    """How a link differs from `start`, each as key=value for a title."""

    def plain(value: Any) -> str:
        return (
            f"{len(value)} levels" if isinstance(value, tuple) else f"{value:g}" if isinstance(value, float) else value
        )

    return [f"{key}={plain(value)}" for key, value in keys_of(link, start).items() if key != ignored]


def link_of(keys: Mapping[str, Any], task: str | None = None) -> Scenario:
    """The scenario of a task or the default one, with these keys changed."""
    if unknown := [key for key in keys if key not in vars(Scenario())]:
        raise InputError(f"the scenario has no key {', '.join(map(str, unknown))}")
    start = {} if task is None else task_named(task).keys
    return Scenario(**{**start, **settings_of_codes({**start, **keys}), **keys})


def sweep_of(
    given: Mapping[str, Any], link: Mapping[str, Any], labels: Collection[str], task: str | None = None
) -> Sweep:
    """A sweep from only the settings and the scenario's keys that a user gave."""
    if unknown := [key for key in given if key not in SETTINGS]:
        raise InputError(f"a sweep has no setting {', '.join(unknown)}; it has {', '.join(SETTINGS)}")
    for label in given.get("max_bursts_for", {}).keys() - labels:
        warn(f"max_bursts_for.{label} has no effect: it is not among the receivers")
    if given.get("captures") is not None:
        if given.get("values") or task or link.get("channel"):
            raise InputError("values, task and scenario.channel cannot be used with captures: each file is one point")
        return _stored_sweep(given, link)
    sweep = Sweep(**given, scenario=link_of(link, task))
    warn_of_idle([sweep.at(value) for value in sweep.values], link)
    if link.get(replaced := "activity" if sweep.axis == SENDERS else sweep.axis) is not None:
        warn(f"scenario.{replaced} has no effect: the axis replaces it")
    return sweep


def _stored_sweep(given: Mapping[str, Any], link: Mapping[str, Any]) -> Sweep:
    """Each file is run to its end by default. The files are numbered, unless each stores another value of the axis."""
    is_one, axis = isinstance(given["captures"], str | Path), given.get("axis", Sweep.axis)
    names = [str(name) for name in ([given["captures"]] if is_one else given["captures"])]
    sets = [StoredSet(Path(name), link, keep=False) for name in names]
    values: list[Any] = [None if axis in idle_keys(one.scenario) else one.settings.get(axis) for one in sets]
    if axis in (*AXES, BY_FILE) and (None in values or len(set(values)) < len(values)):
        values, axis = list(range(len(values))), BY_FILE
    settings: dict[str, Any] = {"max_bursts": sys.maxsize, "target_errors": sys.maxsize, **given}
    settings |= {"axis": axis, "values": values, "captures": names[0] if is_one else names}
    return Sweep(**settings, scenario=Scenario(**link), _stored=dict(zip(values, sets, strict=True)))
