"""The dashboard's pictures."""

import math
import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, SymmetricalLogLocator

from unfold.dsp.tuning import LAST_KNOT

# Each panel, and the pattern of the logged names that it shows.
CURVES = {
    "loss": r"\w+/loss",
    "terms of the training loss": "train/loss_.+",
    "terms of the held-out loss": "(val|test)/loss_.+",
    "packet error rate": r"\w+/(map_)?lost",
    "SER": r"\w+/(map_)?ser",
    "AER": r"\w+/aer",
    "NMSE, dB": r"\w+/(map_)?nmse_db",
}
PANELS_IN_A_ROW = 4
RATES = ("packet error rate", "SER", "AER")


def plain(value: float, digits: int = 3) -> str:
    """A number to a few significant digits, with no exponent."""
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def plot_curves(history: list[dict[str, float]], stage: str) -> Figure:
    """A panel for each figure that has been anything but zero."""
    panels: dict[str, dict[str, dict[float, float]]] = {}
    logged = dict.fromkeys(key for row in history for key in row if key.startswith((f"{stage}/", "train/")))
    for title, pattern in CURVES.items():
        keys = [key for key in logged if re.fullmatch(pattern, key)]
        lines = {key: {row["step"]: row[key] for row in history if key in row} for key in keys}
        if any(map(_has_data, lines.values())):
            panels[title] = {key: line for key, line in lines.items() if _has_data(line)}
    by_layer = dict(enumerate((value for key, value in history[-1].items() if key.startswith(f"{stage}_nmse_db/")), 1))
    count = max(len(panels) + _has_data(by_layer), 1)
    rows, columns = math.ceil(count / PANELS_IN_A_ROW), min(count, PANELS_IN_A_ROW)
    figure = Figure(figsize=(3.4 * columns, 3.4 * rows), layout="constrained")
    for index, (title, lines) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, index, title=title, xlabel="step")
        for key, line in lines.items():
            axes.plot(list(line), list(line.values()), ".-", label=key)
        _label_axes(axes, may_be_logarithmic=title in RATES)
        axes.legend()
    if _has_data(by_layer):
        axes = figure.add_subplot(rows, columns, count, title="NMSE by layer, dB", xlabel="layer")
        axes.plot(list(by_layer), list(by_layer.values()), ".-")
        _label_axes(axes)
    return figure


def _has_data(line: dict[Any, float]) -> bool:
    return any(value and math.isfinite(value) for value in line.values())


def plot_constellation(trail: list[list[list[float]]]) -> Figure:
    figure = Figure(figsize=(4.6, 4.4), layout="constrained")
    axes = figure.add_subplot(title="the alphabet (hollow: start, filled: now)", xlabel="real", ylabel="imaginary")
    for index, path in enumerate(zip(*trail, strict=True)):
        (line,) = axes.plot(*zip(*path, strict=True), linewidth=1, alpha=0.6)
        axes.plot(*path[0], "o", color=line.get_color(), fillstyle="none")
        axes.plot(*path[-1], "o", color=line.get_color(), markersize=9)
        axes.annotate(str(index), tuple(path[-1]), xytext=(6, 6), textcoords="offset points")
    axes.plot(0, 0, "k+")  # silence
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(alpha=0.3)
    return figure


def plot_amplifier(gains: np.ndarray) -> Figure:
    figure, drive = Figure(figsize=(8, 3.6), layout="constrained"), np.linspace(0, LAST_KNOT, len(gains))
    gains = gains / gains[len(gains) // 3]  # at about the RMS. The receiver ignores the scale
    curves = {"output amplitude (AM/AM)": drive * abs(gains), "phase, degrees (AM/PM)": np.angle(gains, deg=True)}
    for axes, (title, values) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        axes.plot(drive, values, "o-")
        axes.set(title=title, xlabel="input amplitude, over its RMS")
        axes.grid(alpha=0.3)
    return figure


def plot_constants(constants: dict[str, dict[int, float]]) -> Figure:
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    for index, (name, by_layer) in enumerate(constants.items()):
        axes.plot(list(by_layer), list(by_layer.values()), marker="os^"[index // 10 % 3], label=name)
    axes.set(title="learned constants", xlabel="layer (0: outside the layers)")
    _label_axes(axes, may_be_logarithmic=True)
    figure.legend(loc="outside right upper", fontsize="small")
    return figure


def plot_confusion(counts: np.ndarray) -> Figure:
    figure = Figure(figsize=(4.6, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.imshow(counts / counts.sum(1, keepdims=True).clip(1), cmap="Blues", vmin=0, vmax=1.6)
    for row, line in enumerate(counts.tolist()):
        for column, count in enumerate(line):
            axes.text(column, row, str(count), ha="center", va="center", fontsize="small")
    labels = ["silent", *map(str, range(len(counts) - 1))]
    axes.set_xticks(range(len(counts)), labels)
    axes.set_yticks(range(len(counts)), labels)
    axes.set(title="symbols", xlabel="detected", ylabel="sent")
    return figure


def _label_axes(axes: Axes, may_be_logarithmic: bool = False) -> None:
    """Whole numbers along x, and plain ones along y, which is logarithmic only over a decade or more."""
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.ticklabel_format(style="plain", useOffset=False)
    sizes = [abs(value) for line in axes.lines for value in np.ravel(line.get_ydata()) if 0 < abs(value) < math.inf]
    if may_be_logarithmic and sizes and max(sizes) >= 10 * min(sizes):
        axes.set_yscale("symlog", linthresh=(least := 10.0 ** math.floor(math.log10(min(sizes)))), linscale=0.5)
        axes.yaxis.set_major_locator(SymmetricalLogLocator(subs=(1, 3), linthresh=least, base=10))
        axes.yaxis.set_major_formatter(lambda value, _: plain(value))
