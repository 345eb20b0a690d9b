"""What a run shows: its dashboard, for wandb and as pictures in its folder, and its learned codes."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import WandbLogger
from torch import Tensor, nn

from unfold.io.arrays import write_arrays
from unfold.io.captures.capture import scenario_notes
from unfold.io.files import atomic, numbered
from unfold.link.draw import Split, Stream, draw_scrambler, generator
from unfold.nn.bounded import Bounded
from unfold.training.figures import plot_amplifier, plot_confusion, plot_constants, plot_constellation, plot_curves

TRAIL_STEPS = 5


def learned_constants(receiver: nn.Module) -> dict[str, dict[int, float]]:
    """Each constant's value by layer, counted from 1. Constants outside the layers are at 0."""
    constants: dict[str, dict[int, float]] = defaultdict(dict)
    numbers: dict[str, int] = {}  # layers may come in several lists
    for path, module in receiver.named_modules():
        if isinstance(module, Bounded):
            layer = re.match(r".*layers\.\d+", path)
            number = numbers.setdefault(layer[0], len(numbers) + 1) if layer else 0
            for name, value in module.named().items():
                constants[name][number] = value
    return constants


class Dashboard(Callback):
    """After each validation, log the learned constants, and draw them, the curves, the confusions and the alphabet.

    Without a folder, it draws in the first logger's, and logs the model's settings too.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.history: list[dict[str, float]] = []
        self.trail: list[list[list[float]]] = []  # the learned levels every few steps, as [re, im]
        self.losses: dict[str, list[Tensor]] = defaultdict(list)  # of each training batch since the last validation

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "trail": self.trail}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self.trail = state_dict["history"], state_dict.get("trail", [])

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        if self.folder is None:
            self.folder = logger_folder(trainer)
            for logger in trainer.loggers:
                logger.log_hyperparams(module.settings())

    def on_before_optimizer_step(self, trainer: Trainer, module: Any, optimizer: Any) -> None:
        if module.alphabet and trainer.global_step % TRAIL_STEPS == 0:
            self.trail.append(module.alphabet().tolist())

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        for name, value in trainer.callback_metrics.items():
            if name.startswith("train/loss") and trainer.is_global_zero:
                self.losses[name].append(value)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self._draw(trainer, module, "val")

    def on_test_end(self, trainer: Trainer, module: Any) -> None:
        self._draw(trainer, module, "test")

    def _draw(self, trainer: Trainer, module: Any, stage: str) -> None:
        if trainer.sanity_checking or not trainer.is_global_zero:
            return
        latest = {name: float(value) for name, value in trainer.callback_metrics.items() if name.startswith(stage)}
        training = {name: float(torch.stack(values).nanmean()) for name, values in self.losses.items()}
        self.history.append(training | latest | {"step": trainer.global_step})
        self.losses.clear()
        constants = learned_constants(module.receiver)
        figures = {"curves": plot_curves(self.history, stage)}
        if counts := module.scores.column("confusion"):
            figures["confusion"] = plot_confusion(np.sum(counts, 0))
        if constants:
            figures["constants"] = plot_constants(constants)
        if module.alphabet:
            figures["alphabet"] = plot_constellation([*self.trail, module.alphabet().tolist()])
        if (curve := module.receiver.state_dict().get("sensing.amplifier")) is not None:
            figures["amplifier"] = plot_amplifier(1 + torch.view_as_complex(curve).numpy(force=True))
        scalars = {
            f"constants_{name}/layer_{layer:02}": value
            for name, by_layer in constants.items()
            for layer, value in by_layer.items()
        }
        for logger in trainer.loggers:
            logger.log_metrics(scalars, trainer.global_step)
        if self.folder is None:
            return
        for name, figure in figures.items():
            with atomic(path := self.folder / f"{name}.png") as partial:
                figure.savefig(partial, dpi=80)
            for logger in trainer.loggers:
                if isinstance(logger, WandbLogger):
                    logger.log_image(f"plots/{name}", [str(path)], trainer.global_step)


class CodesFile(Callback):
    """Writes the learned codes after each epoch. Without a path, it takes a free name in the trainer's folder."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            if self.path is None:
                folder = logger_folder(trainer) or Path(trainer.default_root_dir)
                self.path = next(path for name in numbered("codes") if not (path := folder / f"{name}.npz").exists())
            scenario = module.trained_spec().scenario.without_own_files()
            scrambler = draw_scrambler(scenario, generator(0, Split.TRAIN, Stream.SCRAMBLER))
            arrays = {"codes": module.codebook().numpy(force=True), "scrambler": scrambler.numpy()}
            write_arrays(self.path, arrays | scenario_notes(scenario))

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.on_train_epoch_end(trainer, module)  # they may have been averaged


def logger_folder(trainer: Trainer) -> Path | None:
    """The run's own folder, if the first logger keeps one on a local disk."""
    logger = trainer.logger
    if logger is None or not trainer.is_global_zero:
        return None
    folder = logger.experiment.dir if isinstance(logger, WandbLogger) else logger.log_dir
    return Path(folder) if isinstance(folder, str) and "://" not in folder else None
