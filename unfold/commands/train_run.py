"""Build the module, the data and the trainer, and run them in a folder of their own."""

import os
import secrets
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from jsonargparse import Namespace
from lightning import LightningDataModule, Trainer, seed_everything
from lightning.pytorch.cli import instantiate_class
from lightning.pytorch.loggers import WandbLogger

from unfold.commands.launching import hardware, leave_process_group_at_exit
from unfold.commands.train_flags import Flags, listed
from unfold.commands.train_settings import Request, new_parser, read_request
from unfold.errors import InputError, require_count, warn
from unfold.evaluation.sweep_settings import keys_of
from unfold.io.checkpoint import carried_over, require_fit
from unfold.io.own_link import warn_of_idle
from unfold.link.scenario import Scenario
from unfold.training.averaging import Averaging
from unfold.training.data import BurstDataModule
from unfold.training.lightning_warnings import quiet_lightning, refusals_as_input_errors
from unfold.training.module import ReceiverModule, require_read, require_single_precision
from unfold.training.resuming import OPTIMISER_KEYS
from unfold.training.run import Run
from unfold.training.sources import keep_source

LEAST = {"max_epochs": -1, "accumulate_grad_batches": 1, "check_val_every_n_epoch": 1, "log_every_n_steps": 0}


def run_trainer(command: str, flags: Flags) -> None:
    with quiet_lightning(), refusals_as_input_errors(), ExitStack() as cleanup:
        request = read_request(parser := new_parser(command), command, flags)
        this = Run(command, request.settings, request.checkpoint)
        _seed(this.settings, cleanup)
        options = _checked(vars(parser.instantiate(Namespace(trainer=request.config.trainer)).trainer))
        module = _module(request, this)
        data = _data(request, module, command)
        trainer = Trainer(**this.trainer_arguments(options, cleanup))
        if trainer.is_global_zero and not this.first:
            raise InputError(
                "several processes were launched, but the trainer is set up for one: set trainer.devices to the "
                "number of tasks on each node, and trainer.num_nodes to the number of nodes"
            )
        if this.first:
            keep_source(this.folder, module.spec, this.settings)
            this.begin_records(trainer.loggers)
        if command == "fit":
            _fit(trainer, module, data, this)
        else:
            getattr(trainer, command)(module, data, this.settings["ckpt_path"], this.settings["verbose"])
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


def _checked(options: Mapping[str, Any]) -> dict[str, Any]:
    """The trainer's arguments, as a command can run with them."""
    for key, least in LEAST.items():
        if options[key] is not None:
            require_count(f"trainer.{key}", options[key], least)
    require_single_precision(options["precision"])
    checked = {**options, **hardware(options["accelerator"], options["strategy"], options["devices"])}
    if options["deterministic"] is True and checked["accelerator"] != "cpu":
        checked["deterministic"] = "warn"  # some of the receivers' operations have no deterministic version there
        warn("on a GPU, trainer.deterministic=true runs as `warn`. Two runs may differ in the last digits")
    return checked | {key: listed(options[key]) for key in ("callbacks", "plugins")}


def _module(request: Request, this: Run) -> ReceiverModule:
    model, arguments = this.settings["model"], {}
    if this.command == "fit":
        arguments = {key: _factory(key, request.config.get(key)) for key in OPTIMISER_KEYS}
    if this.checkpoint:
        arguments["start_from"] = None  # it may be gone, and its weights would be replaced
    elif this.command != "fit" and model["start_from"] is None:
        warn(f"`{this.command}` has no --ckpt_path, so it evaluates untrained weights")
    module = ReceiverModule(Scenario(**this.settings["scenario"]), **model | arguments)
    if "ckpt_path" not in request.given:  # a printed config has this key, and every section at its defaults
        require_read(module.spec, [key.removeprefix("model.") for key in request.given if key.startswith("model.")])
    if this.checkpoint:
        weights = carried_over(this.checkpoint, module.state_dict(), module.spec.operator)
        require_fit(module, weights, this.settings["ckpt_path"])
    for section in module.spec.unread:
        del model[section]  # so that the run's config holds only what counts
    return module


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


def _data(request: Request, module: ReceiverModule, command: str) -> LightningDataModule:
    """Captures are read and checked now, before the run has a folder."""
    scenario, settings = module.spec.scenario, request.settings["data"]
    data = BurstDataModule(scenario, **settings)
    data.serve(module.receiver.reads, module.learn_alphabet, module.learn_codes)
    if data.captured is not None and command == "fit":
        data.captured.require_trainable()
    if not settings["ranges"] and not settings["cases"]:  # which may switch on what a key needs
        changed = keys_of(scenario)
        warn_of_idle([scenario], {key: changed[key] for key in changed if f"scenario.{key}" in request.given})
    return data


def _fit(trainer: Any, module: ReceiverModule, data: LightningDataModule, this: Run) -> None:
    """Train, with a validation before and after: those are the ends of every curve, and the closing line."""
    summary, checkpoint = this.summary, this.settings["ckpt_path"]
    if not summary.first and trainer.limit_val_batches and not trainer.fast_dev_run:
        trainer.validate(module, data, checkpoint, verbose=False)
    trainer.fit(module, data, ckpt_path=checkpoint)
    averaged = any(isinstance(one, Averaging) and one.averaged for one in trainer.callbacks)
    if summary.first and (averaged or summary.latest["step"] != trainer.global_step):
        trainer.validate(module, data, verbose=False)
