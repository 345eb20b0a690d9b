"""Which weights train, and where they start."""

import sys
from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase
from itertools import count, islice
from typing import Any

from lightning.pytorch.utilities import rank_zero_only
from torch import nn

from unfold.errors import InputError, warn
from unfold.io.checkpoint import (
    INDEX,
    PREFIX,
    flat,
    last_before,
    load_weights,
    read_checkpoint,
    receiver_weights,
)
from unfold.receivers.registry import ModelSpec
from unfold.receivers.stages import is_of_stage

# The parts of a module, and the arguments that give their learning rates.
RATES = {"layers": "layer_rate", "head": "head_rate", "alphabet": "alphabet_rate", "codebook": "codebook_rate"}

Patterns = list[str] | str | None


def part_of(name: str) -> str:
    """The part of a receiver that a weight belongs to."""
    return "head" if name.startswith(("head.", "readout.head.")) else "layers"


def trained_parts(module: nn.Module) -> dict[str, list[nn.Parameter]]:
    """The weights of a `ReceiverModule` that train, by part."""
    parts: dict[str, list[nn.Parameter]] = {part: [] for part in RATES}
    for name, weight in module.named_parameters():
        part = part_of(name.removeprefix(PREFIX)) if name.startswith(PREFIX) else name.partition(".")[0]
        if weight.requires_grad and part in parts:
            parts[part].append(weight)
    return {part: weights for part, weights in parts.items() if weights}


def renumber(optimizer: dict[str, Any], module: nn.Module) -> None:
    """Fit a stored optimiser that has no moments to the weights that train. It has one group, or one for each part."""
    sizes, groups, numbers = [len(part) for part in trained_parts(module).values()], optimizer["param_groups"], count()
    for group, size in zip(groups, sizes if len(groups) > 1 else [sum(sizes)], strict=False):
        group["params"] = list(islice(numbers, size))


def choose_trained(module: nn.Module, learn: str, freeze: Patterns) -> None:
    """Freeze what `learn` leaves out of a `ReceiverModule`, and what `freeze` names."""
    named = dict(module.get_submodule("receiver").named_parameters(remove_duplicate=False))
    for pattern in _listed(freeze):
        if not any(_matches(name, pattern) for name in named):
            raise InputError(f"model.freeze: {pattern!r} matches no weight; they are {_some(_by_kind(named), 12)}")
    frozen = {id(weight) for name, weight in named.items() if _is_frozen(name, learn, freeze)}
    if thawed := [name for name, weight in named.items() if not weight.requires_grad and id(weight) not in frozen]:
        warn(f"{_some(_by_kind(thawed))} will be trained in spite of requires_grad=False: name it in model.freeze")
    for weight in named.values():
        weight.requires_grad_(id(weight) not in frozen)
    if not trained_parts(module):
        cure = f": set model.learn_{learn}" if learn in ("alphabet", "codes") else ""
        left = " outside model.freeze" if freeze else ""
        raise InputError(f"model.learn is {learn}, but this model has no such weights to train{left}{cure}")


def hold_frozen_statistics(receiver: nn.Module, learn: str, freeze: Patterns) -> None:
    """A frozen part keeps its batch statistics too."""
    for name, part in receiver.named_modules() if freeze else receiver.named_children():
        own = [f"{name}.{weight}" for weight, _ in part.named_parameters()] if freeze else []
        if name and part.training and all(_is_frozen(one, learn, freeze) for one in own or [f"{name}."]):
            part.eval()


def start_from(model: str, receiver: nn.Module, codebook: nn.Module | None, spec: ModelSpec) -> None:
    """Copy a checkpoint's weights, and say what was copied. Further layers start as the last one stored."""
    checkpoint, own = read_checkpoint(model), receiver.state_dict()
    stored, notes = receiver_weights(checkpoint), []
    heads = [{key: value.shape for key, value in side.items() if part_of(key) == "head"} for side in (stored, own)]
    if not heads[0].items() <= heads[1].items():  # a head that only adds parts keeps the stored ones
        stored = {key: value for key, value in stored.items() if key not in heads[0]}
    layers = [key for key in own if key not in heads[1]]
    repeated = {key: last for key in layers if key not in stored and (last := last_before(key, stored))}
    repeated = {key: last for key, last in repeated.items() if stored[last].shape == own[key].shape}
    dropped = {key for key in stored if key not in own and (last_before(key, own) or is_of_stage(key))}
    chosen = {key: value for key, value in stored.items() if key not in dropped}
    chosen |= {key: stored[last] for key, last in repeated.items()}
    # The stages, and the weights that a user's class or a denoiser adds, keep the start that they were given.
    new = {key: own[key] for key in own if key not in chosen and (spec.adds_weights or is_of_stage(key))}
    load_weights(receiver, chosen | new, model)

    if repeated:
        notes.append(f"Repeated the last stored layer for {_some(map(_layer_of, repeated))}.")
    if dropped:
        notes.append(f"Left out {_some(_layer_of(key) for key in stored if key in dropped)}.")
    if new:
        notes.append(f"Untrained: {_some(_by_kind('head' if key in heads[1] else key for key in new))}.")
    codes = checkpoint["state_dict"].get("codebook.pairs")
    if codebook is not None and codes is not None and codes.shape == codebook.state_dict()["pairs"].shape:
        was_flat = checkpoint["unfold"].get("training", {}).get("constant_modulus")  # then the moduli mean nothing
        codebook.load_state_dict({"pairs": flat(codes) if was_flat else codes})
        notes.append("Copied the learned codes.")
    elif codes is not None:
        notes.append("Left out the learned codes.")
    if (trained_on := checkpoint["unfold"]["spec"].get("operator")) not in (None, spec.operator):
        notes.append(f"They were trained with model.operator={trained_on}, which this run does not set.")
    line = " ".join([f"Copied {len(chosen)} of {len(own)} tensors from {model}.", *notes])
    rank_zero_only(lambda: print(line, file=sys.stderr))()


def _layer_of(key: str) -> str:
    return key[: max((found.end() for found in INDEX.finditer(key)), default=None)]


def _by_kind(names: Iterable[str]) -> Iterable[str]:
    return (INDEX.sub("*", name) for name in names)


def _some(names: Iterable[str], most: int = 4) -> str:
    different = list(dict.fromkeys(names))
    return ", ".join(different[:most]) + (f" and {len(different) - most} more" if len(different) > most else "")


def _is_frozen(name: str, learn: str, freeze: Patterns) -> bool:
    return learn not in ("both", part_of(name)) or any(_matches(name, pattern) for pattern in _listed(freeze))


def _matches(name: str, pattern: str) -> bool:
    """A pattern may name a weight or a module, with or without a checkpoint's prefix."""
    return any(fnmatchcase(name, pattern.removeprefix(PREFIX) + end) for end in ("", ".*"))


def _listed(patterns: Patterns) -> Collection[str]:
    return [patterns] if isinstance(patterns, str) else patterns or ()
