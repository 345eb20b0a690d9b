"""Checkpoints that survive a kill at any moment."""

from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unfold.errors import InputError
from unfold.io.checkpoint import read_checkpoint
from unfold.io.files import atomic

LAST = Path("checkpoints/last.ckpt")  # in a run's folder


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
        super().__init__(folder, "last", save_on_train_epoch_end=True, enable_version_counter=False)
        self.path = folder / LAST.name

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        super().on_train_start(trainer, module)
        if trainer.global_step == 0:
            trainer.save_checkpoint(self.path, weights_only=False)  # with the optimiser, so that it resumes

    def state_dict(self) -> dict[str, Any]:
        return {}  # no paths: a resumed run has its own folder, and must not tidy the old one
