"""`fit`, `validate` and `test`: LightningCLI with a folder for each run, and resuming that ignores no flag."""

import inspect
import json
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

import yaml
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import ArgsType, LightningArgumentParser, LightningCLI, instantiate_class
from lightning.pytorch.loggers import Logger, WandbLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment

from unfold.commands.launching import hardware, leave_process_group_at_exit, require_local
from unfold.commands.parsing import add_import_switch
from unfold.errors import InputError, require_count, warn
from unfold.evaluation.tracking import wandb_logger
from unfold.io.checkpoint import locate, read_checkpoint
from unfold.io.config import FORMAT_VERSION, as_argument, inline_configs, keep_counts, type_hints
from unfold.io.own_link import settings_of_codes
from unfold.link.scenario import Scenario
from unfold.training.captures import captured_link
from unfold.training.dashboard import Dashboard
from unfold.training.data import BurstDataModule
from unfold.training.lightning_warnings import quiet_lightning, refusals_as_input_errors
from unfold.training.module import ReceiverModule, require_single_precision
from unfold.training.plan import Plan
from unfold.training.resuming import OPTIMISER_KEYS, require_unchanged, stored_settings, to_store
from unfold.training.run_folder import claim_folder, cluster_environment, csv_logger, is_first_process, wanted_folder
from unfold.training.saving import LAST, LastCheckpoint, SafeCheckpointIO
from unfold.training.signals import StopAtOnce
from unfold.training.slurm import Requeue, SlurmJob, job_id
from unfold.training.summary import Summary
from unfold.training.trust import fit_for_parser, require_own_classes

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
# The model's settings that each of these replaces.
REPLACED = {"optimizer": ("layer_rate", "head_rate", "alphabet_rate", "rate_decay"), "lr_scheduler": ("rate_decay",)}
DESCRIPTIONS = {
    "fit": "Train a receiver. Each run gets its own folder, with its config, metrics and checkpoints.",
    "validate": "Evaluate a receiver on the validation bursts.",
    "test": "Evaluate a receiver on the test bursts.",
}
# Lightning's own text offers keywords such as "best", which these commands do not take.
CHECKPOINT_HELP = (
    "For `fit`, the checkpoint to resume. For `validate` and `test`, the checkpoint or shipped model to evaluate. "
    "Its settings become the defaults."
)


class TrainingCLI(LightningCLI):
    """With --ckpt_path, the checkpoint's settings become the defaults, and flags are honoured or refused."""

    def __init__(self, arguments: list[str], cleanup: ExitStack) -> None:
        self.command, self.cleanup = arguments[0], cleanup
        self.checkpoint: dict[str, Any] = {}
        self.job: SlurmJob | None = None
        self.own_folder: Path | None = None  # that of a requeued job
        parser = {"exit_on_error": False, "prog": "unfold"}
        super().__init__(
            ReceiverModule,
            BurstDataModule,
            args=arguments,
            save_config_callback=None,
            seed_everything_default=0,
            auto_configure_optimizers=False,  # the module builds them, so that frozen weights and clipping work
            load_from_checkpoint_support=False,  # the module has its own
            parser_kwargs=parser | {self.command: parser | {"description": DESCRIPTIONS[self.command]}},
        )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that was asked for, since each parser is slow to build."""
        return {self.command: LightningCLI.subcommands()[self.command]}

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.add_class_arguments(ReceiverModule, "model", skip=set(OPTIMISER_KEYS), sub_configs=True)
        parser.add_lightning_class_args(BurstDataModule, "data")

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(Scenario, "scenario")
        parser.link_arguments("scenario", "model.scenario", apply_on="instantiate")
        parser.link_arguments("scenario", "data.scenario", apply_on="instantiate")
        parser.add_optimizer_args()
        parser.add_lr_scheduler_args()
        parser.add_argument(
            "--run_name", type=str | None, help="The name of the run's folder. If not set, it is the date and time."
        )
        parser.add_argument(
            "--log_model",
            type=bool | Literal["all"],
            default=False,
            help="Log checkpoints to wandb as artifacts. With `true`, they are logged when the run ends. With "
            "`all`, each one is logged when it is saved.",
        )
        add_import_switch(parser)
        parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})
        keep_counts(parser)

    def _prepare_subcommand_parser(self, *args: Any, **kwargs: Any) -> LightningArgumentParser:
        parser = super()._prepare_subcommand_parser(*args, **kwargs)
        parser._option_string_actions["--ckpt_path"].help = CHECKPOINT_HELP
        return parser

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        assert isinstance(args, list)
        command, *flags = inline_configs(args, self._parser(self.command))
        self.config = parser.parse_args([command, *flags])
        if link := settings_of_codes(self.config[command].scenario.as_dict()):
            flags = [as_argument({"scenario": link}), *flags]
            self.config = parser.parse_args([command, *flags])
        if (data := self.config[command].data).captures is not None:
            link = captured_link(data.captures, Scenario(**self.config[command].scenario.as_dict()), data.codes)
            flags = [as_argument({"scenario": link}), *flags]
            self.config = parser.parse_args([command, *flags])
        if (source := self.config[command].ckpt_path) is not None:
            self._parse_with_checkpoint(parser, str(source), flags)
        require_local("trainer.default_root_dir", self.config[command].trainer.default_root_dir)
        self.folder = wanted_folder(self.config[command].trainer.default_root_dir, self.config[command].run_name)
        if name := job_id():
            self._find_own_run(name)

    def _parse_with_checkpoint(self, parser: LightningArgumentParser, source: str, flags: list[str]) -> None:
        command, own = self.command, self._settings()
        self.checkpoint = read_checkpoint(source)
        if command == "fit" and "optimizer_states" not in self.checkpoint:
            raise InputError(f"{source}: holds only weights, so it cannot be resumed; use --model.start_from instead")
        stored, keys = stored_settings(self.checkpoint, source, command), type_hints(self._parser(command))
        defaults = as_argument(fit_for_parser(stored, source, own, keys, own["allow_import"]))
        self.config = parser.parse_args([command, defaults])
        before = self._settings()  # with the defaults of keys that are newer than the checkpoint
        self.config = parser.parse_args([command, defaults, *flags, f"--ckpt_path={locate(source)}"])
        after = self._settings()
        if not own["allow_import"]:
            require_own_classes(source, after, own)
        require_unchanged(source, command, before, after)

    def _find_own_run(self, job_name: str) -> None:
        """A requeued job has the settings that it had before, so it takes only the state from its checkpoint."""
        self.job, config = SlurmJob(job_name, self._settings()), self.config[self.command]
        self.own_folder = self.job.earlier_folder(self.folder.parent) if self.command == "fit" else None
        if self.own_folder and (last := self.own_folder / LAST).exists():
            self.checkpoint, config.ckpt_path = read_checkpoint(last), str(last)
            if config.seed_everything is True:
                config.seed_everything = int(self.checkpoint["unfold"]["settings"]["seed_everything"])

    def _parse_ckpt_path(self) -> None:
        """Lightning would read the checkpoint's hyperparameters here, and import the classes that they name."""

    def before_instantiate_classes(self) -> None:
        self.settings = self._settings()
        if self.checkpoint:
            self.config[self.command].model.start_from = None  # it may be gone, and its weights would be replaced

    def after_instantiate_classes(self) -> None:
        self.model.make_optimizer, self.model.make_scheduler = (self._factory(key) for key in OPTIMISER_KEYS)

    def _factory(self, key: str) -> Callable[[Any], Any] | None:
        if self.command != "fit" or not (chosen := self.config_init[self.command].get(key)):
            return None
        defaults = inspect.signature(ReceiverModule).parameters
        if idle := [name for name in REPLACED[key] if self.settings["model"][name] != defaults[name].default]:
            warn(f"--{key} replaces {', '.join(f'model.{name}' for name in idle)}")
        return partial(_instantiate, key, {"class_path": chosen["class_path"], "init_args": _init_args(chosen)})

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self._get(self.config_init, "trainer")
        _check_trainer(options)
        kwargs |= hardware(options.accelerator, options.strategy, options.devices)
        if options.deterministic is True and kwargs["accelerator"] != "cpu":
            kwargs["deterministic"] = "warn"
            warn(
                "on a GPU, trainer.deterministic=true is treated as `warn`, because some of the receivers' "
                "operations have no deterministic GPU version. Two runs may differ in the last digits"
            )
        if self.settings["log_model"] and options.logger not in (None, True):
            raise InputError(
                "log_model needs the default loggers: remove trainer.logger, or set log_model in that logger's own "
                "arguments"
            )
        self.datamodule = self.datamodule.source(self.model.receiver.reads, self.model.alphabet is not None)
        environment = cluster_environment(_listed(options.plugins))
        first = is_first_process(environment)
        self.folder = self.own_folder or (claim_folder(self.folder) if first else self.folder)
        if SLURMEnvironment.detect():
            kwargs["default_root_dir"] = self.folder  # Lightning would load any hpc_ckpt_*.ckpt in a shared one
        try:
            if options.logger in (None, True):
                kwargs["logger"] = self._loggers(first)
            plugins = [SafeCheckpointIO(to_store(self.settings)), *_listed(options.plugins)]
            callbacks = self._callbacks(options, environment)
            trainer = super().instantiate_trainer(callbacks=callbacks, plugins=plugins, **kwargs)
            if trainer.is_global_zero and not first:
                raise InputError(
                    "several processes were launched, but the trainer is set up for one: set trainer.devices to the "
                    "number of tasks on each node, and trainer.num_nodes to the number of nodes"
                )
        except Exception:
            if first:
                with suppress(OSError):
                    self.folder.rmdir()  # so that the next try gets its name
            raise
        if first:
            self._begin_records(trainer.loggers)
        return trainer

    def _loggers(self, first: bool) -> list[Logger]:
        if not first:
            return [csv_logger(self.folder)]  # it writes nothing, but Lightning needs a logger on all ranks or none
        step = self.checkpoint.get("global_step", 0)
        return [wandb_logger(self.folder, self.settings["log_model"]), csv_logger(self.folder, step)]

    def _callbacks(self, options: Any, environment: Any) -> list[Callback]:
        self.summary = Summary(_validation_bursts(self.settings))
        self.summary.load_state_dict(self.checkpoint.get("callbacks", {}).get(self.summary.state_key, {}))
        callbacks = [StopAtOnce(), Plan(self.settings["data"]["batch_size"]), Dashboard(self.folder), self.summary]
        if self.job:
            slurm = environment if isinstance(environment, SLURMEnvironment) else None
            if slurm is None or slurm.auto_requeue:
                requeue = Requeue(self.job, self.folder, slurm.requeue_signal if slurm else None)
                self.cleanup.enter_context(requeue.listening())
                callbacks.append(requeue)
        callbacks += _listed(options.callbacks)
        if options.enable_checkpointing is not False:
            callbacks.append(LastCheckpoint((self.folder / LAST).parent))
        if options.enable_progress_bar is not False and not any(isinstance(one, ProgressBar) for one in callbacks):
            callbacks.append(TQDMProgressBar())
        return callbacks

    def _begin_records(self, loggers: list[Logger]) -> None:
        """Write config.yaml, start the loggers, and say where the run is."""
        if not (config := self.folder / "config.yaml").exists():
            again = {"format_version": FORMAT_VERSION} | self.settings | {"run_name": None, "allow_import": False}
            config.write_text(yaml.safe_dump(again, sort_keys=False), encoding="utf-8")
        print(f"Run folder: {self.folder}", file=sys.stderr)
        if self.checkpoint and self.command == "fit":
            print(f"Resuming {self.settings['ckpt_path']} at step {self.checkpoint['global_step']}.", file=sys.stderr)
        if self.job and self.job.restarted and not self.own_folder:
            print(
                f"Job {self.job.name} was restarted, but had no run with these settings, so a new run starts.",
                file=sys.stderr,
            )
        wandb_id = self.job.notes["wandb_id"] if self.job else None
        for logger in loggers:
            if isinstance(logger, WandbLogger):
                logger._wandb_init["id"] = logger._wandb_init["id"] or wandb_id
                wandb_id = logger.experiment.id
            logger.log_hyperparams(to_store(self.settings))
        if self.job and self.command == "fit":
            self.job.note(self.folder, wandb_id=wandb_id)

    def before_fit(self) -> None:
        # The model as it starts is the first point of every curve.
        if not self.summary.first and self.trainer.limit_val_batches and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            self.trainer.validate(self.model, self.datamodule, self._get(self.config, "ckpt_path"), verbose=False)
            callbacks = _listed(self._get(self.config_init, "trainer.callbacks"))
            plateau = self._get(self.config, "lr_scheduler.init_args.monitor")
            _check_monitors(callbacks, plateau, [*self.trainer.callback_metrics])

    def after_fit(self) -> None:
        if self.summary.first and self.summary.latest["step"] != self.trainer.global_step:  # it ended within an epoch
            self.trainer.validate(self.model, self.datamodule, verbose=False)

    def _settings(self) -> dict[str, Any]:
        return yaml.safe_load(self._parser(self.command).dump(self.config[self.command], skip_none=False))


def run(arguments: list[str]) -> None:
    """Run `fit`, `validate` or `test`, the first of the arguments."""
    with quiet_lightning(), refusals_as_input_errors(), ExitStack() as cleanup:
        cli = TrainingCLI(arguments, cleanup)
    leave_process_group_at_exit()
    for logger in cli.trainer.loggers:
        if isinstance(logger, WandbLogger):
            logger.experiment.finish()
    if cli.subcommand == "fit" and cli.trainer.is_global_zero:
        print(cli.summary.line())


def _init_args(chosen: Any) -> dict[str, Any]:
    return {**chosen.get("init_args", {}), **chosen.get("dict_kwargs", {})}


def _instantiate(key: str, chosen: dict[str, Any], first: Any) -> Any:
    try:
        return instantiate_class(first, chosen)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{key}: {chosen['class_path']} does not accept these settings: {error}") from error


def _check_trainer(options: Any) -> None:
    for key, least in LEAST.items():
        if options[key] is not None:
            require_count(f"trainer.{key}", options[key], least)
    require_single_precision(options.precision)


def _check_monitors(callbacks: list[Any], plateau: str | None, logged: list[str]) -> None:
    """Refuse a metric that will never come now, and not after the first epoch."""
    watchers = [callback for callback in callbacks if isinstance(callback, EarlyStopping | ModelCheckpoint)]
    if len(watchers) < len(callbacks):
        return  # another callback may log it
    watched = [(type(one).__name__, one.monitor) for one in watchers if vars(one).get("strict", True)]
    for watcher, name in [*watched, ("ReduceLROnPlateau", plateau)]:
        if name and name not in (*logged, "step", "epoch") and not name.startswith("train/"):
            known = ", ".join(key for key in logged if key.startswith("val/"))
            raise InputError(f"{watcher} monitors {name}, which is not logged: try {known} or train/loss")


def _validation_bursts(settings: dict[str, Any]) -> str:
    """What decides the validation bursts and their order."""
    trainer = [settings["trainer"][key] for key in ("limit_val_batches", "devices", "num_nodes")]
    return json.dumps([settings["scenario"], settings["data"] | {"workers": 0}, trainer])


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
