"""`fit`, `validate` and `test`: LightningCLI with a folder for each run, and resuming that ignores no flag."""

import json
import sys
from contextlib import suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import ArgsType, LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from unfold.commands.parsing import add_import_switch
from unfold.errors import InputError, require_count
from unfold.evaluation.tracking import wandb_logger
from unfold.io.checkpoint import locate, read_checkpoint
from unfold.io.config import FORMAT_VERSION, as_argument, inline_configs
from unfold.io.own_link import settings_of_codes
from unfold.link.scenario import Scenario
from unfold.training.captures import CaptureDataModule, captured_link
from unfold.training.dashboard import Dashboard
from unfold.training.data import BurstDataModule
from unfold.training.lightning_warnings import quiet_lightning, refusals_as_input_errors
from unfold.training.module import ReceiverModule
from unfold.training.resuming import require_unchanged, stored_settings, to_store
from unfold.training.saving import LastCheckpoint, SafeCheckpointIO
from unfold.training.signals import StopAtOnce
from unfold.training.summary import Summary

TRAINER_DEFAULTS = {
    "max_epochs": 10,
    "default_root_dir": "runs",
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,  # the data module splits the bursts between ranks
    "enable_model_summary": False,
    "inference_mode": False,  # metrics that were reset under it cannot be updated in a later fit
}
LEAST = {"max_epochs": -1, "accumulate_grad_batches": 1, "check_val_every_n_epoch": 1, "log_every_n_steps": 0}


class TrainingCLI(LightningCLI):
    """With --ckpt_path, the checkpoint's settings become the defaults, and flags are honoured or refused."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(Scenario, "scenario")
        parser.link_arguments("scenario", "model.scenario", apply_on="instantiate")
        parser.link_arguments("scenario", "data.scenario", apply_on="instantiate")
        parser.add_argument("--run_name", type=str | None, help="The run's folder. Unset, it is named by the time.")
        add_import_switch(parser)
        parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        assert isinstance(args, list)
        command, *flags = inline_configs(args, self._parser(args[0]))
        self.config = parser.parse_args([command, *flags])
        if link := settings_of_codes(self.config[command].scenario.as_dict()):
            flags = [as_argument({"scenario": link}), *flags]
            self.config = parser.parse_args([command, *flags])
        if (data := self.config[command].data).captures is not None:
            link = captured_link(data.captures, Scenario(**self.config[command].scenario.as_dict()), data.codes)
            flags = [as_argument({"scenario": link}), *flags]
            self.config = parser.parse_args([command, *flags])
        self.stored_callbacks: dict[str, Any] = {}
        if (source := self.config[command].ckpt_path) is None:
            return
        checkpoint = read_checkpoint(source)
        if command == "fit" and "optimizer_states" not in checkpoint:
            raise InputError(f"{source}: holds only weights, so it cannot be resumed; use --model.start_from instead")
        allowed = self.config[command].allow_import
        stored = as_argument(stored_settings(checkpoint, source, command, self._settings(), allowed))
        self.config = parser.parse_args([command, stored])
        before = self._settings()  # with the defaults of keys that are newer than the checkpoint
        self.config = parser.parse_args([command, stored, *flags, f"--ckpt_path={locate(source)}"])
        require_unchanged(source, command, before, self._settings())
        self.config[command].model.start_from = None
        self.stored_callbacks = checkpoint.get("callbacks", {})

    def _parse_ckpt_path(self) -> None:
        """Lightning would read the checkpoint's hyperparameters here, and import the classes that they name."""

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self._get(self.config_init, "trainer")
        _check_trainer(options)
        self.datamodule = self.datamodule.source(self.model.receiver.reads, self.model.alphabet is not None)
        if isinstance(self.datamodule, CaptureDataModule) and self.model.learn == "head":
            self.model.receiver.keep_frozen_work()
        if options.accelerator == "auto" and not torch.cuda.is_available():
            kwargs["accelerator"] = "cpu"  # not Apple's MPS, which lacks the double precision that we use
        self.folder = _new_folder(Path(options.default_root_dir or "runs"), self._get(self.config, "run_name"))
        settings = self._settings()
        stored = to_store(settings)
        self.summary = Summary(_validation_bursts(settings))
        self.summary.load_state_dict(self.stored_callbacks.get(self.summary.state_key, {}))
        callbacks = [StopAtOnce(), Dashboard(self.folder), self.summary, *_listed(options.callbacks)]
        if options.enable_checkpointing is not False:
            callbacks.append(LastCheckpoint(self.folder / "checkpoints"))
        if options.enable_progress_bar is not False and not any(isinstance(one, ProgressBar) for one in callbacks):
            callbacks.append(TQDMProgressBar())
        if options.logger in (None, True):
            kwargs["logger"] = [wandb_logger(self.folder), CSVLogger(self.folder, name="", version="")]
        plugins = [SafeCheckpointIO(stored), *_listed(options.plugins)]
        try:
            trainer = super().instantiate_trainer(callbacks=callbacks, plugins=plugins, **kwargs)
        except Exception:
            with suppress(OSError):
                self.folder.rmdir()  # so that the next try gets its name
            raise
        if _is_first_process():
            again = {"format_version": FORMAT_VERSION} | settings | {"run_name": None, "allow_import": False}
            (self.folder / "config.yaml").write_text(yaml.safe_dump(again, sort_keys=False), encoding="utf-8")
            print(f"Run folder: {self.folder}", file=sys.stderr)
            for logger in trainer.loggers:
                logger.log_hyperparams(stored)
        return trainer

    def before_fit(self) -> None:
        # The model as it starts is the first point of every curve.
        if not self.summary.first and self.trainer.limit_val_batches and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            self.trainer.validate(self.model, self.datamodule, self._get(self.config, "ckpt_path"), verbose=False)
            _check_monitors(_listed(self._get(self.config_init, "trainer.callbacks")), [*self.trainer.callback_metrics])

    def after_fit(self) -> None:
        if self.summary.first and self.summary.latest["step"] != self.trainer.global_step:  # it ended within an epoch
            self.trainer.validate(self.model, self.datamodule, verbose=False)

    def _settings(self) -> dict[str, Any]:
        command = self.config.subcommand
        return yaml.safe_load(self._parser(command).dump(self.config[command], skip_none=False))


def run(arguments: list[str]) -> None:
    """Run `fit`, `validate` or `test`, the first of the arguments."""
    parser = {"exit_on_error": False, "prog": "unfold"}
    with quiet_lightning(), refusals_as_input_errors():
        cli = TrainingCLI(
            ReceiverModule,
            BurstDataModule,
            args=arguments,
            save_config_callback=None,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            parser_kwargs=parser | {command: dict(parser) for command in LightningCLI.subcommands()},
        )
    for logger in cli.trainer.loggers:
        if isinstance(logger, WandbLogger):
            logger.experiment.finish()
    if cli.subcommand == "fit" and cli.trainer.is_global_zero:
        print(cli.summary.line())


def _check_trainer(options: Any) -> None:
    for key, least in LEAST.items():
        if options[key] is not None:
            require_count(f"trainer.{key}", options[key], least)
    if str(options.precision) not in ("None", "32", "32-true"):
        raise InputError(f"trainer.precision is {options.precision}, but the receivers work in complex64: use 32-true")


def _check_monitors(callbacks: list[Any], logged: list[str]) -> None:
    """Refuse a metric that will never come now, and not after the first epoch."""
    watchers = [callback for callback in callbacks if isinstance(callback, EarlyStopping | ModelCheckpoint)]
    if len(watchers) < len(callbacks):
        return  # another callback may log it
    for callback in watchers:
        name, strict = callback.monitor or "step", vars(callback).get("strict", True)
        if strict and name not in (*logged, "step", "epoch") and not name.startswith("train/"):
            known = ", ".join(key for key in logged if key.startswith("val/"))
            raise InputError(
                f"{type(callback).__name__} watches {name}, which is not logged: try {known} or train/loss"
            )


def _validation_bursts(settings: dict[str, Any]) -> str:
    """What decides the validation bursts and their order."""
    trainer = [settings["trainer"][key] for key in ("limit_val_batches", "devices", "num_nodes")]
    return json.dumps([settings["scenario"], settings["data"] | {"workers": 0}, trainer])


def _new_folder(root: Path, name: str | None) -> Path:
    stem = name or datetime.now().strftime("%Y%m%d-%H%M%S")
    for attempt in count(1):
        folder = root / (stem if attempt == 1 else f"{stem}-{attempt}")
        if not _is_first_process():
            break  # only rank 0 writes
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            continue
    return folder


def _is_first_process() -> bool:
    return bool(rank_zero_only(lambda: True)())


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
