"""Learning rates: a schedule with which a run resumes exactly, and Lightning's finder."""

from collections.abc import Callable
from typing import Any

import torch
from lightning import LightningModule, Trainer
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from unfold.errors import InputError, warn
from unfold.io.private_api import rate_finder

DEFAULT_MONITOR = "val/loss"
LENGTHS = ("total_steps", "total_iters", "total_size", "T_max", "T_0", "step_size")  # attributes of torch's schedulers
DECIMALS = 2  # the finder divides by the rate, so a smaller change would make the lowest rates look best


def scheduled(scheduler: Any, interval: str, trainer: Trainer) -> list[Any]:
    """A user's scheduler as `configure_optimizers` returns it."""
    is_plateau = isinstance(scheduler, ReduceLROnPlateau)
    if interval == "step" and is_plateau:
        raise InputError("model.lr_interval=step needs an lr_scheduler that waits for no metric")
    if is_plateau:
        monitor = getattr(scheduler, "monitor", DEFAULT_MONITOR)  # LightningCLI's has one
        frequency = (trainer.check_val_every_n_epoch or 1) if monitor.startswith("val") else 1  # only new figures count
        return [{"scheduler": scheduler, "monitor": monitor, "frequency": frequency}]
    length = max(one if isinstance(one := getattr(scheduler, name, 0), int | float) else 0 for name in LENGTHS)
    if interval == "epoch" and 0 < (epochs := trainer.max_epochs or 0) < length and trainer.is_global_zero:
        warn(f"lr_scheduler: it lasts {length:g} steps, but trainer.max_epochs is {epochs}. See model.lr_interval")
    return [{"scheduler": scheduler, "interval": interval}]


def step_plateau(trainer: Trainer) -> None:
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


class FinderBaseline:
    """What Lightning's learning-rate finder is shown in place of the loss, if it is running.

    The loss differs far more between batches than between two steps, and the finder would suggest a rate from that
    noise. So it is shown the change from the loss of the starting weights on the same batch.
    """

    def __init__(self, module: LightningModule | None = None) -> None:
        finder = rate_finder(module.trainer) if module else None
        self.weights = list(module.parameters()) if module and finder else []
        self.starts = [weight.detach().clone() for weight in self.weights]
        if finder:
            finder.early_stop_threshold = None  # it would take any negative value for divergence

    def shown(self, loss: Tensor, loss_again: Callable[[], Tensor]) -> Tensor:
        """It has the gradient of `loss`."""
        if not self.weights:
            return loss
        self._swap()
        with torch.no_grad():
            change = loss - loss_again()
        self._swap()
        return loss - loss.detach() + change.round(decimals=DECIMALS)

    def _swap(self) -> None:
        for index, weight in enumerate(self.weights):
            weight.data, self.starts[index] = self.starts[index], weight.data
