"""`ReduceLROnPlateau`, stepped so that a run resumes exactly.

Lightning steps it after an epoch's checkpoints are saved, and not at all in an epoch that was resumed. Either would
lose a step, so the module steps it before they are saved.
"""

from typing import Any

from lightning import Trainer

from unfold.errors import InputError

DEFAULT_MONITOR = "val/loss"


def plateau_config(scheduler: Any, trainer: Trainer) -> Any:
    """It watches its own `monitor`, if it has one as LightningCLI's has. A validation figure counts only when new."""
    monitor = getattr(scheduler, "monitor", DEFAULT_MONITOR)
    frequency = (trainer.check_val_every_n_epoch or 1) if monitor.startswith("val") else 1
    return {"scheduler": scheduler, "monitor": monitor, "frequency": frequency}


def step_plateau(trainer: Trainer) -> None:
    """Call this at the end of every training epoch."""
    for config in trainer.lr_scheduler_configs:
        if config.reduce_on_plateau and trainer.is_last_batch and (trainer.current_epoch + 1) % config.frequency == 0:
            if config.monitor not in trainer.callback_metrics:
                known = ", ".join(trainer.callback_metrics)
                raise InputError(f"ReduceLROnPlateau monitors {config.monitor}, which is not logged: try {known}")
            # Each process has its own training loss, and all must keep the same rate.
            value = trainer.callback_metrics[config.monitor].to(trainer.strategy.root_device, copy=True)
            config.scheduler.step(trainer.strategy.reduce(value, reduce_op="mean"))  # type: ignore[arg-type]
