"""What a comparison runs: links from tasks, and groups of runs from names and patterns."""

import glob
import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

from unfold.errors import InputError, require_count, warn
from unfold.evaluation.sweep_settings import SENDERS, Sweep, keys_of, link_of
from unfold.evaluation.under_test import BUILT_IN, LAST, checkpoint_of, split_suffixes
from unfold.io.files import shipped
from unfold.io.user_code import digest
from unfold.link.bursts import Simulator
from unfold.link.idle_keys import idle_keys
from unfold.link.scenario import Scenario
from unfold.link.tasks import TASK_SEED, TASKS, task_named
from unfold.plugins import names_a_class

SHIPPED = "shipped"  # in a list of receivers, it stands for every shipped model
COST_SHARE = 20  # one burst in so many is also counted and timed, and at least two


class Trial(NamedTuple):
    """The bursts of one table: a task, or a link of the user's under another name."""

    name: str
    scenario: Scenario
    bursts: int
    split: Any = "test"
    senders: int | None = None

    @property
    def shortened_from(self) -> int | None:
        """The full count of a standard task, if fewer bursts are run."""
        return TASKS[self.name].bursts if self.name in TASKS and self.bursts < TASKS[self.name].bursts else None

    @property
    def cost_bursts(self) -> int:
        return min(max(math.ceil(self.bursts / COST_SHARE), 2), self.bursts)

    @property
    def folder_name(self) -> str:
        if self.name in TASKS:
            return self.name
        link = repr((self.name, keys_of(self.scenario), self.split, self.senders))
        return f"{re.sub('[^A-Za-z0-9]+', '-', self.name).strip('-')[:60]}-{digest([link.encode()])[:6]}"

    def sweep(self, receivers: list[str]) -> Sweep:
        """One point, which no count of errors stops early."""
        axis, value = ("devices", self.scenario.devices) if self.senders is None else (SENDERS, self.senders)
        limits: dict[str, Any] = {"max_bursts": self.bursts, "min_bursts": self.bursts, "split": self.split}
        return Sweep(receivers, [value], axis, self.scenario, TASK_SEED, **limits)

    def source(self) -> Simulator:
        sweep = self.sweep(["genie"])
        return cast(Simulator, sweep.source(sweep.values[0]))


def trials_of(tasks: Any, link: Mapping[str, Any], split: str = "test", max_bursts: int | None = None) -> list[Trial]:
    """`tasks` are names, or map names of the user's to a task's changes. `link` changes every one of them."""
    if max_bursts is not None:
        require_count("max_bursts", max_bursts)
    if isinstance(tasks, Mapping):
        trials = [_trial(str(name), keys, link, split) for name, keys in tasks.items()]
    else:
        trials = [_trial(None, name, link, split) for name in ([tasks] if isinstance(tasks, str) else tasks)]
    _require_distinct("tasks", [trial.name for trial in trials])
    for key, value in link.items():
        if value is not None and all(key in idle_keys(trial.scenario) for trial in trials):
            warn(f"scenario.{key} has no effect: {idle_keys(trials[0].scenario)[key]}")
    return [trial._replace(bursts=min(trial.bursts, max_bursts or trial.bursts)) for trial in trials]


def _trial(name: str | None, given: Any, link: Mapping[str, Any], split: str) -> Trial:
    is_link = name is not None and isinstance(given, Scenario | Mapping | None)
    keys: dict[str, Any] = keys_of(given) if is_link else {"task": str(given)}
    start = str(keys.pop("task", name if name in TASKS else "paper"))
    task = task_named(start)
    bursts, senders = keys.pop("bursts", task.bursts), keys.pop(SENDERS, None)
    require_count(f"tasks.{name}.bursts", bursts)
    if senders is not None:
        require_count(f"tasks.{name}.senders", senders, 0)
    scenario = link_of(keys | dict(link), start)
    if name in TASKS and (name, link_of(keys, start), bursts, senders) != (start, task.scenario, task.bursts, None):
        raise InputError(f"tasks.{name}: a standard task cannot be changed; give this link another name")
    for key, reason in idle_keys(scenario).items():
        if keys.get(key) is not None:
            warn(f"tasks.{name}.{key} has no effect: {reason}")
    changes = [f"{key}={_plain(value)}" for key, value in keys_of(scenario, link_of(keys, start)).items()]
    changes += [split] if split != "test" else []
    trial = Trial((name or start) + (f" ({', '.join(changes)})" if changes else ""), scenario, bursts, split, senders)
    trial.source()  # refuse a bad link before any is run
    return trial


def _plain(value: Any) -> str:
    return (
        f"{value:g}" if isinstance(value, float) else f"{len(value)} levels" if isinstance(value, tuple) else str(value)
    )


def groups_of(receivers: Any) -> dict[str, dict[str, Any]]:
    """The runs of each label. A run's key is its name, or is made from the label if it is a Python object."""
    groups = {}
    for label, given in labelled(receivers).items():
        members = list(given) if isinstance(given, list | tuple | Iterator) else [given]
        runs: dict[str, Any] = {}
        for place, member in enumerate(members, start=1):
            if isinstance(member, str | os.PathLike):
                runs |= {name: name for name in _matches(os.fspath(member))}
            else:
                runs[f"{label} (object {place})"] = member
        if not runs:
            raise InputError(f"receivers: {label} lists no run")
        _warn_of_one_training(label, runs)
        groups[label] = runs
    return groups


def _warn_of_one_training(label: str, runs: Mapping[str, Any]) -> None:
    """The epochs of one training are not independent runs."""
    files = [Path(split_suffixes(name)[0]) for name in runs.values() if isinstance(name, str)]
    for folder, count in Counter(file.parent.parent for file in files if file.parent.name == "checkpoints").items():
        if count > 1 and (folder / LAST).is_file():
            warn(f"{label}: {count} of its runs are checkpoints of {folder}, so its spread is not that between seeds")


def labelled(receivers: Any) -> dict[str, Any]:
    """Receivers by label. In a list, a name is its own label, and an object goes by its class and a number."""
    if isinstance(receivers, Mapping):
        if odd := [label for label in receivers if label in (None, "") or isinstance(label, bool)]:
            raise InputError(f"receivers: a label was read as {odd[0]!r}. Put it in quotes")
        labels, given = list(map(str, receivers)), list(receivers.values())
    else:
        given = list(receivers) if isinstance(receivers, list | tuple) else [receivers]
        given = [name for one in given for name in (shipped_receivers() if one == SHIPPED else [one])]
        labels, seen = [], Counter[str]()
        for one in given:
            if isinstance(one, str | os.PathLike):
                labels.append(os.fspath(one))
            else:
                seen[kind := getattr(one, "__name__", type(one).__name__)] += 1
                labels.append(kind if seen[kind] == 1 else f"{kind} {seen[kind]}")
    _require_distinct("receivers", labels)
    given = [os.fspath(one) if isinstance(one, os.PathLike) else one for one in given]
    return dict(zip(labels, given, strict=True))


def shipped_receivers() -> list[str]:
    """The other checkpoints are heads, which belong to the paper's receivers."""
    return sorted(path.stem for path in shipped("checkpoints").glob("*.ckpt") if "-head" not in path.stem)


def _require_distinct(key: str, names: list[str]) -> None:
    if not names or len(set(names)) < len(names):
        raise InputError(f"{key} must list at least one entry, and each under another name; found {names}")


def _matches(name: str) -> list[str]:
    """The runs that a pattern matches, each once, as folders or as checkpoints. Any other name stands for itself."""
    pattern, suffixes = split_suffixes(name)
    if name in BUILT_IN or names_a_class(name) or Path(pattern).exists() or not glob.has_magic(pattern):
        return [name]
    paths = sorted(map(Path, glob.glob(os.path.expanduser(pattern), recursive=True)))  # noqa: PTH111, PTH207
    runs = [path for path in paths if (path / LAST).is_file() or (path.is_file() and path.suffix == ".ckpt")]
    if not runs:
        raise InputError(f"{name}: matches no checkpoint, and no run's folder with {LAST}")
    if unfinished := [str(path) for path in paths if path.is_dir() and path not in runs]:
        warn(f"{name}: leaves out {', '.join(unfinished)}, where there is no {LAST}")
    return sorted({checkpoint_of(str(path.absolute())).resolve(): f"{path}{suffixes}" for path in runs}.values())
