"""A comparison's figures, with a panel for each task: errors against cost, and the ROC of activity detection."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unfold.plots.styles import as_text, labels_of, styles_of
from unfold.plots.sweep import Row, save_figure

COSTS = {
    "flops": "Real operations a burst",
    "parameters": "Parameters",
    "ms_per_burst": "Time a burst (ms)",
}
PANELS_IN_A_ROW = 4


def plot_comparison(rows: Sequence[Row], roc: Sequence[Row], out: Path) -> list[Path]:
    """Write each figure that has something to show, as PNG and PDF. Returns the PNG files."""
    styles = styles_of(list(dict.fromkeys(row["receiver"] for row in rows)))
    figures: dict[str, tuple[list[Row], Callable[..., None], str, str]] = {}
    for cost, name in COSTS.items():
        shown = [row for row in rows if row["lost"] is not None and row[cost]]
        figures[f"lost_against_{cost}"] = shown, partial(_point, cost=cost), name, "Packet error rate"
    figures["roc"] = list(roc), _roc, "False alarm rate of a silent device", "Miss rate of an active device"
    for stem, (shown, draw, x_label, y_label) in figures.items():
        if shown:
            save_figure(_panels(shown, draw, styles, x_label, y_label), out / stem)
        for suffix in () if shown else (".png", ".pdf"):  # it would be of an earlier table
            (out / stem).with_suffix(suffix).unlink(missing_ok=True)
    return [out / f"{stem}.png" for stem, (shown, *_) in figures.items() if shown]


def _panels(
    rows: Sequence[Row], draw: Callable[..., None], styles: dict[str, Any], x_label: str, y_label: str
) -> Figure:
    tasks, names = (list(dict.fromkeys(row[key] for row in rows)) for key in ("task", "receiver"))
    columns = min(len(tasks), PANELS_IN_A_ROW)
    lines, legend_columns = math.ceil(len(tasks) / columns), columns + 1
    height = 0.6 + 3.2 * lines + 0.2 * math.ceil((len(names) + 1) / legend_columns)
    figure = Figure(figsize=(1.6 + 3.2 * columns, height), layout="constrained")
    for place, task in enumerate(tasks, start=1):
        axes = figure.add_subplot(lines, columns, place, xscale="log", yscale="log", xlabel=x_label)
        axes.set_title(as_text(task), fontsize="medium", wrap=True)
        axes.set_ylabel("" if (place - 1) % columns else y_label)
        axes.grid(alpha=0.3)
        for name in names:
            if own := [row for row in rows if (row["task"], row["receiver"]) == (task, name)]:
                draw(axes, own, styles[name])
        low, high = axes.get_xlim()
        if high < 10 * low:  # at least one labelled power of ten
            axes.set_xlim(low / 3, high * 3)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    is_roc = draw is _roc
    bound = Line2D([], [], color="grey", marker="" if is_roc else "v", mfc="white", ls=":" if is_roc else "")
    handles = [*(Line2D([], [], **styles[name]) for name in names), bound]
    labels = [*labels_of(names).values(), "no errors" if is_roc else "no errors: upper bound"]
    figure.legend(handles, labels, loc="outside lower center", ncols=legend_columns, frameon=False, fontsize="small")
    return figure


def _point(axes: Axes, rows: Sequence[Row], style: dict[str, Any], cost: str) -> None:
    (row,) = rows
    if row["lost"]:
        axes.plot(row[cost], row["lost"], color=style["color"], marker=style["marker"], ms=7)
        interval = [max(row["lost_low"], row["lost"] / 20), row["lost_high"]]
        axes.plot([row[cost]] * 2, interval, color=style["color"], alpha=0.45, lw=1)
    else:
        axes.plot(row[cost], row["lost_high"], "v", color=style["color"], mfc="none", ms=7)


def _roc(axes: Axes, points: Sequence[Row], style: dict[str, Any]) -> None:
    """A logarithmic axis has no 0, so a count of 0 is drawn on a dotted line, as half an error."""
    floors = {"false_alarm": 0.5 / points[0]["silent_trials"], "missed": 0.5 / points[0]["sent_trials"]}
    x, y = ([max(point[key], floor) for point in points] for key, floor in floors.items())
    axes.plot(x, y, markevery=max(len(points) // 6, 1), **style)
    axes.axhline(floors["missed"], color="grey", ls=":", lw=0.8)
    axes.axvline(floors["false_alarm"], color="grey", ls=":", lw=0.8)
    axes.update_datalim([(1, 1)])
    axes.autoscale_view()
