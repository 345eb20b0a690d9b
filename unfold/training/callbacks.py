"""What the commands add to a trainer: checkpoints that survive a kill, progress for a log, and a prompt stop."""

import math
import signal
import sys
import threading
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unfold.errors import InputError
from unfold.io.checkpoint import LAST, read_checkpoint
from unfold.io.files import atomic
from unfold.io.progress import progress


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes beside the target and renames, refuses non-finite weights, and never unpickles."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        if not all(value.isfinite().all() for value in checkpoint["state_dict"].values()):
            raise InputError(
                f"{path}: the checkpoint was not written, because the weights are no longer finite; lower the "
                "learning rates"
            )
        checkpoint["unfold"]["settings"] = self.settings
        if "://" in str(path):  # a user's own ModelCheckpoint may name any file system of fsspec
            return super().save_checkpoint(checkpoint, path, storage_options)
        with atomic(Path(path)) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: str | Path, *_: Any, **__: Any) -> dict[str, Any]:
        checkpoint = read_checkpoint(path)
        checkpoint.pop("seed", None)  # --seed_everything decides
        return checkpoint


class LastCheckpoint(ModelCheckpoint):
    """Keeps last.ckpt: from before the first step, then from each epoch's end, where resuming is exact."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / LAST
        super().__init__(self.path.parent, self.path.stem, save_on_train_epoch_end=True, enable_version_counter=False)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        super().on_train_start(trainer, module)
        if trainer.global_step == 0:
            trainer.save_checkpoint(self.path, weights_only=False)  # with the optimiser, so that it resumes

    def state_dict(self) -> dict[str, Any]:
        return {}  # no paths: a resumed run has its own folder, and must not tidy the old one


class Progress(Callback):
    """Says the devices, the global batch and the steps. In a log, which gets no bar, it then says the time left."""

    def __init__(self, batch_size: int) -> None:
        self.batch_size, self.counter = batch_size, progress(None, "steps", disable=True)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        ranks, accumulated = trainer.world_size, trainer.accumulate_grad_batches
        steps, in_all = math.ceil(trainer.num_training_batches / accumulated), trainer.estimated_stepping_batches
        total = in_all if 0 <= in_all < math.inf else None
        line = (
            f"Training on {ranks} x {trainer.strategy.root_device.type}. Bursts in a step: "
            f"{self.batch_size * ranks * accumulated} (the global batch). Steps: {steps} an epoch, "
            + ("with no limit." if total is None else f"{total} in all.")
        )
        if ranks > 1:
            line += f" The devices share each epoch's bursts, so one device would take {ranks} times as many steps."
        if trainer.is_global_zero:
            print(line, file=sys.stderr)
        self._begin(trainer, total, "steps", trainer.global_step)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            batches = trainer.num_test_batches if trainer.testing else trainer.num_val_batches
            self._begin(trainer, sum(batches), "batches")

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if not trainer.sanity_checking:
            self.counter.update(trainer.global_step - self.counter.n if trainer.state.fn == "fit" else 1)

    def teardown(self, *_: Any, **__: Any) -> None:
        self.counter.close()

    def _begin(self, trainer: Trainer, total: float | None, unit: str, done: int = 0) -> None:
        silent = not trainer.is_global_zero or trainer.progress_bar_callback is not None or sys.stderr.isatty()
        self.counter.close()
        self.counter = progress(total, unit, initial=done, disable=silent)

    on_test_start, on_exception = on_validation_start, teardown
    on_validation_batch_end = on_test_batch_end = on_train_batch_end


class StopAtOnce(Callback):
    """Keeps the command's own SIGTERM handler. Lightning's exits with 0, and under DDP it can wait for ever."""

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, SystemExit) and trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(signal.SIGTERM)

    def _restore(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if callable(self.handler) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)

    on_train_start = on_validation_start = on_test_start = _restore
