"""The callbacks that a `ReceiverModule` brings to any trainer."""

from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging

from unfold.errors import warn
from unfold.io.arrays import write_arrays
from unfold.io.captures.capture import scenario_notes
from unfold.io.private_api import averaged_models
from unfold.training.dashboard import Dashboard, logger_folder

AVERAGED = "averaged.ckpt"


def missing_callbacks(trainer: Any, learns_codes: bool) -> list[Callback]:
    """Those that the trainer needs and lacks. Lightning runs them after its own, and before the checkpoints."""

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in trainer.callbacks)

    wanted = {Dashboard: bool(trainer.loggers), AverageSaver: has(StochasticWeightAveraging), CodesFile: learns_codes}
    return [kind() for kind in wanted if wanted[kind] and not has(kind) and not trainer.fast_dev_run]


def spare_tables(trainer: Trainer) -> None:
    """`WeightAveraging` would average tables of indices too, and round some of them down to the wrong index."""
    for model in averaged_models(trainer):
        model.use_buffers &= all(buffer.is_floating_point() for buffer in model.module.buffers())


class AverageSaver(Callback):
    """`StochasticWeightAveraging` hands over its average after the last checkpoint. This saves that one again."""

    def __init__(self) -> None:
        self.unaveraged: list[torch.Tensor] = []
        self.averaged = False

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.unaveraged = [weight.detach().clone() for weight in module.parameters()]

    def on_train_end(self, trainer: Any, module: LightningModule) -> None:
        began = any(one.n_averaged for one in trainer.callbacks if isinstance(one, StochasticWeightAveraging))
        if not began or trainer.max_epochs == 1:  # it has handed over the untrained weights
            for weight, trained in zip(module.parameters(), self.unaveraged, strict=False):
                weight.data.copy_(trained)
        self.averaged = not all(map(torch.equal, self.unaveraged, module.parameters()))
        if not self.averaged:
            warn(
                "StochasticWeightAveraging did not apply its average: training must last two epochs or more, pass "
                "swa_epoch_start, and end at trainer.max_epochs"
            )
        savers = [one for one in trainer.checkpoint_callbacks if isinstance(one, ModelCheckpoint)]
        for saver in savers if self.averaged else ():
            keeps_latest = saver.monitor is None and saver.save_top_k == 1 and saver.best_model_path
            paths = [saver.best_model_path if keeps_latest else f"{saver.dirpath}/{AVERAGED}", saver.last_model_path]
            for path in filter(None, paths):
                trainer.save_checkpoint(path, saver.save_weights_only)
                for logger in trainer.loggers if trainer.is_global_zero else ():
                    logger.after_save_checkpoint(saver)


class CodesFile(Callback):
    """Writes the learned codes to codes.npz after each epoch. Without a folder, it uses the trainer's."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            folder = self.folder or logger_folder(trainer) or Path(trainer.default_root_dir)
            notes = scenario_notes(module.trained_spec().scenario.without_own_files())
            write_arrays(folder / "codes.npz", {"codes": module.codebook().numpy(force=True)} | notes)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.on_train_epoch_end(trainer, module)  # they may have been averaged
