"""One run of a command: its folder, its loggers, its callbacks and its records."""

import csv
import json
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml
from lightning import Callback
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger
from lightning.pytorch.plugins import environments
from lightning.pytorch.plugins.environments import SLURMEnvironment

from unfold.errors import InputError, warn
from unfold.evaluation.tracking import wandb_logger
from unfold.io.checkpoint import LAST, read_checkpoint
from unfold.io.files import atomic, locked, make_folder, numbered
from unfold.io.migrations import CONFIG_VERSION
from unfold.io.private_api import wandb_arguments
from unfold.io.signals import handling
from unfold.training.callbacks import LastCheckpoint, Progress, SafeCheckpointIO, StopAtOnce
from unfold.training.dashboard import CodesFile, Dashboard
from unfold.training.resuming import to_store
from unfold.training.slurm import Requeue, SlurmJob, job_id
from unfold.training.summary import Summary

# In the order in which Lightning tries them. It detects the last everywhere.
LAUNCHERS = (
    environments.TorchElasticEnvironment,
    environments.SLURMEnvironment,
    environments.LSFEnvironment,
    environments.MPIEnvironment,
    environments.LightningEnvironment,
)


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

    def trainer_arguments(self, options: Mapping[str, Any], cleanup: ExitStack) -> dict[str, Any]:
        """Claim the folder until the `cleanup`, and give the user's `options` with what the run adds."""
        default_loggers, environment = options["logger"] in (None, True), cluster_environment(options["plugins"])
        if self.settings["log_model"] and not default_loggers:
            raise InputError("log_model needs the default loggers: remove trainer.logger, or set that logger's own")
        self.first = is_first_process(environment)
        if self.first:
            self.folder = self.folder if self.requeued else claim_folder(self.folder)
            cleanup.enter_context(locked(self.folder))  # a requeued job may find its earlier self still running
            cleanup.callback(_remove_if_empty, self.folder)
        added: dict[str, Any] = {"plugins": [SafeCheckpointIO(to_store(self.settings)), *options["plugins"]]}
        added["callbacks"] = self._callbacks(options, environment, cleanup)
        if options["enable_progress_bar"] is None:
            added["enable_progress_bar"] = any(isinstance(one, ProgressBar) for one in added["callbacks"])
        if default_loggers:
            added["logger"] = self._loggers()
        if SLURMEnvironment.detect():
            added["default_root_dir"] = self.folder  # Lightning would load any hpc_ckpt_*.ckpt in a shared one
        return {**options, **added}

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
            warn(f"Job {self.job.name} was restarted, but had no run with these settings, so a new run starts.")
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
            cleanup.enter_context(handling([requeue.number], requeue.on_signal))
        callbacks += options["callbacks"]
        if self.settings["model"]["learn_codes"]:
            callbacks.append(CodesFile(self.folder / "codes.npz"))
        if options["enable_checkpointing"] is not False:
            callbacks.append(LastCheckpoint(self.folder))
        wants_bar = sys.stdout.isatty() if options["enable_progress_bar"] is None else options["enable_progress_bar"]
        if wants_bar and not any(isinstance(one, ProgressBar) for one in callbacks):
            callbacks.append(TQDMProgressBar())
        return callbacks


def _validation_bursts(settings: dict[str, Any]) -> str:
    """What decides the validation bursts and their order."""
    trainer = [settings["trainer"][key] for key in ("limit_val_batches", "devices", "num_nodes")]
    data = {key: value for key, value in settings["data"].items() if key != "train_seed"} | {"workers": 0}
    return json.dumps([settings["scenario"], data, trainer], sort_keys=True)


def cluster_environment(plugins: Sequence[Any]) -> environments.ClusterEnvironment:
    """What the trainer will choose. The folder is named before there is a trainer to ask."""
    given = [plugin for plugin in plugins if isinstance(plugin, environments.ClusterEnvironment)]
    return given[0] if given else next(launcher for launcher in LAUNCHERS if launcher.detect())()


def is_first_process(environment: environments.ClusterEnvironment) -> bool:
    return environment.node_rank() == 0 and environment.local_rank() == 0


def claim_folder(wanted: Path) -> Path:
    """Make the folder, or one with a number after its name if it exists. No two runs can make the same."""
    make_folder(wanted.parent)
    for name in numbered(wanted.name):
        with suppress(FileExistsError):
            (wanted.parent / name).mkdir()
            break
    return wanted.parent / name


def csv_logger(folder: Path, step: int = 0) -> CSVLogger:
    """A logger of metrics.csv that keeps the file's rows from before `step`. Lightning's would delete them."""
    path, logger = folder / "metrics.csv", CSVLogger(folder, name="", version="")
    if step and path.exists():
        for row in _whole_rows(path):
            logged_at = int(row.pop("step", step + 1))
            if logged_at < step or (logged_at == step and "train/loss" not in row):
                logger.experiment.log_metrics(row, logged_at)
        logger.experiment.save()
    return logger


def _whole_rows(path: Path) -> list[dict[str, float]]:
    """A kill or a full disk may have cut the last line, even within a number, or left zeros in its place."""
    lines, rows = path.read_text(encoding="utf-8", errors="replace").replace("\0", "?").split("\n")[:-1], []
    for row in csv.DictReader(lines):
        with suppress(ValueError):
            rows.append({key: float(text) for key, text in row.items() if key and text})
    return rows


def _remove_if_empty(folder: Path) -> None:
    """So that the next try of a refused run gets its name."""
    with suppress(OSError):
        folder.rmdir()
