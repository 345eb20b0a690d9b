"""`fit`, `validate` and `test`: build the module, the data and the trainer, and run them in a folder of their own."""

import os
import secrets
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from jsonargparse import Namespace
from lightning import LightningDataModule, Trainer, seed_everything
from lightning.pytorch.cli import instantiate_class
from lightning.pytorch.loggers import WandbLogger

from unfold.commands.launching import leave_process_group_at_exit
from unfold.commands.train_checks import check_monitors, checked_trainer, warn_of_idle_flags
from unfold.commands.train_flags import new_parser, read_request
from unfold.errors import InputError
from unfold.io.private_api import instantiated
from unfold.training.callbacks import AverageSaver
from unfold.training.data import BurstDataModule
from unfold.training.lightning_warnings import quiet_lightning, refusals_as_input_errors
from unfold.training.model_settings import held_warnings
from unfold.training.module import ReceiverModule
from unfold.training.resuming import OPTIMISER_KEYS
from unfold.training.run import Run, listed
from unfold.training.sources import keep_source


def run(arguments: list[str]) -> None:
    """Run `fit`, `validate` or `test`, the first of the arguments."""
    with quiet_lightning(), refusals_as_input_errors(), ExitStack() as cleanup:
        parser = new_parser(command := arguments[0])
        request = read_request(parser, arguments)
        this = Run(command, request.settings, request.checkpoint)
        _seed(this.settings, cleanup)

        config = instantiated(parser, request.config)
        options = checked_trainer(vars(config.trainer))
        module = _module(config, command, has_weights=bool(this.checkpoint))
        data = BurstDataModule(config.scenario, **vars(config.data))
        source = data.source(module.receiver.reads, module.learn_alphabet, module.learn_codes)
        warn_of_idle_flags(request, module, data)
        trainer = _trainer(this, options, cleanup)
        if this.first:
            keep_source(this.folder, module.spec, this.settings)
            this.begin_records(trainer.loggers)

        if command == "fit":
            _fit(trainer, module, source, this, config)
        else:
            getattr(trainer, command)(module, source, this.settings["ckpt_path"], config.verbose)
    leave_process_group_at_exit()
    for logger in trainer.loggers:
        if isinstance(logger, WandbLogger):
            logger.experiment.finish()
    if command == "fit" and trainer.is_global_zero:
        print(this.summary.line())


def _seed(settings: dict[str, Any], cleanup: ExitStack) -> None:
    """Lightning publishes the seed in the environment, where the data module and further processes find it."""
    if (published := os.environ.get("PL_GLOBAL_SEED")) is None:
        cleanup.callback(os.environ.pop, "PL_GLOBAL_SEED", None)
    if settings["seed_everything"] is True:  # Lightning would take 0
        settings["seed_everything"] = int(published or secrets.randbits(32))
    if settings["seed_everything"] is not False:
        seed_everything(settings["seed_everything"], workers=True)


def _module(config: Namespace, command: str, has_weights: bool) -> ReceiverModule:
    arguments = vars(config.model) | {key: _factory(key, config.get(key)) for key in OPTIMISER_KEYS if command == "fit"}
    if has_weights:
        arguments["start_from"] = None  # it may be gone, and its weights would be replaced
    with held_warnings():
        return ReceiverModule(config.scenario, **arguments)


def _factory(key: str, chosen: Namespace | None) -> Callable[[Any], Any] | None:
    """From the weights to an optimiser, or from that to a scheduler."""
    if not chosen:
        return None

    def build(first: Any) -> Any:
        arguments = {**chosen.get("init_args", {}), **chosen.get("dict_kwargs", {})}
        try:
            return instantiate_class(first, {"class_path": chosen.class_path, "init_args": arguments})
        except (ValueError, TypeError, KeyError, ArithmeticError) as error:
            raise InputError(f"{key}: {chosen.class_path} does not accept these settings: {error}") from error

    return build


def _trainer(this: Run, options: dict[str, Any], cleanup: ExitStack) -> Trainer:
    with this.trainer_arguments(options, cleanup) as arguments:
        trainer = Trainer(**arguments)
        if trainer.is_global_zero and not this.first:
            raise InputError(
                "several processes were launched, but the trainer is set up for one: set trainer.devices to the "
                "number of tasks on each node, and trainer.num_nodes to the number of nodes"
            )
    return trainer


def _fit(trainer: Any, module: ReceiverModule, data: LightningDataModule, this: Run, config: Namespace) -> None:
    """Train, with a validation before and after: those are the ends of every curve, and the closing line."""
    summary, checkpoint = this.summary, this.settings["ckpt_path"]
    if not summary.first and trainer.limit_val_batches and not trainer.fast_dev_run:
        trainer.validate(module, data, checkpoint, verbose=False)
        plateau = config.get("lr_scheduler.init_args.monitor")
        check_monitors(listed(config.trainer.callbacks), plateau, [*trainer.callback_metrics])
    trainer.fit(module, data, ckpt_path=checkpoint)
    averaged = any(isinstance(one, AverageSaver) and one.averaged for one in trainer.callbacks)
    if summary.first and (averaged or summary.latest["step"] != trainer.global_step):
        trainer.validate(module, data, verbose=False)
