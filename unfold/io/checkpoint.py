"""Checkpoints: Lightning's own, with an `unfold` entry that holds a format version and the model's description."""

import pickle
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unfold.errors import InputError
from unfold.io.files import reading, require_version, shipped
from unfold.io.migrations.models import CHECKPOINT_VERSION, current_checkpoint
from unfold.plugins import loaded_class, names_a_class
from unfold.receivers.interface import Receiver
from unfold.receivers.registry import ModelSpec
from unfold.receivers.stages import OPERATORS, is_of_stage

FORMAT_VERSION = CHECKPOINT_VERSION
PREFIX = "receiver."


def split_operator(model: str | Path) -> tuple[str, str | None]:
    """NAME@paths as the name and the operator. A file that has such a name is only a file."""
    name, at, operator = str(model).rpartition("@")
    if not at or Path(model).exists():
        return str(model), None
    if operator not in OPERATORS and operator.isalpha():
        raise InputError(f"{model}: no such file, and the operator after @ must be one of {', '.join(OPERATORS)}")
    return (name, operator) if operator in OPERATORS else (str(model), None)


def locate(model: str | Path) -> Path:
    """The file of a shipped model's name, or of a path."""
    names = {path.stem: path for path in shipped("checkpoints").glob("*.ckpt")}
    name = split_operator(model)[0]
    path = names.get(name, Path(name))
    if not path.exists():
        raise InputError(f"{model}: no such file, and not a shipped model ({', '.join(sorted(names))})")
    return path


def read_checkpoint(model: str | Path) -> dict[str, Any]:
    """Load tensors and built-in types only: nothing that the file names is imported or run."""
    path = locate(model)
    with reading(path, "a checkpoint"):
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise InputError("is not a leo-unfold checkpoint: it holds more than tensors and plain values") from error
        except RuntimeError as error:
            if "TorchScript" in str(error):
                raise InputError("is an exported TorchScript model, not a checkpoint") from error
            raise
        if not isinstance(checkpoint, dict) or "unfold" not in checkpoint:
            raise InputError("is not a leo-unfold checkpoint")
        require_version(checkpoint["unfold"]["format_version"], FORMAT_VERSION)
        checkpoint = current_checkpoint(checkpoint)
        if operator := split_operator(model)[1]:
            checkpoint["unfold"]["trained_operator"] = checkpoint["unfold"]["spec"].get("operator")
            checkpoint["unfold"]["spec"]["operator"] = operator
        ModelSpec.from_dict(checkpoint["unfold"]["spec"])  # refuse a bad description here, under the file's name
        if not all(value.isfinite().all() for value in checkpoint["state_dict"].values()):
            raise InputError("has weights that are NaN or infinite")
    return checkpoint


def receiver_weights(checkpoint: dict[str, Any]) -> dict[str, Tensor]:
    state = checkpoint["state_dict"]
    return {key.removeprefix(PREFIX): value for key, value in state.items() if key.startswith(PREFIX)}


def carried_over(checkpoint: dict[str, Any], own: dict[str, Tensor], operator: str | None) -> dict[str, Tensor]:
    """A checkpoint's weights for a model on this `operator`. Stages that only the model has keep their `own`."""
    about, stored = checkpoint["unfold"], checkpoint["state_dict"]
    if operator == about.get("trained_operator", about["spec"].get("operator")):
        return stored
    kept = {key: value for key, value in stored.items() if key in own or not is_of_stage(key.removeprefix(PREFIX))}
    return {key: value for key, value in own.items() if is_of_stage(key.removeprefix(PREFIX))} | kept


def require_fit(module: nn.Module, weights: dict[str, Tensor], source: str | Path) -> None:
    expected = module.state_dict()
    for key in sorted(expected.keys() | weights.keys()):
        shapes = [tuple(side[key].shape) if key in side else "none" for side in (expected, weights)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"{source}: its weights do not fit the model: for {key}, expected {shapes[0]}, found {shapes[1]}"
            )


def load_weights(module: nn.Module, weights: dict[str, Tensor], source: str | Path) -> None:
    require_fit(module, weights, source)
    module.load_state_dict(weights)


def import_refusal(source: str | Path, classes: Sequence[str]) -> InputError:
    return InputError(
        f"{source}: names {', '.join(classes)}, and importing a class runs its code. If you trust this file, add "
        "--allow_import (in Python, allow_import=True)"
    )


def require_loaded(source: str | Path, classes: Sequence[str]) -> None:
    """Refuse the classes that would have to be imported."""
    if missing := [name for name in classes if loaded_class(name) is None]:
        raise import_refusal(source, missing)


def load_receiver(
    model: str | Path, slots: int | None = None, *, allow_import: bool = False, **scenario: Any
) -> tuple[Receiver, ModelSpec]:
    """A receiver ready to decode. Keyword arguments replace fields of the scenario that it was trained in."""
    checkpoint = read_checkpoint(model)
    spec = ModelSpec.from_dict(checkpoint["unfold"]["spec"])
    if not allow_import:
        require_loaded(model, spec.classes)
        if names_a_class(spec.scenario.channel):  # decoding does not need it, and simulating would import it
            scenario = {"channel": None} | scenario
    spec = replace(spec, scenario=replace(spec.scenario, **scenario))
    if slots is not None:
        spec = spec.with_slots(slots)
    receiver = spec.build()
    checkpoint["state_dict"] = carried_over(checkpoint, receiver.state_dict(prefix=PREFIX), spec.operator)
    load_weights(receiver, receiver_weights(checkpoint), model)
    return receiver.eval().requires_grad_(False), spec
