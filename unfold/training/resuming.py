"""The settings that a checkpoint holds, and that it brings to `--ckpt_path`."""

from collections.abc import Mapping
from typing import Any

from unfold.errors import InputError
from unfold.io.config import flatten
from unfold.io.migrations import CONFIG_VERSION, current_config
from unfold.io.private_api import without_unserialised
from unfold.receivers.registry import ModelSpec

SECTIONS = ("seed_everything", "scenario", "model", "data")
OPTIMISER_KEYS = ("optimizer", "lr_scheduler")
# The trainer's settings that shape the weights or the curves. The others belong to one job: its folder, logs and time.
TRAINER_KEYS = (
    *("max_epochs", "min_epochs", "max_steps", "min_steps", "limit_train_batches", "overfit_batches"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm", "deterministic", "benchmark"),
    *("val_check_interval", "check_val_every_n_epoch", "log_every_n_steps", "limit_val_batches", "callbacks"),
    *("accelerator", "strategy", "devices", "num_nodes", "sync_batchnorm", "use_distributed_sampler"),
)
# A checkpoint's weights would silently override the first of these keys of `model`, and its optimiser the second.
HELD_BY_WEIGHTS = ("kind", "start_from", "constant_modulus", "network.constants", "args.blend")
HELD_BY_OPTIMISER = ("learn", "freeze", "layer_rate", "head_rate", "alphabet_rate", "codebook_rate", "rate_decay")


def to_store(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a run's settings that its checkpoints hold."""
    kept = {key: settings[key] for key in (*SECTIONS, *OPTIMISER_KEYS) if settings.get(key) is not None}
    trainer = {key: value for key, value in settings.get("trainer", {}).items() if key in TRAINER_KEYS}
    return {"format_version": CONFIG_VERSION, **kept, "trainer": trainer}


def stored_model(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario and the sections of a checkpoint's model, less those that its kind does not read."""
    spec = ModelSpec.from_dict(checkpoint["unfold"]["spec"])
    return {key: value for key, value in spec.to_dict().items() if key not in spec.unread}


def stored_settings(checkpoint: Mapping[str, Any], command: str) -> dict[str, Any]:
    """The defaults that a checkpoint gives a command. They may name classes: see `trust.py`."""
    about = checkpoint["unfold"]
    if command == "fit" and not ("settings" in about and "optimizer_states" in checkpoint):
        raise InputError("holds no state of a run of `fit`, so it cannot be resumed; use --model.start_from instead")
    if "settings" not in about:  # from a user's own Trainer
        model = stored_model(checkpoint)
        return {"scenario": model.pop("scenario"), "model": model | about.get("training", {})}
    settings = to_store(current_config(without_unserialised(about["settings"]), is_of_run=True))
    if command == "fit" and checkpoint["global_step"] >= settings["trainer"].get("max_steps", -1):
        settings["trainer"].pop("max_steps", None)  # that limit is spent, so a resume must mean to go past it
    wanted = (*SECTIONS, *OPTIMISER_KEYS, "trainer") if command == "fit" else SECTIONS
    return {key: value for key, value in settings.items() if key in wanted}


def require_unchanged(
    source: str, command: str, stored: Mapping[str, Any], settings: Mapping[str, Any], given: Mapping[str, Any]
) -> None:
    """Refuse a setting that the stored weights or optimiser would override. One of another shape does not load."""
    held = [f"model.{key}" for key in HELD_BY_WEIGHTS]
    if command == "fit":
        held += [*(f"model.{key}" for key in (*HELD_BY_OPTIMISER, "operator", "lr_interval")), *OPTIMISER_KEYS]
    held += [f"scenario.{part}" for part in ("alphabet", "codes") if settings["model"][f"learn_{part}"]]
    before, after = flatten(stored), flatten(settings)
    for key in sorted({*before, *after}):
        is_held, is_given = (any(f"{key}.".startswith(f"{name}.") for name in names) for names in (held, given))
        if is_held and is_given and before.get(key) != after.get(key):
            raise InputError(
                f"{source}: has {key}={before.get(key)}, which would override your value {after.get(key)}. Remove "
                "that setting, or start a new run from these weights with --model.start_from."
            )
