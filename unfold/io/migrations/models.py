"""Stored models: the section `model` of a config, and checkpoints."""

from typing import Any

CHECKPOINT_VERSION = 5


def current_model(model: dict[str, Any]) -> dict[str, Any]:
    """The settings of a model, from a config, flags or a checkpoint. Current ones are returned as they are."""
    model = dict(model)
    if "taps" in _section(model, "network") and _section(model, "paths").get("devices") == 24:
        model["paths"] = model["paths"] | {"devices": None}
    for section in ("network", "args"):
        of_ours = section == "network" or ":" not in str(model.get("kind"))  # a user's class keeps its own names
        if of_ours and "taps" in _section(model, section):
            settings = dict(model[section])
            slots = settings.pop("taps")
            model[section] = settings | {"slots": None if slots == 32 else slots}  # the old defaults were no choice
    return model


def _section(settings: dict[str, Any], name: str) -> dict[str, Any]:
    return settings[name] if isinstance(settings.get(name), dict) else {}


def current_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint of any release. It is changed in place."""
    about = checkpoint["unfold"]
    about["spec"] = current_model(about["spec"])
    if "model" in about.get("settings", {}):
        about["settings"]["model"] = current_model(about["settings"]["model"])
    return checkpoint
