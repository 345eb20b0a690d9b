"""A checkpoint's settings import no class unasked.

The parser imports a `class_path` as soon as it sees one, so `without_imports` comes before it. FILE.py:Class and
module:Class are imported only as the model and the data are built, so `require_own_classes` can come after it.
"""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import torch
from jsonargparse import get_loader
from torch.optim import lr_scheduler, swa_utils
from yaml import YAMLError

from unfold.errors import warn
from unfold.io.checkpoint import import_refusal, require_loaded
from unfold.plugins import loaded_class, names_a_class
from unfold.receivers.registry import ModelSpec
from unfold.training.resuming import SECTIONS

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


def without_imports(stored: Mapping[str, Any], given: Mapping[str, Any], source: str) -> dict[str, Any]:
    """The stored settings, less those of the trainer that would import a class. Any other such setting is refused."""
    kept, trusted = {}, PLAIN_CLASSES | {text for _, text in texts_in(given)}
    for key, value in stored.items():
        takes_objects = key.partition(".")[0] not in SECTIONS
        texts = [(name, text) for name, text in texts_in(value) if text not in trusted]
        names = [text for name, text in texts if name.endswith("class_path") or (takes_objects and _leads_out(text))]
        if not names:
            kept[key] = value
        elif key in given:
            continue
        elif key.startswith("trainer."):
            warn(f"{import_refusal(source, names)}. This run continues without the checkpoint's {key}")
        else:
            raise import_refusal(source, names)
    return kept


def require_own_classes(settings: Mapping[str, Any], given: Mapping[str, Any], source: str) -> None:
    """Refuse the name of a class under any key, unless the user gave that name too."""
    theirs, ours = ({text for _, text in texts_in(one)} for one in ([settings[key] for key in SECTIONS], given))
    if names := sorted(filter(names_a_class, theirs - ours)):
        raise import_refusal(source, names)


def require_loaded_classes(spec: ModelSpec, source: str) -> None:
    """In Python, a class that the process has already needs no import."""
    require_loaded(source, spec.classes)
    if (channel := spec.scenario.channel) and names_a_class(channel) and not hasattr(loaded_class(channel), "draw"):
        raise import_refusal(source, [channel])


def _leads_out(text: str) -> bool:
    """Where it expects an object, the parser tries text as a file, and as a class or a function to import."""
    return not re.fullmatch(r"[a-z\d_, -]*([/:][\w@-]+)*", text) or os.path.isfile(text)  # noqa: PTH113  (Path may raise)


def texts_in(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Every text with its key. The parser reads a list or a mapping that is written as text, so this does too."""
    if isinstance(value, str):
        yield name, value
        with suppress(YAMLError, ValueError):
            value = get_loader("yaml")(value)
    if isinstance(value, Mapping | list | tuple):
        for key, inner in value.items() if isinstance(value, Mapping) else ((name, one) for one in value):
            yield from texts_in(inner, str(key))
