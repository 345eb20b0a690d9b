"""Stored models: the section `model` of a config, and checkpoints."""

import re
from typing import Any

CHECKPOINT_VERSION = 5
WHOLE_LAYER = re.compile(r"receiver\.((?:rounds\.\d+|last)\.layers\.\d+)\.constants\.(\w+)")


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
    if {"devices", "tracks"} & _section(model, "whole").keys():
        whole = dict(model["whole"])
        devices, tracks = whole.pop("devices", 48), whole.pop("tracks", 64)
        model["whole"] = whole | {"slots": None if (devices, tracks) == (48, 64) else max(int(devices), int(tracks))}
    return model


def _section(settings: dict[str, Any], name: str) -> dict[str, Any]:
    return settings[name] if isinstance(settings.get(name), dict) else {}


def current_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint of any release. It is changed in place."""
    about = checkpoint["unfold"]
    about["spec"] = current_model(about["spec"])
    if "model" in about.get("settings", {}):
        about["settings"]["model"] = current_model(about["settings"]["model"])
    if about["format_version"] < 5:
        _onto_one_engine(checkpoint)
    return checkpoint


def _onto_one_engine(checkpoint: dict[str, Any]) -> None:
    """Before version 5, `whole` had an engine of its own, and the readout of real paths had an EM step."""
    about, names = checkpoint["unfold"], list(checkpoint["state_dict"])
    spec, weights = about["spec"], {}
    if spec.get("kind") == "soft-ic" and spec.get("operator") == "samples":
        for model in (spec, _section(about.get("settings", {}), "model")):
            model["operator"] = "beams"
    stages = list(dict.fromkeys(found[1] for name in names if (found := WHOLE_LAYER.fullmatch(name))))
    for name, value in checkpoint["state_dict"].items():
        if spec.get("kind") != "whole":
            if not name.startswith("receiver.readout.em."):
                weights[name.replace("sensing.em.constants.", "sensing.em.sets.0.")] = value
        elif found := WHOLE_LAYER.fullmatch(name):  # its fifth constant, the beam's step, is now always 1
            weights[f"receiver.layers.{stages.index(found[1])}.constants.{found[2]}"] = value[:2]
            weights[f"receiver.sensing.em.sets.{stages.index(found[1])}.{found[2]}"] = value[[2, 3, 5, 6, 7, 8, 9]]
        else:
            weights[
                name.replace(".reader.", ".readout.decoder.").replace("receiver.head.", "receiver.readout.head.")
            ] = value
    checkpoint["state_dict"] = weights
    if list(weights) != names:  # the moments belonged to other weights
        for optimizer in checkpoint.get("optimizer_states", []):
            optimizer["state"], about["restarts_optimizer"] = {}, True
