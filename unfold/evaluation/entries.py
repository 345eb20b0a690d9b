"""The receivers that a user lists, as groups of runs under labels."""

import glob
import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from unfold.errors import InputError, warn
from unfold.evaluation.under_test import BUILT_IN
from unfold.io.checkpoint import LAST, load_receiver, locate, split_suffixes
from unfold.io.files import shipped
from unfold.plugins import load_class, names_a_class

SHIPPED = "shipped"  # in a list of receivers, it stands for every shipped model


class Entry(NamedTuple):
    """One run: a name or a Python object, and the arguments that change it."""

    model: Any
    args: Mapping[str, Any]


Groups = dict[str, dict[str, Entry]]  # the runs of each label, by the keys under which a folder keeps their records


def groups_of(receivers: Any, allow_import: bool = False) -> Groups:
    """A name that no link could mend is refused here, before anything is written."""
    groups: Groups = {}
    for label, given in labelled(receivers).items():
        models, args = _unpacked(label, given)
        runs, changes = groups.setdefault(label, {}), f" {json.dumps(args, default=str)}" * bool(args)
        for place, model in enumerate(models if isinstance(models, list | tuple | Iterator) else [models], start=1):
            if isinstance(model, str | os.PathLike):
                names = _matches(os.fspath(model))
                runs |= {name + changes: _checked(Entry(name, args), allow_import) for name in names}
            elif callable(model):
                runs[f"{label} (object {place})"] = Entry(model, args)
            else:
                found = type(model).__name__
                raise InputError(f"{label}: a receiver must be a name, a path, a class or a model; found {found}")
        if not runs:
            raise InputError(f"receivers: {label} lists no run")
        files = [Path(split_suffixes(run.model)[0]) for run in runs.values() if isinstance(run.model, str)]
        for folder, count in Counter(one.parent.parent for one in files if one.parent.name == "checkpoints").items():
            if count > 1 and (folder / LAST).is_file():
                warn(f"{label}: {count} of its runs are checkpoints of {folder}, so its spread is not over seeds")
    return groups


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
            if isinstance(one, Mapping):
                raise InputError(f"receivers: {dict(one)} needs a label, as in {{deep: {{model: ..., args: ...}}}}")
            seen[kind := getattr(one, "__name__", type(one).__name__)] += 1
            numbered = kind if seen[kind] == 1 else f"{kind} {seen[kind]}"
            labels.append(os.fspath(one) if isinstance(one, str | os.PathLike) else numbered)
    require_distinct("receivers", labels)
    return dict(zip(labels, given, strict=True))


def shipped_receivers() -> list[str]:
    """The other checkpoints are heads, which belong to the paper's receivers."""
    return sorted(path.stem for path in shipped("checkpoints").glob("*.ckpt") if "-head" not in path.stem)


def require_distinct(key: str, names: list[Any]) -> None:
    if not names or len(set(names)) < len(names):
        raise InputError(f"{key} must list at least one entry, and none twice; found {names}")


def _unpacked(label: str, given: Any) -> tuple[Any, Mapping[str, Any]]:
    if not isinstance(given, Mapping):
        return given, {}
    if given.keys() - {"args"} != {"model"} or not isinstance(args := given.get("args", {}), Mapping):
        raise InputError(f"receivers.{label} must have the form {{model: NAME, args: {{KEY: VALUE}}}}, found {given}")
    return given["model"], args


def _checked(entry: Entry, allow_import: bool) -> Entry:
    if names_a_class(entry.model):
        load_class(entry.model)
    elif entry.model not in BUILT_IN:
        if not Path(split_suffixes(entry.model)[0]).exists():
            try:
                locate(entry.model)
            except InputError as error:
                raise InputError(f"{error}, a built-in receiver ({', '.join(BUILT_IN)}) or FILE.py:Class") from error
        load_receiver(entry.model, allow_import=allow_import, args=entry.args)
    return entry


def _matches(name: str) -> list[str]:
    """The runs that a pattern matches, each once, as folders or as checkpoints. Any other name stands for itself."""
    pattern = split_suffixes(name)[0]
    if names_a_class(name) or Path(pattern).exists() or not glob.has_magic(pattern):
        return [name]
    paths = sorted(map(Path, glob.glob(os.path.expanduser(pattern), recursive=True)))  # noqa: PTH111, PTH207
    runs = [path for path in paths if (path / LAST).is_file() or (path.is_file() and path.suffix == ".ckpt")]
    if not runs:
        raise InputError(f"{name}: matches no checkpoint, and no run's folder with {LAST}")
    if unfinished := [str(path) for path in paths if path.is_dir() and path not in runs]:
        warn(f"{name}: leaves out {', '.join(unfinished)}, where there is no {LAST}")
    return sorted({locate(path.absolute()).resolve(): f"{path}{name.removeprefix(pattern)}" for path in runs}.values())
