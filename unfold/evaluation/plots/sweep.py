"""A sweep's figures. A receiver has the same colour and marker in all of them."""

import math
from collections.abc import Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unfold.evaluation.plots.styles import as_text, styles_of
from unfold.evaluation.summary import Row
from unfold.evaluation.sweep_settings import changes_of
from unfold.io.files import atomic
from unfold.link.budget import SATELLITES, Budget, spot_of
from unfold.link.scenario import Scenario

AXIS_LABELS = {"snr_db": "SNR (dB)", "frames": "Frames, Q", "activity": "Device activity", "ebn0_db": "Eb/N0 (dB)"}
AXIS_LABELS |= {"cn0_dbhz": "C/N0 (dB-Hz)", "capture": "Capture, in the order given", "senders": "Devices that send"}
METRIC_LABELS = {
    "nmse_db": "NMSE (dB)",
    "ser": "Symbol error rate",
    "aer": "Activity error rate",
    "lost": "Packet error rate",
}
BOUND = Line2D([], [], color="grey", marker="v", mfc="white", ls="", label="no errors: upper bound")


def plot_sweep(rows: Sequence[Row], axis: str, scenario: Scenario, out: Path) -> list[Path]:
    """Write each metric alone, and all side by side, as PNG and PDF. Returns the PNG files."""
    styles = styles_of(list(dict.fromkeys(row["receiver"] for row in rows)))
    curves = {name: sorted((row for row in rows if row["receiver"] == name), key=itemgetter(axis)) for name in styles}
    absent = [name for name, own in curves.items() if all(math.isnan(row["nmse_db"]) for row in own)]
    for stem, metrics in {"results": list(METRIC_LABELS), **{metric: [metric] for metric in METRIC_LABELS}}.items():
        figure = Figure(figsize=(1.2 + 3.6 * len(metrics), 4.6), layout="constrained")
        for axes, metric in zip(figure.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
            for place, name in enumerate(styles):  # equal bounds nest, rather than hide each other
                draw_curve(axes, curves[name], styles[name], axis, metric, bound_size=max(14 - 3 * place, 5))
            axes.set(xlabel=AXIS_LABELS.get(axis, axis), ylabel=METRIC_LABELS[metric])
            axes.set(yscale="linear" if metric == "nmse_db" else "log", xticks=sorted({row[axis] for row in rows}))
            axes.grid(alpha=0.3)
            if metric == "nmse_db" and absent:
                axes.set_title(as_text(f"no NMSE: {', '.join(absent)}"), fontsize="small", color="dimgrey", wrap=True)
            if axis == "ebn0_db":
                mark_satellites(axes, scenario)
        figure.suptitle(as_text(_title(scenario, axis)), fontsize="medium", wrap=True)
        add_legend(figure, rows, styles, BOUND, columns=2 + 3 * (len(metrics) > 1))
        save_figure(figure, out / stem)
    return [out / f"{metric}.png" for metric in METRIC_LABELS]


def draw_curve(
    axes: Axes, rows: Sequence[Row], style: dict[str, Any], axis: str, metric: str, bound_size: float = 7
) -> None:
    """Measured points are joined and carry their 95% intervals. A rate of 0 shows its bound, as an open triangle."""
    x, y, low, high = np.array(
        [[row[key] for key in (axis, metric, f"{metric}_low", f"{metric}_high")] for row in rows]
    ).T
    is_bound = (y == 0) & (metric != "nmse_db")
    y = np.where(is_bound | np.isinf(y), np.nan, y)
    floor, ceiling = (y - 5, y + 5) if metric == "nmse_db" else (y / 20, 1)  # no wide interval may set the scale
    axes.plot(x, y, **style)
    axes.plot(x[is_bound], high[is_bound], "v", color=style["color"], mfc="none", ms=bound_size)
    axes.plot([x, x], [np.maximum(low, floor), np.minimum(high, ceiling)], color=style["color"], alpha=0.45, lw=1)


def add_legend(figure: Figure, rows: Sequence[Row], styles: Mapping[str, Any], key: Line2D, columns: int) -> None:
    """The receivers of these rows, and then the `key`."""
    marks = {row["receiver"]: f" ({row['transmitter']})" if row.get("transmitter") else "" for row in rows}
    handles = [*(Line2D([], [], **styles[name]) for name in marks), key]
    labels = [*(as_text(name) + mark for name, mark in marks.items()), str(key.get_label())]
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize="small")


def mark_satellites(axes: Axes, scenario: Scenario) -> None:
    """On an axis of Eb/N0, what a 3GPP device reaches with each 3GPP satellite."""
    marks = {name: Budget().ebn0_db(scenario, spot_of(scenario), gt_db) for name, gt_db in SATELLITES.items()}
    for ebn0_db in marks.values():
        axes.axvline(ebn0_db, color="grey", linestyle=":", linewidth=1, zorder=0)
    axes.secondary_xaxis("top").set_xticks(list(marks.values()), list(marks), fontsize="small", color="dimgrey")


def save_figure(figure: Figure, stem: Path) -> None:
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        for suffix in (".png", ".pdf"):
            with atomic(stem.with_suffix(suffix)) as partial:
                figure.savefig(partial, dpi=130)


def _title(scenario: Scenario, axis: str) -> str:
    """The keys that are not at their defaults."""
    if axis == "capture":  # their scenarios may differ, or be unknown
        return "Stored bursts"
    changes = changes_of(scenario, Scenario(), ignored="activity" if axis == "senders" else axis)
    return "The paper's link" + f", with {', '.join(changes)}" * bool(changes)
