"""Stored configs, and the settings of a run in its checkpoints."""

from collections.abc import Mapping
from typing import Any

from unfold.io.migrations.models import current_model

CONFIG_VERSION = 2
# In version 1, a run stored every section of `model`, but only these kinds read it.
READERS = {
    "network": ("unrolled", "attention"),
    "head": ("unrolled", "attention"),
    "paths": ("refined",),
    "whole": ("whole",),
}


def current_config(stored: Mapping[str, Any], is_of_run: bool) -> dict[str, Any]:
    """The settings of a config, without its version. A run wrote all that it had, and a person only what they meant."""
    settings = dict(stored)
    if settings.pop("format_version", 1) == 1 and is_of_run:
        settings.pop("weights_only", None)
        if isinstance(model := settings.get("model"), dict):
            kind = str(model.get("kind", "unrolled")).strip().lower()
            settings["model"] = {key: value for key, value in model.items() if kind in READERS.get(key, [kind])}
        if settings.get("seed_everything") and isinstance(settings.get("data"), dict):
            settings["data"] = {"train_seed": 0} | settings["data"]  # before this key, no seed moved the bursts
    if isinstance(model := settings.get("model"), dict):
        settings["model"] = current_model(model | {"args": {}} if model.get("args", {}) is None else model)
    return settings
