"""The training dashboard: to wandb, and as pictures in the run's folder for people without an account."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from matplotlib.figure import Figure
from torch import Tensor, nn

from unfold.core.bounded import Bounded
from unfold.training.module import ReceiverModule

CURVES = {
    "loss": ("loss", "loss_nmse", "loss_symbols"),
    "SER": ("ser", "map_ser"),
    "AER": ("aer",),
    "NMSE, dB": ("nmse_db", "map_nmse_db"),
}


def learned_constants(receiver: nn.Module) -> dict[str, dict[int, float]]:
    """Each constant's value by layer, counted from 1. Constants outside the layers are at 0."""
    constants: dict[str, dict[int, float]] = defaultdict(dict)
    for path, module in receiver.named_modules():
        if isinstance(module, Bounded):
            layer = re.search(r"layers\.(\d+)", path)
            for name, value in module.named().items():
                constants[name][int(layer[1]) + 1 if layer else 0] = value
    return constants


class Dashboard(Callback):
    """After each validation, log the learned constants and draw the curves, the constants and the confusion matrix."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.history: list[dict[str, float]] = []

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._draw(trainer, module, "val")

    def on_test_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._draw(trainer, module, "test")

    def _draw(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        assert isinstance(module, ReceiverModule)
        confusion = module.confusion.compute()  # on every rank: it gathers from all
        module.confusion.reset()
        if trainer.sanity_checking or not trainer.is_global_zero:
            return
        latest = {name: float(value) for name, value in trainer.callback_metrics.items() if name.startswith(stage)}
        self.history.append(latest | {"step": trainer.global_step})
        constants = learned_constants(module.receiver)
        figures = {
            "curves": _curves(self.history, stage),
            "constants": _constants(constants),
            "confusion": _confusion(confusion.cpu()),
        }
        for name, figure in figures.items():
            figure.savefig(self.folder / f"{name}.png", dpi=80)
        scalars = {
            f"{name}/layer_{i:02}": value for name, by_layer in constants.items() for i, value in by_layer.items()
        }
        for logger in trainer.loggers:
            logger.log_metrics({f"constants_{name}": value for name, value in scalars.items()}, trainer.global_step)
            if isinstance(logger, WandbLogger):
                for name in figures:
                    logger.log_image(f"plots/{name}", [str(self.folder / f"{name}.png")], trainer.global_step)


def _curves(history: list[dict[str, float]], stage: str) -> Figure:
    figure = Figure(figsize=(17, 3.4), layout="constrained")
    *panels, last = figure.subplots(1, len(CURVES) + 1)
    for axes, (title, names) in zip(panels, CURVES.items(), strict=True):
        for key in (f"{stage}/{name}" for name in names if f"{stage}/{name}" in history[-1]):
            axes.plot(*zip(*((row["step"], row[key]) for row in history if key in row), strict=True), ".-", label=key)
        if title.endswith("ER"):
            axes.set_yscale("symlog", linthresh=1e-4)
            axes.set_ylim(0, max(2 * axes.dataLim.y1, 1e-3))
        axes.set(title=title, xlabel="step")
        axes.legend()
    by_layer = [value for name, value in history[-1].items() if name.startswith(f"{stage}_nmse_db/")]
    last.plot(range(1, len(by_layer) + 1), by_layer, ".-")
    last.set(title="NMSE by layer, dB", xlabel="layer")
    return figure


def _constants(constants: dict[str, dict[int, float]]) -> Figure:
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    for index, (name, by_layer) in enumerate(constants.items()):
        axes.plot(list(by_layer), list(by_layer.values()), marker="os^"[index // 10 % 3], label=name)
    axes.set(title="learned constants", xlabel="layer (0: outside the layers)")
    axes.set_yscale("symlog", linthresh=2)
    figure.legend(loc="outside right upper", fontsize="small")
    return figure


def _confusion(counts: Tensor) -> Figure:
    figure = Figure(figsize=(4.6, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.imshow((counts / counts.sum(1, keepdim=True).clamp(min=1)).numpy(), cmap="Blues", vmin=0, vmax=1.6)
    for row, line in enumerate(counts.tolist()):
        for column, count in enumerate(line):
            axes.text(column, row, str(count), ha="center", va="center", fontsize="small")
    labels = ["silent", *map(str, range(len(counts) - 1))]
    axes.set_xticks(range(len(counts)), labels)
    axes.set_yticks(range(len(counts)), labels)
    axes.set(title="symbols", xlabel="detected", ylabel="sent")
    return figure
