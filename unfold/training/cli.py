"""`fit`, `validate` and `test`: LightningCLI with a folder for each run, and resuming that ignores no flag."""

import warnings
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentError
from lightning import Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.cli import ArgsType, LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger, WandbLogger
from lightning.pytorch.utilities import rank_zero_info, rank_zero_only

from unfold.errors import InputError, require_count
from unfold.evaluation.tracking import wandb_logger
from unfold.io.checkpoint import locate, read_checkpoint
from unfold.io.config import FORMAT_VERSION, as_argument, flatten, inline_configs
from unfold.link.scenario import Scenario
from unfold.training.dashboard import Dashboard
from unfold.training.data import BurstDataModule
from unfold.training.module import ReceiverModule
from unfold.training.saving import LastCheckpoint, SafeCheckpointIO
from unfold.training.signals import StopAtOnce

TRAINER_DEFAULTS = {
    "max_epochs": 10,
    "default_root_dir": "runs",
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,  # the data module splits the bursts between ranks
    "enable_model_summary": False,
    "inference_mode": False,  # metrics that were reset under it cannot be updated in a later fit
}
# A checkpoint's weights would override the first of these settings, and its optimiser's state the second.
HELD_BY_WEIGHTS = (
    "kind",
    "head.kind",
    "head.widths",
    "network.layers",
    "network.tied",
    "network.components",
    "network.constants",
    "paths.layers",
    "start_from",
)
HELD_BY_OPTIMISER = ("learn", "layer_rate", "head_rate", "rate_decay")


class TrainingCLI(LightningCLI):
    """With --ckpt_path, the checkpoint's settings become the defaults, and flags are honoured or refused."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(Scenario, "scenario")
        parser.link_arguments("scenario", "model.scenario", apply_on="instantiate")
        parser.link_arguments("scenario", "data.scenario", apply_on="instantiate")
        parser.add_argument("--run_name", type=str | None, help="The run's folder. Unset, it is named by the time.")
        parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        assert isinstance(args, list)
        command, *flags = inline_configs(args)
        self.config = parser.parse_args([command, *flags])
        source = self.config[command].ckpt_path
        if source is None:
            return
        checkpoint = read_checkpoint(source)
        if command == "fit" and "optimizer_states" not in checkpoint:
            raise InputError(f"{source}: holds only weights, so it cannot be resumed; use --model.start_from instead")
        stored = checkpoint["unfold"]["settings"]
        self.config = parser.parse_args([command, as_argument(stored), *flags, f"--ckpt_path={locate(source)}"])
        held = tuple(f"model.{key}" for key in HELD_BY_WEIGHTS + (HELD_BY_OPTIMISER if command == "fit" else ()))
        before, after = flatten(stored), flatten(self._settings())
        for key in sorted(after):
            if key.startswith(held) and before.get(key) != after[key]:
                raise InputError(
                    f"{source}: has {key}={before.get(key)}, which would override {after[key]}. "
                    "Drop that setting, or begin a new run from these weights with --model.start_from."
                )
        self.config[command].model.start_from = None

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self._get(self.config_init, "trainer")
        if options.max_epochs is not None:
            require_count("trainer.max_epochs", options.max_epochs, -1)
        self.folder = _new_folder(Path(options.default_root_dir or "runs"), self._get(self.config, "run_name"))
        settings = self._settings()
        stored = {key: settings[key] for key in ("scenario", "model", "data")}
        stored["trainer"] = {"max_epochs": options.max_epochs}
        callbacks = [StopAtOnce(), Dashboard(self.folder), *_listed(options.callbacks)]
        if options.enable_checkpointing is not False:
            callbacks.append(LastCheckpoint(self.folder / "checkpoints"))
        if options.enable_progress_bar is not False and not options.callbacks:
            callbacks.append(TQDMProgressBar())
        if options.logger in (None, True):
            kwargs["logger"] = [wandb_logger(self.folder), CSVLogger(self.folder, name="", version="")]
        plugins = [SafeCheckpointIO(stored), *_listed(options.plugins)]
        trainer = super().instantiate_trainer(callbacks=callbacks, plugins=plugins, **kwargs)
        if _is_first_process():
            text = yaml.safe_dump({"format_version": FORMAT_VERSION} | settings | {"run_name": None}, sort_keys=False)
            (self.folder / "config.yaml").write_text(text, encoding="utf-8")
            rank_zero_info(f"Run folder: {self.folder}")
            for logger in trainer.loggers:
                logger.log_hyperparams(stored)
        return trainer

    def before_fit(self) -> None:
        # The untrained model is the first point of every curve.
        if (
            self._get(self.config, "ckpt_path") is None
            and self.trainer.limit_val_batches
            and not self._get(self.config, "trainer.fast_dev_run")
        ):
            self.trainer.validate(self.model, self.datamodule, verbose=False)

    def _settings(self) -> dict[str, Any]:
        command = self.config.subcommand
        return yaml.safe_load(self._parser(command).dump(self.config[command], skip_none=False))


def run(arguments: list[str]) -> None:
    """Run `fit`, `validate` or `test`, the first of the arguments."""
    for noise in (
        "LightningCLI's args parameter",
        ".*does not have many workers",
        ".*LeafSpec",
        ".*exists and is not empty",
    ):
        warnings.filterwarnings("ignore", noise)
    parser = {"exit_on_error": False, "prog": "unfold"}
    try:
        cli = TrainingCLI(
            ReceiverModule,
            BurstDataModule,
            args=arguments,
            save_config_callback=None,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            parser_kwargs=parser | {command: dict(parser) for command in LightningCLI.subcommands()},
        )
    except ArgumentError as error:
        raise InputError(str(error)) from error
    for logger in cli.trainer.loggers:
        if isinstance(logger, WandbLogger):
            logger.experiment.finish()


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
