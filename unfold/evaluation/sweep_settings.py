"""The bursts of a sweep, and when each point stops."""

import hashlib
import math
import sys
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from torch import Tensor

from unfold.errors import InputError, require_count, warn
from unfold.evaluation.entries import require_distinct
from unfold.evaluation.stored_set import StoredSet
from unfold.evaluation.summary import Runs
from unfold.io.own_link import own_files, settings_of_codes, simulator_for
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


class StoredPoint(NamedTuple):
    path: Path
    scenario: Scenario
    bursts: int
    value: float | None  # on the sweep's axis, if the file or the user gives it
    files: list[Path]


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
    _given: Mapping[str, Any] = field(default_factory=dict)  # keys of the scenario that outrank a capture's

    def __post_init__(self) -> None:
        if self.captures is not None:
            self._take_points_from_files()
        require_distinct("values", self.values)
        require_count("seed", self.seed, 0)
        if self.split not in ("validation", "test"):
            raise InputError(f"split must be validation or test, found {self.split!r}")
        for name in ("max_bursts", "target_errors", "min_bursts"):
            require_count(name, getattr(self, name))
        for name, limit in self.max_bursts_for.items():
            require_count(f"max_bursts_for.{name}", limit)
        if self.captures is None:
            self._check_axis()
        self._check_more()
        if self.packets is not None:
            require_count("packets", self.packets)
            if self.captures is None and not all(self.at(value).activity for value in self.values):
                raise InputError(
                    "packets cannot be reached when scenario.activity is 0, because no device transmits: use max_bursts"
                )

    @cached_property
    def stored(self) -> list[StoredPoint]:
        """Each capture is read and checked once here, and again when its turn comes, so only one is in memory."""
        names = [self.captures] if isinstance(self.captures, str) else self.captures or []
        sets = (StoredSet(Path(name), self._given) for name in names)
        return [StoredPoint(one.path, one.scenario, len(one.signal), self._value_of(one), one.files) for one in sets]

    def _value_of(self, one: StoredSet) -> float | None:
        replaced = self.axis == "snr_db" and one.scenario.fixed_noise_variance is not None
        return None if replaced else one.settings.get(self.axis)

    def _take_points_from_files(self) -> None:
        if self.values:
            raise InputError("values cannot be used with captures, because each file is one point")
        if self.axis not in (*AXES, BY_FILE):
            raise InputError(f"axis must be one of {', '.join(AXES)}, found {self.axis!r}")
        if self.scenario.channel is not None:
            raise InputError(
                "scenario.channel cannot be used with captures, because their bursts have already passed through a "
                "channel"
            )
        if not self.stored:
            raise InputError("captures names no file")
        values = [point.value for point in self.stored]
        if None in values or len(set(values)) < len(values):
            values = list(range(len(values)))
            object.__setattr__(self, "axis", BY_FILE)
        object.__setattr__(self, "values", values)

    def _check_more(self) -> None:
        if self.more_at or self.more_bursts is not None:
            if not self.more_at or self.more_bursts is None or not self.max_bursts_for:
                raise InputError(
                    "more_at and more_bursts must be given together, and max_bursts_for must name the receivers that "
                    "they apply to"
                )
            require_count("more_bursts", self.more_bursts)
            if not set(self.more_at) <= set(self.values):
                raise InputError(f"more_at must be among the values {self.values}, found {self.more_at}")

    def _check_axis(self) -> None:
        if self.axis not in (*AXES, SENDERS):
            raise InputError(f"axis must be one of {', '.join(AXES)}, {SENDERS}; found {self.axis!r}")
        if self.axis in (idle := self._idle_keys()):
            raise InputError(f"the axis {self.axis} would change nothing: {idle[self.axis]}. Choose another --axis")

    def _idle_keys(self) -> dict[str, str]:
        first, *others = (idle_keys(self.at(value)) for value in self.values)
        return {key: reason for key, reason in first.items() if all(key in other for other in others)}

    def idle_settings(self, labels: Collection[str]) -> dict[str, str]:
        """The settings that change nothing here, if a user gives them. Each with the reason."""
        idle: dict[str, str] = {}
        if self.packets:
            idle |= dict.fromkeys(("max_bursts", "target_errors", "min_bursts"), "packets replaces it")
        else:
            limits = {"min_bursts": self.min_bursts, "more_bursts": self.more_bursts or 0}
            limits |= {f"max_bursts_for.{name}": limit for name, limit in self.max_bursts_for.items()}
            idle |= {key: "max_bursts is lower" for key, limit in limits.items() if limit > self.max_bursts}
            if self.min_bursts >= self.max_bursts:
                idle["target_errors"] = f"min_bursts ({self.min_bursts}) is not below max_bursts"
            if self.target_errors == sys.maxsize:
                idle["min_bursts"] = "a capture is run to its end, unless target_errors is given"
        for name in self.max_bursts_for.keys() - labels:
            idle[f"max_bursts_for.{name}"] = "it is not among the receivers"
        if self.stored:
            idle |= dict.fromkeys(("seed", "split"), "the captures hold the bursts")
            return idle | (
                {"axis": "the captures do not each store another value of it"} if self.axis == BY_FILE else {}
            )
        keys = self._idle_keys()
        keys["activity" if self.axis == SENDERS else self.axis] = "the axis replaces it"
        return idle | {f"scenario.{key}": reason for key, reason in keys.items()}

    def settings(self) -> dict[str, Any]:
        """What a folder stores, with digests of the files from which the bursts come."""
        digests = []
        for path in [file for point in self.stored for file in point.files] or own_files(self.scenario):
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest()[:16])
        return {key: value for key, value in asdict(self).items() if key != "_given"} | {"files": digests or None}

    def source(
        self, value: float, alphabet: Alphabet | None = None, codes: Tensor | None = None
    ) -> Simulator | StoredSet:
        """The bursts of a point. A learned `alphabet` or `codes` are sent over the same paths, in the same noise."""
        if self.stored:
            return StoredSet(self.stored[self.values.index(value)].path, self._given)
        scenario = replace(self.at(value), alphabet=alphabet or self.scenario.alphabet)
        simulator = simulator_for(scenario, self.seed, Split[self.split.upper()])
        simulator = simulator if codes is None else simulator.with_codes(codes)
        return FixedSenders(simulator, int(value)) if self.axis == SENDERS else simulator

    def at(self, value: float) -> Scenario:
        if self.stored:
            return self.stored[self.values.index(value)].scenario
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
        return self.stored[self.values.index(value)].bursts if self.stored else math.inf

    def expected_bursts(self, value: float, labels: Collection[str]) -> int:
        """For the progress bar."""
        scenario = self.at(value)
        enough = self.packets / (scenario.devices * scenario.activity) if self.packets and not self.stored else math.inf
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
    """A sweep from only the settings and the scenario's keys that a user gave. Each has effect, or gets a warning."""
    if given.get("captures") is None:
        sweep = Sweep(**given, scenario=link_of(link, task))
    elif task is not None:
        raise InputError("task cannot be used with captures, because their bursts have already been drawn")
    else:  # a stored set is run to its end, unless the user says otherwise
        limits: dict[str, Any] = {"max_bursts": sys.maxsize, "target_errors": sys.maxsize, **given}
        sweep = Sweep(**limits, scenario=Scenario(**link), _given=link)
    named = [key for key, value in given.items() if value != BY_FILE]
    named += [f"max_bursts_for.{name}" for name in sweep.max_bursts_for]
    named += [f"scenario.{key}" for key, value in link.items() if value is not None]
    for key, reason in sweep.idle_settings(labels).items():
        if key in named:
            warn(f"{key} has no effect: {reason}")
    return sweep
