"""The schedule of the learning rates, stepped so that a run resumes exactly and loses no epoch."""

from typing import Any

from lightning import Trainer
from lightning.pytorch.cli import LRSchedulerCallable
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau

from unfold.errors import InputError, one_line, warn

DEFAULT_MONITOR = "val/loss"
LENGTHS = ("total_steps", "total_iters", "total_size", "T_max", "T_0", "step_size")  # attributes of torch's schedulers


class Schedule:
    """The user's scheduler, or else an exponential decay."""

    def __init__(self, make: LRSchedulerCallable | None, interval: str) -> None:
        if interval not in ("epoch", "step"):
            raise InputError(f"model.lr_interval must be epoch or step, found {interval!r}")
        self.make, self.interval, self.failure = make, interval, ""
        self.advice = f"With model.lr_interval={interval}, give its length in {interval}s"

    def build(self, optimizer: Optimizer, trainer: Trainer, decay: float | None) -> list[Any]:
        """For `configure_optimizers`."""
        self.failure = ""
        scheduler = self.make(optimizer) if self.make else None
        if self.interval == "step" and (scheduler is None or isinstance(scheduler, ReduceLROnPlateau)):
            raise InputError("model.lr_interval=step needs an lr_scheduler that waits for no metric")
        if scheduler is None:  # it does not depend on max_epochs, so a run can be extended and match an unbroken one
            return [] if decay is None else [ExponentialLR(optimizer, decay)]
        if not isinstance(scheduler, ReduceLROnPlateau):
            length = max(one if isinstance(one := vars(scheduler).get(name), int | float) else 0 for name in LENGTHS)
            if self.interval == "epoch" and 0 < (epochs := trainer.max_epochs or 0) < length and trainer.is_global_zero:
                warn(f"lr_scheduler: it lasts {length:g} steps, but trainer.max_epochs is {epochs}. {self.advice}")
            return [{"scheduler": scheduler, "interval": self.interval}]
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
            self.failure = f"{type(scheduler).__name__} cannot take another step ({one_line(error)}). {self.advice}"

    def require_unfinished(self) -> None:
        if self.failure:
            raise InputError(
                f"lr_scheduler: {self.failure}. To go on from the last checkpoint, give it to --model.start_from"
            )

    def step_plateau(self, trainer: Trainer) -> None:
        """Call this as every training epoch ends.

        Lightning would step `ReduceLROnPlateau` after the epoch's checkpoints are saved, and not at all in an epoch
        that was resumed. Either would lose a step. Lightning still refuses a missing metric, after the checkpoints.
        """
        for config in trainer.lr_scheduler_configs:
            due = trainer.is_last_batch and (trainer.current_epoch + 1) % config.frequency == 0
            if config.reduce_on_plateau and due and config.monitor in trainer.callback_metrics:
                # Each process has its own training loss, and all must keep the same rate.
                value = trainer.callback_metrics[config.monitor].to(trainer.strategy.root_device, copy=True)
                config.scheduler.step(trainer.strategy.reduce(value, reduce_op="mean"))  # type: ignore[arg-type]
