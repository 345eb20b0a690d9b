"""A checkpoint's settings import no class unasked, and never make the parser read a file.

There are two importers. The parser imports a `class_path` as soon as it sees one, so `fit_for_parser` comes before it.
We import FILE.py:Class and module:Class as the model and the data are built, so `require_own_classes` can judge the
settings once the parser has resolved them.
"""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import torch
from torch.optim import lr_scheduler, swa_utils

from unfold.errors import InputError, warn
from unfold.io.arguments import expanded
from unfold.io.checkpoint import import_refusal
from unfold.plugins import names_a_class
from unfold.training.resuming import OPTIMISER_KEYS, SECTIONS

# These take an object, or text that the parser tries as a file and then as a class.
OBJECT_KEYS = ("trainer.callbacks", "trainer.strategy", "trainer.accelerator", *OPTIMISER_KEYS)
NAMED_KEYS = ("trainer.strategy", "trainer.accelerator")  # or a name, such as ddp
PLAIN_CALLBACKS = (
    *("EarlyStopping", "GradientAccumulationScheduler"),
    *("StochasticWeightAveraging", "WeightAveraging", "EMAWeightAveraging"),
)
# These are imported already, and write no file.
PLAIN_CLASSES = {
    *(f"lightning.pytorch.callbacks.{name}" for name in PLAIN_CALLBACKS),
    "lightning.pytorch.cli.ReduceLROnPlateau",
    *(
        f"{module.__name__}.{name}"
        for module in (torch.optim, lr_scheduler, swa_utils)
        for name, member in vars(module).items()
        if isinstance(member, type) and issubclass(member, torch.optim.Optimizer | lr_scheduler.LRScheduler)
    ),
}


def fit_for_parser(
    stored: Mapping[str, Any], source: str, own: Mapping[str, Any], keys: Collection[str], allow_import: bool
) -> dict[str, Any]:
    """The stored settings, less those of the trainer that would import a class. Any other such setting is refused.

    `own` are the settings without the checkpoint, whose classes are trusted. `keys` are all that the parser knows.
    """
    trusted = PLAIN_CLASSES | set(_class_paths(own))
    left_out = set()
    for key, value in _settings(stored, source, keys):
        value = expanded(value)
        if key in OBJECT_KEYS:
            _require_no_file(source, key, value)
        names = [name for name in _class_paths(value) if name not in trusted]
        names += [text for text in _arguments(value) if "." in text or _is_file(text)]
        if allow_import or not names:
            continue
        section, _, name = key.partition(".")
        if section != "trainer":
            raise import_refusal(source, names)
        left_out.add(name)
        if own["trainer"][name] in (None, "auto"):
            warn(f"{import_refusal(source, names)}. This run continues without the checkpoint's {key}")
    return {**stored, "trainer": {key: one for key, one in stored.get("trainer", {}).items() if key not in left_out}}


def require_own_classes(source: str, resolved: Mapping[str, Any], own: Mapping[str, Any]) -> None:
    """Refuse the name of a class under any key, unless the user gave that name too."""
    ours, theirs = ({*_texts([settings[key] for key in SECTIONS])} for settings in (own, resolved))
    if names := sorted(filter(names_a_class, theirs - ours)):
        raise import_refusal(source, names)


def _settings(stored: Mapping[str, Any], source: str, keys: Collection[str], at: str = "") -> Iterator[tuple[str, Any]]:
    """Each setting under its dotted key. Text in place of a section would be read as the path of a config."""
    for name, value in stored.items():
        key = f"{at}{name}"
        if key not in OBJECT_KEYS and any(known.startswith(f"{key}.") for known in keys):
            if not isinstance(value, Mapping) or "class_path" in value:
                raise InputError(f"{source}: its {key} must be a section of settings, found {value!r}")
            yield from _settings(value, source, keys, f"{key}.")
        elif key in keys:
            yield key, value
        else:
            raise InputError(f"{source}: has the unknown setting {key}")


def _require_no_file(source: str, key: str, value: Any) -> None:
    """A run stores an object with its `class_path`, never as text."""
    for item in value if isinstance(value, list) else [value]:
        is_name = key in NAMED_KEYS and isinstance(item, str) and re.fullmatch(r"\w+(:\d+)?", item)
        if is_name and _is_file(item):
            raise InputError(
                f"{source}: its {key} is {item!r}, which would be read as a file, because a file of that name is in "
                "the current folder"
            )
        if not (item is None or is_name or (isinstance(item, Mapping) and "class_path" in item)):
            raise InputError(f"{source}: its {key} must be an object with a class_path, found {item!r}")


def _is_file(text: str) -> bool:
    return "://" in text or os.path.isfile(os.path.expanduser(text))  # noqa: PTH111, PTH113  (Path raises on long text)


def _objects(value: Any) -> Iterator[Mapping[str, Any]]:
    """Every mapping that names a class."""
    if isinstance(value, Mapping) and any(str(key).endswith("class_path") for key in value):
        yield value
    for inner in _members(value):
        yield from _objects(inner)


def _class_paths(value: Any) -> Iterator[str]:
    for one in _objects(value):
        yield from (str(path) for key, path in one.items() if str(key).endswith("class_path"))


def _arguments(value: Any) -> Iterator[str]:
    """The text among the objects' arguments. Where an argument takes a function, the parser imports `module.name`."""
    for one in _objects(value):
        yield from _texts([inner for key, inner in one.items() if key != "class_path"])


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    for inner in _members(value):
        yield from _texts(inner)


def _members(value: Any) -> Collection[Any]:
    return value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
