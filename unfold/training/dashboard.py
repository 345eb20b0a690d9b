"""The training dashboard: to wandb, and as pictures in the run's folder for people without an account."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from matplotlib.figure import Figure
from torch import Tensor, nn

from unfold.receivers.common.bounded import Bounded
from unfold.training.module import ReceiverModule

CURVES = {
    "loss": ("loss", "loss_nmse", "loss_symbols"),
    "packet error rate": ("lost", "map_lost"),
    "SER": ("ser", "map_ser"),
    "AER": ("aer",),
    "NMSE, dB": ("nmse_db", "map_nmse_db"),
}
RATES = ("packet error rate", "SER", "AER")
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
    """After each validation, log the learned constants, and draw them, the curves, the confusions and the alphabet."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.history: list[dict[str, float]] = []
        self.trail: list[list[list[float]]] = []  # the learned levels every few steps, as [re, im]

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "trail": self.trail}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self.trail = state_dict["history"], state_dict.get("trail", [])

    def on_before_optimizer_step(self, trainer: Trainer, module: LightningModule, optimizer: Any) -> None:
        assert isinstance(module, ReceiverModule)
        if module.alphabet and trainer.global_step % TRAIL_STEPS == 0:
            self.trail.append(module.alphabet().tolist())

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
        figures = {"curves": _curves(self.history, stage), "confusion": _confusion(confusion.cpu())}
        if constants:
            figures["constants"] = _constants(constants)
        if module.alphabet:
            figures["alphabet"] = _constellation([*self.trail, module.alphabet().tolist()])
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
    """A panel for each figure that has been anything but zero."""
    panels: dict[str, dict[str, dict[float, float]]] = {}
    for title, names in CURVES.items():
        keys = [f"{stage}/{name}" for name in names]
        lines = {key: {row["step"]: row[key] for row in history if key in row} for key in keys}
        if any(map(_has_data, lines.values())):
            panels[title] = {key: line for key, line in lines.items() if _has_data(line)}
    by_layer = dict(enumerate((value for key, value in history[-1].items() if key.startswith(f"{stage}_nmse_db/")), 1))
    count = max(len(panels) + _has_data(by_layer), 1)
    figure = Figure(figsize=(3.4 * count, 3.4), layout="constrained")
    for index, (title, lines) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, count, index, title=title, xlabel="step")
        for key, line in lines.items():
            axes.plot(list(line), list(line.values()), ".-", label=key)
        if title in RATES:
            axes.set_yscale("symlog", linthresh=1e-4)
            axes.set_ylim(axes.dataLim.y0 / 2, max(2 * axes.dataLim.y1, 1e-3))
        axes.legend()
    if _has_data(by_layer):
        axes = figure.add_subplot(1, count, count, title="NMSE by layer, dB", xlabel="layer")
        axes.plot(list(by_layer), list(by_layer.values()), ".-")
    return figure


def _has_data(line: dict[Any, float]) -> bool:
    return any(value and math.isfinite(value) for value in line.values())


def _constellation(trail: list[list[list[float]]]) -> Figure:
    figure = Figure(figsize=(4.6, 4.4), layout="constrained")
    axes = figure.add_subplot(title="the alphabet, from hollow to full", xlabel="real", ylabel="imaginary")
    for index, path in enumerate(zip(*trail, strict=True)):
        (line,) = axes.plot(*zip(*path, strict=True), linewidth=1, alpha=0.6)
        axes.plot(*path[0], "o", color=line.get_color(), fillstyle="none")
        axes.plot(*path[-1], "o", color=line.get_color(), markersize=9)
        axes.annotate(str(index), tuple(path[-1]), xytext=(6, 6), textcoords="offset points")
    axes.plot(0, 0, "k+")  # silence
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(alpha=0.3)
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
