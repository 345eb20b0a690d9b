"""The schedule of the learning rates, stepped so that a run resumes exactly and loses no epoch."""

from typing import Any

from lightning import Trainer
from lightning.pytorch.cli import LRSchedulerCallable
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau

from unfold.errors import InputError, one_line

DEFAULT_MONITOR = "val/loss"


class Schedule:
    """The user's scheduler, or else an exponential decay."""

    def __init__(self, make: LRSchedulerCallable | None) -> None:
        self.make, self.failure = make, ""

    def build(self, optimizer: Optimizer, trainer: Trainer, decay: float | None) -> list[Any]:
        """For `configure_optimizers`."""
        self.failure = ""
        if self.make is None:  # it does not depend on max_epochs, so a run can be extended and match an unbroken one
            return [] if decay is None else [ExponentialLR(optimizer, decay)]
        scheduler = self.make(optimizer)
        if not isinstance(scheduler, ReduceLROnPlateau):
            return [scheduler]
        monitor = getattr(scheduler, "monitor", DEFAULT_MONITOR)  # LightningCLI's has one
        frequency = (trainer.check_val_every_n_epoch or 1) if monitor.startswith("val") else 1  # only new figures count
        return [{"scheduler": scheduler, "monitor": monitor, "frequency": frequency}]

    def step(self, scheduler: Any) -> None:
        """Lightning calls this before the epoch's checkpoint is saved, so a failure waits for the next epoch."""
        if isinstance(scheduler, ReduceLROnPlateau):
            return
        try:
            scheduler.step()
        except (ValueError, ArithmeticError) as error:
            self.failure = f"{type(scheduler).__name__} cannot take another step ({one_line(error)})"

    def require_unfinished(self) -> None:
        if self.failure:
            raise InputError(
                f"lr_scheduler: {self.failure}. It steps once after each epoch, so give its length in epochs. To go on "
                "from the last checkpoint, give it to --model.start_from"
            )

    def step_plateau(self, trainer: Trainer) -> None:
        """Call this as every training epoch ends.

        Lightning would step `ReduceLROnPlateau` after the epoch's checkpoints are saved, and not at all in an epoch
        that was resumed. Either would lose a step.
        """
        for config in trainer.lr_scheduler_configs:
            due = trainer.is_last_batch and (trainer.current_epoch + 1) % config.frequency == 0
            if config.reduce_on_plateau and due:
                if config.monitor not in trainer.callback_metrics:
                    known = ", ".join(trainer.callback_metrics)
                    raise InputError(f"ReduceLROnPlateau monitors {config.monitor}, which is not logged: try {known}")
                # Each process has its own training loss, and all must keep the same rate.
                value = trainer.callback_metrics[config.monitor].to(trainer.strategy.root_device, copy=True)
                config.scheduler.step(trainer.strategy.reduce(value, reduce_op="mean"))  # type: ignore[arg-type]
