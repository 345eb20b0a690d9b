"""The line that begins a fit."""

import math
import sys

from lightning import Callback, LightningModule, Trainer


class Plan(Callback):
    """Says the devices, the global batch and the steps."""

    def __init__(self, batch_size: int) -> None:
        self.batch_size = batch_size

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        ranks, accumulated = trainer.world_size, trainer.accumulate_grad_batches
        steps, in_all = math.ceil(trainer.num_training_batches / accumulated), trainer.estimated_stepping_batches
        total = f"{in_all} in all" if 0 <= in_all < math.inf else "with no limit"
        line = (
            f"Training on {ranks} x {trainer.strategy.root_device.type}. Bursts in a step: "
            f"{self.batch_size * ranks * accumulated} (the global batch). Steps: {steps} an epoch, {total}."
        )
        if ranks > 1:
            line += f" The devices share each epoch's bursts, so one device would take {ranks} times as many steps."
        print(line, file=sys.stderr)
