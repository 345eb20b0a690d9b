"""What earlier releases stored, as this release reads it. No other module knows an earlier format.

Captures, codes files, recordings, results and the logs of sweeps have only gained keys, and none has changed.
"""

import re
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

from unfold.link.scenario import Scenario

CHECKPOINT_VERSION = 5
WHOLE_LAYER = re.compile(r"receiver\.((?:rounds\.\d+|last)\.layers\.\d+)\.constants\.(\w+)")
CONFIG_VERSION = 2
# In version 1, a run stored every section of `model`, but only these kinds read it.
READERS = {
    "network": ("unrolled", "attention"),
    "head": ("unrolled", "attention"),
    "paths": ("refined",),
    "whole": ("whole",),
}
CAPTURE_VERSION = 4  # 2 adds `alphabet`, 3 the true channel, and 4 `scrambler`, `test_bursts` and `written_by`
RESULT_VERSION = 1
SWEEP_VERSION = 5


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
    about["format_version"] = CHECKPOINT_VERSION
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


def current_link(stored: dict[str, Any]) -> dict[str, Any]:
    """Every key of a stored scenario. One that came after the file was written is off by default."""
    return {field.name: field.default for field in fields(Scenario)} | stored


def current_sweep(settings: dict[str, Any]) -> dict[str, Any]:
    """A folder's settings. Keys that were added since it was begun have their defaults."""
    return {"split": "test"} | settings | {"scenario": asdict(Scenario()) | settings["scenario"]}


def names_of_labels(settings: dict[str, Any]) -> dict[str, str]:
    """Format 4 logged a labelled receiver under its label, and kept its name after its digest."""
    marks = {label: mark.partition(" of ")[2] for label, mark in settings.get("weights", {}).items()}
    return {label: name for label, name in marks.items() if name}


def current_curves(curves: dict[str, Any], grid: str) -> dict[str, Any]:
    """The curves of scripts/convergence.py by grid. Format 1 held only those of the scenario's own `grid`."""
    return {grid: curves} if any(isinstance(value, list) for value in curves.values()) else curves
