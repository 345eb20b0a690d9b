"""Stored models: the section `model` of a config, and checkpoints."""

from typing import Any

CHECKPOINT_VERSION = 5


def current_model(model: dict[str, Any]) -> dict[str, Any]:
    """The settings of a model, from a config, flags or a checkpoint. Current ones are returned as they are."""
    model = dict(model)
    for section in ("network", "args"):
        of_ours = section == "network" or ":" not in str(model.get("kind"))  # a user's class keeps its own names
        if of_ours and isinstance(model.get(section), dict) and "taps" in model[section]:
            model[section] = {"slots" if key == "taps" else key: value for key, value in model[section].items()}
    return model


def current_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint of any release. It is changed in place."""
    about = checkpoint["unfold"]
    about["spec"] = current_model(about["spec"])
    if "model" in about.get("settings", {}):
        about["settings"]["model"] = current_model(about["settings"]["model"])
    return checkpoint
