"""One run of a command: its folder, its loggers, its callbacks and its records."""

import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml
from lightning import Callback
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import Logger, WandbLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment

from unfold.errors import InputError
from unfold.evaluation.tracking import wandb_logger
from unfold.io.checkpoint import read_checkpoint
from unfold.io.files import atomic, locked
from unfold.io.migrations.configs import CONFIG_VERSION
from unfold.io.private_api import wandb_arguments
from unfold.training.dashboard import CodesFile, Dashboard
from unfold.training.progress import Progress
from unfold.training.resuming import to_store
from unfold.training.run_folder import claim_folder, cluster_environment, csv_logger, is_first_process
from unfold.training.saving import LAST, LastCheckpoint, SafeCheckpointIO
from unfold.training.signals import StopAtOnce
from unfold.training.slurm import Requeue, SlurmJob, job_id
from unfold.training.summary import Summary


class Run:
    """A requeued job goes on in its own folder. It has its settings already, and takes only its checkpoint's state."""

    def __init__(self, command: str, settings: dict[str, Any], checkpoint: dict[str, Any]) -> None:
        self.command, self.settings, self.checkpoint, self.first = command, settings, checkpoint, True
        root = Path(settings["trainer"]["default_root_dir"] or "runs")
        self.folder = root / (settings["run_name"] or datetime.now().strftime("%Y%m%d-%H%M%S"))
        self.job = SlurmJob(name, settings) if (name := job_id()) else None
        earlier = self.job.earlier_folder(self.folder.parent) if self.job and command == "fit" else None
        self.folder, self.requeued = earlier or self.folder, earlier is not None
        if self.requeued and (last := self.folder / LAST).exists():
            self.checkpoint, settings["ckpt_path"] = read_checkpoint(last), str(last)
            if settings["seed_everything"] is True:
                settings["seed_everything"] = int(self.checkpoint["unfold"]["settings"]["seed_everything"])
        self.summary = Summary(_validation_bursts(settings))
        self.summary.load_state_dict(self.checkpoint.get("callbacks", {}).get(self.summary.state_key, {}))

    @contextmanager
    def trainer_arguments(self, options: Mapping[str, Any], cleanup: ExitStack) -> Iterator[dict[str, Any]]:
        """Claim the folder, and yield the user's `options` with what the run adds. An error gives the folder up."""
        default_loggers, plugins = options["logger"] in (None, True), options["plugins"]
        if self.settings["log_model"] and not default_loggers:
            raise InputError(
                "log_model needs the default loggers: remove trainer.logger, or set log_model in that logger's own "
                "arguments"
            )
        environment = cluster_environment(plugins)
        self.first = is_first_process(environment)
        if self.first and not self.requeued:
            self.folder = claim_folder(self.folder)
        if self.first:
            cleanup.enter_context(locked(self.folder))  # a requeued job may find its earlier self still running
        try:
            added: dict[str, Any] = {"plugins": [SafeCheckpointIO(to_store(self.settings)), *plugins]}
            added["callbacks"] = self._callbacks(options, environment, cleanup)
            if options["enable_progress_bar"] is None:
                added["enable_progress_bar"] = any(isinstance(one, ProgressBar) for one in added["callbacks"])
            if default_loggers:
                added["logger"] = self._loggers()
            if SLURMEnvironment.detect():
                added["default_root_dir"] = self.folder  # Lightning would load any hpc_ckpt_*.ckpt in a shared one
            yield {**options, **added}
        except Exception:
            if self.first:
                with suppress(OSError):
                    self.folder.rmdir()  # so that the next try gets its name
            raise

    def begin_records(self, loggers: list[Logger]) -> None:
        """Write config.yaml, start the loggers, and say where the run is."""
        if not (config := self.folder / "config.yaml").exists():
            again = {"format_version": CONFIG_VERSION} | self.settings | {"run_name": None, "allow_import": False}
            with atomic(config) as partial:
                partial.write_text(yaml.safe_dump(again, sort_keys=False), encoding="utf-8")
        print(f"Run folder: {self.folder}", file=sys.stderr)
        if self.checkpoint and self.command == "fit":
            print(f"Resuming {self.settings['ckpt_path']} at step {self.checkpoint['global_step']}.", file=sys.stderr)
        if self.job and self.job.restarted and not self.requeued:
            print(
                f"Job {self.job.name} was restarted, but had no run with these settings, so a new run starts.",
                file=sys.stderr,
            )
        wandb_id = self.job.notes["wandb_id"] if self.job else None
        for logger in loggers:
            if isinstance(logger, WandbLogger):
                wandb_arguments(logger)["id"] = wandb_arguments(logger)["id"] or wandb_id
                wandb_id = logger.experiment.id
            logger.log_hyperparams(to_store(self.settings))
        if self.job and self.command == "fit":
            self.job.note(self.folder, wandb_id=wandb_id)

    def _loggers(self) -> list[Logger]:
        if not self.first:
            return [csv_logger(self.folder)]  # it writes nothing, but Lightning needs a logger on all ranks or none
        step = self.checkpoint.get("global_step", 0)
        return [wandb_logger(self.folder, self.settings["log_model"]), csv_logger(self.folder, step)]

    def _callbacks(self, options: Mapping[str, Any], environment: Any, cleanup: ExitStack) -> list[Callback]:
        callbacks = [StopAtOnce(), Progress(self.settings["data"]["batch_size"]), Dashboard(self.folder), self.summary]
        slurm = environment if isinstance(environment, SLURMEnvironment) else None
        if self.job and (slurm is None or slurm.auto_requeue):
            callbacks.append(requeue := Requeue(self.job, self.folder, slurm.requeue_signal if slurm else None))
            cleanup.enter_context(requeue.listening())
        callbacks += options["callbacks"]
        if self.settings["model"]["learn_codes"]:
            callbacks.append(CodesFile(self.folder / "codes.npz"))
        if options["enable_checkpointing"] is not False:
            callbacks.append(LastCheckpoint((self.folder / LAST).parent))
        wants_bar = sys.stdout.isatty() if options["enable_progress_bar"] is None else options["enable_progress_bar"]
        if wants_bar and not any(isinstance(one, ProgressBar) for one in callbacks):
            callbacks.append(TQDMProgressBar())
        return callbacks


def _validation_bursts(settings: dict[str, Any]) -> str:
    """What decides the validation bursts and their order."""
    trainer = [settings["trainer"][key] for key in ("limit_val_batches", "devices", "num_nodes")]
    data = {key: value for key, value in settings["data"].items() if key != "train_seed"} | {"workers": 0}
    return json.dumps([settings["scenario"], data, trainer], sort_keys=True)
