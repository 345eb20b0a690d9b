"""What a checkpoint brings to `--ckpt_path`: its settings."""

from collections.abc import Mapping
from typing import Any

from unfold.errors import InputError
from unfold.io.config import flatten
from unfold.plugins import names_a_class

SECTIONS = ("scenario", "model", "data")
OPTIMISER_KEYS = ("optimizer", "lr_scheduler")
# The trainer's settings that shape the weights or the curves. The others belong to one job: its folder, logs and time.
TRAINER_KEYS = (
    *("max_epochs", "min_epochs", "max_steps", "min_steps", "limit_train_batches", "overfit_batches"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm", "deterministic", "benchmark"),
    *("val_check_interval", "check_val_every_n_epoch", "log_every_n_steps", "limit_val_batches", "callbacks"),
    *("accelerator", "strategy", "devices", "num_nodes", "sync_batchnorm", "use_distributed_sampler"),
)
# A checkpoint's weights would override the first of these settings, and its optimiser's state the second.
HELD_BY_WEIGHTS = (
    *("kind", "head.kind", "head.widths", "head.chip_widths", "paths.layers", "start_from", "learn_alphabet"),
    *("learn_codes", "constant_modulus", "search", "readout", "args.head_widths"),
    *("whole.rounds", "whole.layers", "whole.last_layers", "whole.head_widths"),
    *("network.layers", "network.tied", "network.components", "network.constants", "args.blend"),
)
HELD_BY_OPTIMISER = ("learn", "freeze", "layer_rate", "head_rate", "alphabet_rate", "codebook_rate", "rate_decay")


def to_store(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a run's settings that its checkpoints hold."""
    trainer = {key: settings["trainer"][key] for key in TRAINER_KEYS}
    chosen = {key: settings[key] for key in OPTIMISER_KEYS if settings.get(key)}
    return {key: settings[key] for key in ("seed_everything", *SECTIONS)} | {"trainer": trainer} | chosen


def stored_settings(checkpoint: Mapping[str, Any], source: str, command: str) -> dict[str, Any]:
    """The defaults that a checkpoint gives a command. They are not yet fit for the parser: see `trust.py`."""
    about = checkpoint["unfold"]
    stored = about.get("settings")
    if stored is None and command != "fit":  # from a user's own Trainer, which leaves only the model's description
        model = {key: value for key, value in about["spec"].items() if key != "scenario"}
        return {"scenario": about["spec"].get("scenario", {}), "model": model | about.get("training", {})}
    if not isinstance(stored, dict) or not all(isinstance(stored.get(key), dict) for key in (*SECTIONS, "trainer")):
        raise InputError(
            f"{source}: holds no settings of a run, so it cannot be resumed; use --model.start_from instead"
        )
    settings = {key: stored[key] for key in ("seed_everything", *SECTIONS) if key in stored}
    if command != "fit":
        return settings
    trainer = {key: value for key, value in stored["trainer"].items() if key in TRAINER_KEYS}
    if checkpoint["global_step"] >= trainer.get("max_steps", -1):
        trainer.pop("max_steps", None)  # that limit is spent, so a resume must mean to go past it
    return settings | {"trainer": trainer} | {key: stored[key] for key in OPTIMISER_KEYS if stored.get(key)}


def require_unchanged(source: str, command: str, before: Mapping[str, Any], after: Mapping[str, Any]) -> None:
    """Refuse a flag that the stored weights or optimiser would silently override."""
    held = [f"model.{key}" for key in HELD_BY_WEIGHTS + (HELD_BY_OPTIMISER if command == "fit" else ())]
    held += ("model.operator", *OPTIMISER_KEYS) if command == "fit" else ()
    if after["model"]["learn_alphabet"]:
        held.append("scenario.alphabet")
    if after["model"]["learn_codes"]:
        held.append("scenario.codes")
    before, after = flatten(before), flatten(after)
    for key in sorted({*after, *(key for key in before if key.startswith(OPTIMISER_KEYS))}):
        if any(f"{key}.".startswith(f"{name}.") for name in held) and _plain(before.get(key)) != _plain(after.get(key)):
            raise InputError(
                f"{source}: has {key}={before.get(key)}, which would override your value {after.get(key)}. Remove "
                "that setting, or start a new run from these weights with --model.start_from."
            )


def _plain(value: Any) -> Any:
    return value.lower() if isinstance(value, str) and not names_a_class(value) else value
