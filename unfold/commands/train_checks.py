"""The settings of `fit`, `validate` and `test` that cannot work, or that would have no effect."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from unfold.commands.launching import hardware, require_local
from unfold.commands.train_flags import Request
from unfold.errors import InputError, require_count, warn
from unfold.link.idle_keys import idle_keys
from unfold.link.scenario import INTERFERER_KEYS
from unfold.training.data import BurstDataModule
from unfold.training.hardware import require_single_precision
from unfold.training.model_settings import idle_model_settings, warn_of_idle
from unfold.training.module import ReceiverModule
from unfold.training.resuming import HELD_BY_OPTIMISER, OPTIMISER_KEYS

LEAST = {"max_epochs": -1, "accumulate_grad_batches": 1, "check_val_every_n_epoch": 1, "log_every_n_steps": 0}
VARYING = ("snr_db", "activity", "on_grid_share", "physical_share", "ranges", "cases")
# Keys of the scenario that no receiver reads.
SIMULATED = [
    f"scenario.{key}"
    for key in ("snr_db", "ebn0_db", "cn0_dbhz", "backoff_db", "linewidth_hz", "strangers", "channel", *INTERFERER_KEYS)
]
FOR_FIT_ALONE = (
    *OPTIMISER_KEYS,
    *(f"model.{key}" for key in (*HELD_BY_OPTIMISER, "clip_norm")),
    *(f"data.{key}" for key in (*VARYING, "train_bursts", "train_seed")),
    *(f"trainer.{key}" for key in ("max_epochs", "max_steps", "min_epochs", "min_steps", "limit_train_batches")),
    *(f"trainer.{key}" for key in ("accumulate_grad_batches", "gradient_clip_val", "sync_batchnorm")),
    *(f"trainer.{key}" for key in ("val_check_interval", "check_val_every_n_epoch", "num_sanity_val_steps")),
    "log_model",
)


def checked_trainer(options: Mapping[str, Any]) -> dict[str, Any]:
    """The trainer's arguments, as a command can run with them."""
    for key, least in LEAST.items():
        if options[key] is not None:
            require_count(f"trainer.{key}", options[key], least)
    require_single_precision(options["precision"])
    require_local("trainer.default_root_dir", options["default_root_dir"])
    checked = {**options, **hardware(options["accelerator"], options["strategy"], options["devices"])}
    if options["deterministic"] is True and checked["accelerator"] != "cpu":
        checked["deterministic"] = "warn"
        warn(
            "on a GPU, trainer.deterministic=true is treated as `warn`, because some of the receivers' "
            "operations have no deterministic GPU version. Two runs may differ in the last digits"
        )
    return checked


def warn_of_idle_flags(request: Request, module: ReceiverModule, data: BurstDataModule) -> None:
    """Every setting that the user gave takes effect, or is named here."""
    idle, settings = idle_model_settings(module) | _idle_in_data(data), request.settings
    if request.command != "fit":
        idle |= dict.fromkeys(FOR_FIT_ALONE, f"`{request.command}` does not train")
        other = "validation" if request.command == "test" else "test"
        idle[f"data.{other}_bursts"] = f"`{request.command}` does not use them"
        if not request.checkpoint and module.started_from is None:
            warn(f"`{request.command}` has no --ckpt_path, so it evaluates untrained weights")
    elif (
        settings["data"]["train_seed"] is not None
        and settings["seed_everything"]
        and "seed_everything" in request.given
    ):
        warn(
            "seed_everything does not choose the training bursts, because data.train_seed is set, as it is to repeat a "
            "run of an earlier release. To vary them, give --data.train_seed=null"
        )
    for split in {"val", "test", "predict"} - {"test" if request.command == "test" else "val"}:
        idle[f"trainer.limit_{split}_batches"] = f"`{request.command}` does not use them"
    idle["weights_only"] = "only tensors and plain values are ever read"
    if settings["trainer"]["gradient_clip_val"] is None:
        idle["trainer.gradient_clip_algorithm"] = "it needs trainer.gradient_clip_val, and model.clip_norm is a norm"
    warn_of_idle(idle, request.given)


def _idle_in_data(data: BurstDataModule) -> dict[str, str]:
    if data.captured is not None:
        unused = [*(f"data.{split}_bursts" for split in ("train", "validation", "test")), *SIMULATED]
        return dict.fromkeys(unused, "the bursts are those of data.captures")
    # A range or a case may switch on what another key needs.
    first, *others = map(idle_keys, [data.scenario, *data.variation.examples()])
    idle = {key: reason for key, reason in first.items() if all(key in other for other in others)}
    named = {f"scenario.{key}": idle[key] for key in idle if getattr(data.scenario, key) is not None}
    if all(one.spot for one in data.variation.examples()):
        named["data.physical_share"] = "a spot is always physical"
    return named | {f"data.ranges.{key}": idle[key] for key in idle} | {"data.held_out": "it needs data.captures"}


def check_monitors(callbacks: list[Any], plateau: str | None, logged: list[str]) -> None:
    """Refuse a metric that will never come now, and not after the first epoch."""
    watchers = [callback for callback in callbacks if isinstance(callback, EarlyStopping | ModelCheckpoint)]
    if len(watchers) < len(callbacks):
        return  # another callback may log it
    watched = [(type(one).__name__, one.monitor) for one in watchers if vars(one).get("strict", True)]
    for watcher, name in [*watched, ("ReduceLROnPlateau", plateau)]:
        if name and name not in (*logged, "step", "epoch") and not name.startswith("train/"):
            known = ", ".join(key for key in logged if key.startswith("val/"))
            raise InputError(f"{watcher} monitors {name}, which is not logged: try {known} or train/loss")
