"""From a module's arguments to what its checkpoint stores, and back."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from unfold.io.checkpoint import import_refusal, read_checkpoint, require_loaded
from unfold.plugins import loaded_class, names_a_class
from unfold.receivers.registry import ModelSpec

SPEC_KEYS = tuple(field.name for field in fields(ModelSpec))
TRAINING_KEYS = (
    *("learn", "freeze", "loss_weights", "learn_alphabet", "learn_codes", "constant_modulus"),
    *("layer_rate", "head_rate", "alphabet_rate", "codebook_rate", "rate_decay", "clip_norm"),
)


def built_in(value: Any) -> Any:
    """NumPy's numbers and paths as Python's own. A checkpoint that held them could not be read without unpickling."""
    if isinstance(value, Mapping):
        return {key: built_in(inner) for key, inner in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(built_in, value))
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value


def stored_arguments(source: str | Path, changes: Mapping[str, Any], allow_import: bool) -> dict[str, Any]:
    """The arguments of `ReceiverModule` for a checkpoint, with the caller's `changes`, whose classes are trusted."""
    about = read_checkpoint(source)["unfold"]
    spec = ModelSpec.from_dict(about["spec"])
    kept = {key: getattr(spec, key) for key in SPEC_KEYS if key not in changes}
    if not allow_import:
        _require_no_import(source, ModelSpec(**{key: value for key, value in kept.items() if key != "args"}))
    training = about.get("training") or about.get("settings", {}).get("model", {})  # the latter in versions 1 and 2
    return {**kept, **{key: training[key] for key in TRAINING_KEYS if key in training}, **changes}


def _require_no_import(source: str | Path, spec: ModelSpec) -> None:
    require_loaded(source, spec.classes)
    channel = spec.scenario.channel
    if channel and names_a_class(channel) and not hasattr(loaded_class(channel), "draw"):
        raise import_refusal(source, [channel])
