"""The links that a comparison runs: tasks, and the user's changes to them."""

import hashlib
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from unfold.errors import InputError, require_count
from unfold.evaluation.entries import require_distinct
from unfold.evaluation.sweep_settings import SENDERS, Sweep, changes_of, keys_of, link_of
from unfold.io.own_link import warn_of_idle
from unfold.link.scenario import Scenario
from unfold.link.tasks import TASK_SEED, TASKS, task_named

TIMED_SHARE = 20  # one burst in so many is timed, and at least two


class Trial(NamedTuple):
    """The bursts of one table: a task, or a link of the user's under another name."""

    name: str
    scenario: Scenario
    bursts: int
    split: Any = "test"
    senders: int | None = None
    receivers: Any = None  # further ones, for this task alone

    @property
    def shortened_from(self) -> int | None:
        """The full count of a standard task, if fewer bursts are run."""
        return TASKS[self.name].bursts if self.name in TASKS and self.bursts < TASKS[self.name].bursts else None

    @property
    def timed_bursts(self) -> int:
        return min(max(math.ceil(self.bursts / TIMED_SHARE), 2), self.bursts)

    @property
    def folder_name(self) -> str:
        if self.name in TASKS:
            return self.name
        link = hashlib.sha256(repr((self.name, keys_of(self.scenario), self.split, self.senders)).encode())
        return f"{re.sub('[^A-Za-z0-9]+', '-', self.name).strip('-')[:60]}-{link.hexdigest()[:6]}"

    def sweep(self) -> Sweep:
        """One point, which no count of errors stops early."""
        axis, value = ("devices", self.scenario.devices) if self.senders is None else (SENDERS, self.senders)
        limits: dict[str, Any] = {"max_bursts": self.bursts, "min_bursts": self.bursts, "split": self.split}
        return Sweep([value], axis, self.scenario, TASK_SEED, **limits)


def trials_of(tasks: Any, link: Mapping[str, Any], split: str = "test", max_bursts: int | None = None) -> list[Trial]:
    """`tasks` are names, or map names of the user's to a task's changes. `link` changes every one of them."""
    link = keys_of(link)
    if max_bursts is not None:
        require_count("max_bursts", max_bursts)
    if isinstance(tasks, Mapping):
        trials = [_trial(str(name), keys, link, split) for name, keys in tasks.items()]
    else:
        trials = [_trial(None, name, link, split) for name in ([tasks] if isinstance(tasks, str) else tasks)]
    require_distinct("tasks", [trial.name for trial in trials])
    warn_of_idle([trial.scenario for trial in trials], link)
    return [trial._replace(bursts=min(trial.bursts, max_bursts or trial.bursts)) for trial in trials]


def _trial(name: str | None, given: Any, link: Mapping[str, Any], split: str) -> Trial:
    is_link = name is not None and isinstance(given, Scenario | Mapping | None)
    keys: dict[str, Any] = keys_of(given) if is_link else {"task": str(given)}
    start = str(keys.pop("task", name if name in TASKS else "paper"))
    task = task_named(start)
    bursts, senders, receivers = keys.pop("bursts", task.bursts), keys.pop(SENDERS, None), keys.pop("receivers", None)
    require_count(f"tasks.{name}.bursts", bursts)
    if senders is not None:
        require_count(f"tasks.{name}.senders", senders, 0)
    scenario = link_of(keys | dict(link), start)
    if name in TASKS and (name, link_of(keys, start), bursts, senders) != (start, task.scenario, task.bursts, None):
        raise InputError(f"tasks.{name}: a standard task cannot be changed; give this link another name")
    warn_of_idle([scenario], keys, f"tasks.{name}")
    changes = changes_of(scenario, link_of(keys, start)) + [split] * (split != "test")
    name = (name or start) + (f" ({', '.join(changes)})" if changes else "")
    sweep = (trial := Trial(name, scenario, bursts, split, senders, receivers)).sweep()
    sweep.source(sweep.values[0])  # refuse a bad link before any is run
    return trial
