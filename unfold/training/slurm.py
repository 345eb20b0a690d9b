"""Under SLURM, a job that is requeued goes on with its own run, and no other job does.

Lightning's own answer to the signal saves in the middle of a batch, to a file that every later job would load.
"""

import hashlib
import json
import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import wandb
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment

from unfold.io.checkpoint import LAST
from unfold.io.files import atomic, require_version

FORMAT_VERSION = 1
RECORD = "job.json"


def job_id() -> str | None:
    """As `scontrol` takes it. An interactive job has none, since it is never requeued."""
    if SLURMEnvironment.job_id() is None:
        return None
    array = os.environ.get("SLURM_ARRAY_JOB_ID")
    return f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}" if array else os.environ["SLURM_JOB_ID"]


class SlurmJob:
    """Ties a run's folder to a job and to the settings that it was given: one job may run several fits."""

    def __init__(self, name: str, settings: Mapping[str, Any]) -> None:
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest()
        self.name, self.restarted = name, int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0
        self.identity = {"job": name, "cluster": os.environ.get("SLURM_CLUSTER_NAME"), "settings": digest}
        self.notes: dict[str, Any] = {"wandb_id": None, "requeued": False}

    def earlier_folder(self, parent: Path) -> Path | None:
        """The folder of this run from before the job was requeued, by us or by SLURM. Its notes are taken over."""
        found = {}
        for path in parent.glob(f"*/{RECORD}"):
            with suppress(OSError, ValueError, KeyError, TypeError):  # a record that we cannot read is not ours
                record = json.loads(path.read_text(encoding="utf-8"))
                require_version(record["format_version"], FORMAT_VERSION)
                if self.identity.items() <= record.items() and (self.restarted or record["requeued"]):
                    found[path.stat().st_mtime, path.parent] = {key: record[key] for key in self.notes}
        if not found:
            return None
        self.notes = found[max(found)]
        return max(found)[1]

    def note(self, folder: Path, **notes: Any) -> None:
        self.notes |= notes
        with atomic(folder / RECORD) as partial:
            record = {"format_version": FORMAT_VERSION} | self.identity | self.notes
            partial.write_text(json.dumps(record, indent=1), encoding="utf-8")


class Requeue(Callback):
    """After the signal, saves a checkpoint between two steps, asks SLURM to requeue the job, and exits."""

    def __init__(self, job: SlurmJob, folder: Path, number: int | None = None) -> None:
        self.job, self.folder, self.checkpoint, self.number = job, folder, folder / LAST, number or signal.SIGUSR1
        self.signalled = False

    def on_signal(self, *_: Any) -> None:
        """Lightning leaves a signal alone if it has a handler."""
        self.signalled = True

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:  # by now every process has read the record
            self.job.note(self.folder, requeued=False)

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, batch: Any, batch_idx: int) -> None:
        if batch_idx % trainer.accumulate_grad_batches:
            return  # gradients that no step has used would be lost
        if not trainer.strategy.reduce_boolean_decision(self.signalled, all=False):
            return
        trainer.save_checkpoint(self.checkpoint, weights_only=False)
        if not trainer.is_global_zero:
            raise SystemExit(0)  # on any other status, srun may end the first process before it has asked
        self.job.note(self.folder, requeued=True)
        print(
            f"Saved {self.checkpoint} at step {trainer.global_step}; requeueing job {self.job.name}.", file=sys.stderr
        )
        status = 128 + self.number
        for logger in trainer.loggers:  # now, since SLURM ends the job as soon as it is asked
            logger.save()
            if isinstance(logger, WandbLogger):
                logger.experiment.mark_preempting()
                logger.experiment.finish(exit_code=status)
                wandb.teardown()  # waits until its files are written
        try:
            subprocess.run(["scontrol", "requeue", self.job.name], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"The job was not requeued ({error}). Resume it with --ckpt_path={self.checkpoint}", file=sys.stderr)
        raise SystemExit(status)
