"""Lightning's weight averages, mended so that none holds the untrained weights."""

from functools import partial
from typing import Any

import torch
from lightning import Callback, LightningModule
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, StochasticWeightAveraging, WeightAveraging
from torch import Tensor

from unfold.errors import warn
from unfold.io.private_api import average_after_epoch, averaged_model

AVERAGES = (StochasticWeightAveraging, WeightAveraging)
AVERAGED = "averaged.ckpt"


class Averaging(Callback):
    """Until an average has begun, it follows the weights. SWA takes each epoch's end, and reaches the checkpoint."""

    def __init__(self) -> None:
        self.unaveraged: list[Tensor] = []
        self.averaged = False  # whether SWA has changed the weights after the last validation

    def on_fit_start(self, trainer: Any, module: LightningModule) -> None:
        for average in _of_kind(trainer, WeightAveraging):
            model = averaged_model(average)
            # It would average tables of indices too, and round some of them down to the wrong index.
            model.use_buffers &= all(buffer.is_floating_point() for buffer in module.buffers())
            if isinstance(average, EMAWeightAveraging) and not isinstance(model.avg_fn, partial):
                decay = float(model.avg_fn(torch.ones((), dtype=torch.float64), torch.zeros(()), 1))
                model.avg_fn = partial(_moving_average, decay)

    def on_train_batch_end(self, trainer: Any, module: LightningModule, *_: Any) -> None:
        for average in _of_kind(trainer, WeightAveraging):
            if (model := averaged_model(average)).n_averaged < 2:
                model.module.load_state_dict(module.state_dict())
        for average in _of_kind(trainer, StochasticWeightAveraging):
            if trainer.current_epoch <= average.swa_start:
                average.transfer_weights(module, averaged_model(average))

    def on_train_epoch_end(self, trainer: Any, module: LightningModule) -> None:
        for average in _of_kind(trainer, StochasticWeightAveraging):
            self.unaveraged = [weight.detach().clone() for weight in module.parameters()]
            if trainer.is_last_batch and average.swa_start <= trainer.current_epoch <= average.swa_end:
                average_after_epoch(average, module, trainer.current_epoch)

    def on_train_end(self, trainer: Any, module: LightningModule) -> None:
        """SWA hands over its average after the last checkpoint, so that one is saved again."""
        self.averaged = not all(map(torch.equal, self.unaveraged, module.parameters()))
        is_short = [averaged_model(one).n_averaged < 2 for one in _of_kind(trainer, WeightAveraging)]
        if any(is_short) or (self.unaveraged and not self.averaged):
            warn(
                "the weights were not averaged, so the checkpoint holds the latest ones. An average needs two updates, "
                "and StochasticWeightAveraging needs training to end at trainer.max_epochs"
            )
        for saver in _of_kind(trainer, ModelCheckpoint) if self.averaged else ():
            keeps_latest = saver.monitor is None and saver.save_top_k == 1 and saver.best_model_path
            paths = [saver.best_model_path if keeps_latest else f"{saver.dirpath}/{AVERAGED}", saver.last_model_path]
            for path in filter(None, paths):
                trainer.save_checkpoint(path, saver.save_weights_only)
                for logger in trainer.loggers if trainer.is_global_zero else ():
                    logger.after_save_checkpoint(saver)


def _of_kind(trainer: Any, kind: type) -> list[Any]:
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]


def _moving_average(decay: float, average: Tensor, weight: Tensor, count: Tensor) -> Tensor:
    """With Adam's correction of the bias. Without it, the first step would outweigh all others in a short run."""
    updates = int(count) + 1
    return average.lerp(weight, (1 - decay) / (1 - decay**updates) if decay < 1 else 1 / updates)
