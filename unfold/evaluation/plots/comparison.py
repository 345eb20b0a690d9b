"""A comparison's figures, with a panel for each task: errors against cost, the ROC, and reliability."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator

from unfold.evaluation.plots import sweep
from unfold.evaluation.plots.styles import as_text, styles_of
from unfold.evaluation.summary import Row

COSTS = {"flops": "Real operations a burst", "parameters": "Parameters", "ms_per_burst": "Time a burst (ms)"}
PANELS_IN_A_ROW = 4
GUIDE: dict[str, Any] = {"color": "grey", "linestyle": ":", "linewidth": 0.8}


class Chart(NamedTuple):
    rows: Sequence[Row]
    draw: Callable[[Axes, Sequence[Row], dict[str, Any]], None]  # one receiver in one panel
    x_label: str
    y_label: str
    key: Line2D  # the legend's last entry
    scale: str = "log"
    note: str = ""


def plot_comparison(rows: Sequence[Row], roc: Sequence[Row], reliability: Sequence[Row], out: Path) -> list[Path]:
    """Write each figure that has something to show, as PNG and PDF. Returns the PNG files."""
    floor, diagonal = (Line2D([], [], label=label, **GUIDE) for label in ("no errors", "perfect calibration"))
    measured = [row for row in rows if row["lost"] is not None]
    charts = {}
    for cost, name in COSTS.items():
        own, draw = [row for row in measured if row[cost]], partial(sweep.draw_curve, axis=cost, metric="lost")
        charts[f"lost_against_{cost}"] = Chart(own, draw, name, "Packet error rate", sweep.BOUND)
    drawn = {point["receiver"] for point in roc}
    hard = {as_text(row["receiver"]): None for row in measured if row["receiver"] not in drawn}
    labels = "False alarm rate of a silent device", "Miss rate of an active device"
    charts["roc"] = Chart(roc, _roc, *labels, floor, note=f"no soft output: {', '.join(hard)}" if hard else "")
    charts["reliability"] = Chart(reliability, _reliability, "Confidence", "Share of right packets", diagonal, "linear")
    styles = styles_of(list(dict.fromkeys(row["receiver"] for row in rows)))
    for stem, chart in charts.items():
        if chart.rows:
            sweep.save_figure(_panels(chart, styles), out / stem)
        for suffix in () if chart.rows else (".png", ".pdf"):  # it would be of an earlier table
            (out / stem).with_suffix(suffix).unlink(missing_ok=True)
    return [out / f"{stem}.png" for stem, chart in charts.items() if chart.rows]


def _panels(chart: Chart, styles: dict[str, Any]) -> Figure:
    tasks = list(dict.fromkeys(row["task"] for row in chart.rows))
    names = [name for name in styles if any(row["receiver"] == name for row in chart.rows)]
    columns = min(len(tasks), PANELS_IN_A_ROW)
    lines, legend_columns = math.ceil(len(tasks) / columns), columns + 1
    height = 0.6 + 3.2 * lines + 0.2 * math.ceil((len(names) + 1) / legend_columns)
    figure = Figure(figsize=(1.6 + 3.2 * columns, height), layout="constrained")
    for place, task in enumerate(tasks, start=1):
        axes = figure.add_subplot(lines, columns, place, xscale=chart.scale, yscale=chart.scale, xlabel=chart.x_label)
        axes.set_title(as_text(task), fontsize="medium", wrap=True)
        axes.set_ylabel("" if (place - 1) % columns else chart.y_label)
        axes.grid(alpha=0.3)
        for name in names:
            if own := [row for row in chart.rows if (row["task"], row["receiver"]) == (task, name)]:
                chart.draw(axes, own, styles[name])
        low, high = axes.get_xlim()
        if chart.scale == "log" and high < 30 * low:  # powers of ten would be too few labels
            axes.set_xlim(low / 1.6, high * 1.6)
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter(EngFormatter(sep="") if low > 1 else "{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    if chart.note:
        figure.suptitle(chart.note, fontsize="small", color="dimgrey", wrap=True)
    sweep.add_legend(figure, chart.rows, styles, chart.key, legend_columns)
    return figure


def _roc(axes: Axes, points: Sequence[Row], style: dict[str, Any]) -> None:
    """A logarithmic axis has no 0, so a count of 0 is drawn on a dotted line, as half an error."""
    floors = {"false_alarm": 0.5 / points[0]["silent_trials"], "missed": 0.5 / points[0]["sent_trials"]}
    x, y = ([max(point[key], floor) for point in points] for key, floor in floors.items())
    axes.plot(x, y, markevery=max(len(points) // 6, 1), **style)
    axes.plot([floors["false_alarm"]] * 2 + [1], [1] + [floors["missed"]] * 2, zorder=0, **GUIDE)


def _reliability(axes: Axes, points: Sequence[Row], style: dict[str, Any]) -> None:
    x, y, low, high = ([point[key] for point in points] for key in ("confidence", "right", "right_low", "right_high"))
    axes.plot(x, y, **style)
    axes.vlines(x, low, high, color=style["color"], alpha=0.45, lw=1)
    axes.plot([0, 1], [0, 1], zorder=0, **GUIDE)
