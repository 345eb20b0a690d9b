"""What a checkpoint brings to `--ckpt_path`: its settings, none of which imports a class unasked, and its place."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from unfold.errors import InputError, warn
from unfold.io.checkpoint import import_refusal
from unfold.io.config import flatten
from unfold.plugins import names_a_class

SECTIONS = ("scenario", "model", "data")
# The trainer's settings that shape the weights or the curves. The others belong to one job: its folder, logs and time.
TRAINER_KEYS = (
    *("max_epochs", "min_epochs", "max_steps", "min_steps", "limit_train_batches", "overfit_batches"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm", "deterministic", "benchmark"),
    *("val_check_interval", "check_val_every_n_epoch", "log_every_n_steps", "limit_val_batches", "callbacks"),
    *("accelerator", "strategy", "devices", "num_nodes", "sync_batchnorm", "use_distributed_sampler"),
)
# These are imported already, and take only numbers and names.
PLAIN_CALLBACKS = [f"lightning.pytorch.callbacks.{name}" for name in ("EarlyStopping", "GradientAccumulationScheduler")]
# A checkpoint's weights would override the first of these settings, and its optimiser's state the second.
HELD_BY_WEIGHTS = (
    *("kind", "head.kind", "head.widths", "head.chip_widths", "paths.layers", "start_from", "learn_alphabet"),
    *("whole.rounds", "whole.layers", "whole.last_layers", "whole.head_widths"),
    *("network.layers", "network.tied", "network.components", "network.constants"),
)
HELD_BY_OPTIMISER = ("learn", "layer_rate", "head_rate", "alphabet_rate", "rate_decay")


def to_store(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a run's settings that its checkpoints hold."""
    trainer = {key: settings["trainer"][key] for key in TRAINER_KEYS}
    return {key: settings[key] for key in ("seed_everything", *SECTIONS)} | {"trainer": trainer}


def stored_settings(
    checkpoint: Mapping[str, Any], source: str, command: str, own: Mapping[str, Any], allow_import: bool
) -> dict[str, Any]:
    """The defaults that a checkpoint gives a command. `own` are the settings without it, whose classes are trusted."""
    stored = checkpoint["unfold"].get("settings")
    if not isinstance(stored, dict) or not all(isinstance(stored.get(key), dict) for key in (*SECTIONS, "trainer")):
        raise InputError(f"{source}: holds no settings of a run; use --model.start_from instead")
    trusted = {*_classes([own[key] for key in (*SECTIONS, "trainer")]), *PLAIN_CALLBACKS}

    def unasked(value: Any) -> list[str]:
        return [] if allow_import else [name for name in _classes(value) if name not in trusted]

    settings = {key: stored[key] for key in ("seed_everything", *SECTIONS) if key in stored}
    if names := unasked(settings):
        raise import_refusal(source, names)
    trainer = {key: value for key, value in stored["trainer"].items() if key in TRAINER_KEYS and command == "fit"}
    if checkpoint["global_step"] >= trainer.get("max_steps", -1):
        trainer.pop("max_steps", None)  # that limit is spent, so a resume must mean to go past it
    for key, value in list(trainer.items()):
        if names := unasked(value) or ([] if allow_import else _paths(value)):
            del trainer[key]
            if own["trainer"][key] in (None, "auto"):
                warn(f"{import_refusal(source, names)}. This run goes on without its trainer.{key}")
    return settings | {"trainer": trainer}


def require_unchanged(source: str, command: str, before: Mapping[str, Any], after: Mapping[str, Any]) -> None:
    """Refuse a flag that the stored weights or optimiser would silently override."""
    held = [f"model.{key}" for key in HELD_BY_WEIGHTS + (HELD_BY_OPTIMISER if command == "fit" else ())]
    if after["model"]["learn_alphabet"]:
        held.append("scenario.alphabet")
    before, after = flatten(before), flatten(after)
    for key in sorted(after):
        if any(f"{key}.".startswith(f"{name}.") for name in held) and _plain(before.get(key)) != _plain(after[key]):
            raise InputError(
                f"{source}: has {key}={before.get(key)}, which would override {after[key]}. "
                "Drop that setting, or begin a new run from these weights with --model.start_from."
            )


def settle_progress(checkpoint: dict[str, Any], accumulate: int) -> None:
    """Rewrite Lightning's counters as the next epoch and batch to train on, wherever the checkpoint was saved.

    Left alone, they count an epoch that `max_steps` cut short as whole, and skip one if `max_steps` is set.
    """
    loop = checkpoint["loops"]["fit_loop"]
    epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
    begun, done = epochs["current"]["started"], batches["current"]["processed"]
    within = done > 0 and not batches["is_last_batch"]
    done = done - done % accumulate if within else 0  # gradients that no step has used are not saved
    whole = begun - within
    for counts in epochs.values():
        counts.update(ready=whole + (done > 0), started=whole, processed=whole, completed=whole)
    total = batches["total"]["processed"] - within * (batches["current"]["processed"] - done)
    batches.update(is_last_batch=False, current=dict.fromkeys(batches["current"], done))
    batches["total"] = dict.fromkeys(batches["total"], total)
    loop.pop("epoch_loop.val_loop.batch_progress", None)


def _classes(value: Any, key: str = "") -> Iterator[str]:
    """All that we or the argument parser might import for a setting. The parser reads text as YAML once more."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _classes(inner, str(name).rpartition(".")[2])
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _classes(inner, key)
    elif isinstance(value, str):
        ours = key in ("kind", "layer", "denoiser", "channel") and names_a_class(value)
        if ours or key == "class_path" or re.search(r"[{\n]|:\s", value):
            yield value


def _paths(value: Any) -> list[str]:
    """Where the trainer takes an object, the parser also takes bare text such as `module.Class`."""
    items = value if isinstance(value, list | tuple) else [value]
    return [item for item in items if isinstance(item, str) and not re.fullmatch(r"[\w,:-]+", item)]


def _plain(value: Any) -> Any:
    return value.lower() if isinstance(value, str) and not names_a_class(value) else value
