"""What a run says while it works."""

import math
import sys
from contextlib import ExitStack
from typing import Any

from lightning import Callback, LightningModule, Trainer

from unfold.io.progress import progress


class Progress(Callback):
    """Says the devices, the global batch and the steps. In a log, which gets no bar, it then says the time left."""

    def __init__(self, batch_size: int) -> None:
        self.batch_size, self.shown = batch_size, ExitStack()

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
        self.shown.close()

    def _begin(self, trainer: Trainer, total: float | None, unit: str, done: int = 0) -> None:
        silent = not trainer.is_global_zero or trainer.progress_bar_callback is not None or sys.stderr.isatty()
        self.shown.close()
        self.counter = self.shown.enter_context(progress(total, unit, initial=done, disable=silent))

    on_test_start, on_exception = on_validation_start, teardown
    on_validation_batch_end = on_test_batch_end = on_train_batch_end
