"""A sweep's figures. A receiver has the same colour and marker in all of them."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from unfold.evaluation.plots.styles import labels_of, styles_of
from unfold.io.files import atomic
from unfold.link.budget import SATELLITES, Budget, spot_of
from unfold.link.scenario import Scenario

Row = Mapping[str, Any]
AXIS_LABELS = {"snr_db": "SNR (dB)", "frames": "Frames, Q", "activity": "Device activity", "ebn0_db": "Eb/N0 (dB)"}
AXIS_LABELS |= {"cn0_dbhz": "C/N0 (dB-Hz)", "capture": "Capture, in the order given", "senders": "Devices that send"}
METRIC_LABELS = {
    "nmse_db": "NMSE (dB)",
    "ser": "Symbol error rate",
    "aer": "Activity error rate",
    "lost": "Packet error rate",
}


def plot_sweep(rows: Sequence[Row], axis: str, scenario: Scenario, out: Path) -> list[Path]:
    """Write each metric alone, and all side by side, as PNG and PDF. Returns the PNG files."""
    names = list(dict.fromkeys(row["receiver"] for row in rows))
    labels, styles = labels_of(names), styles_of(names)
    labels |= {
        row["receiver"]: f"{labels[row['receiver']]} ({row['transmitter']})" for row in rows if row["transmitter"]
    }
    for stem, metrics in {"results": list(METRIC_LABELS), **{metric: [metric] for metric in METRIC_LABELS}}.items():
        figure = Figure(figsize=(1.2 + 3.6 * len(metrics), 4.6), layout="constrained")
        for axes, metric in zip(figure.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
            for position, name in enumerate(names):
                own = sorted((row for row in rows if row["receiver"] == name), key=lambda row: row[axis])
                _curve(axes, own, axis, metric, styles[name], position)
            axes.set(
                xlabel=AXIS_LABELS.get(axis, axis),
                ylabel=METRIC_LABELS[metric],
                yscale="linear" if metric == "nmse_db" else "log",
            )
            axes.set_xticks(sorted({row[axis] for row in rows}))
            axes.grid(alpha=0.3)
            if metric == "nmse_db":
                _mark_absent(axes, rows, labels)
            if axis == "ebn0_db":
                mark_satellites(axes, scenario)
        figure.suptitle(_title(scenario, axis), fontsize="medium", wrap=True)
        handles = [Line2D([], [], label=labels[name], **styles[name]) for name in names]
        handles.append(Line2D([], [], color="grey", marker="v", mfc="white", ls="", label="no errors: upper bound"))
        figure.legend(
            handles=handles,
            loc="outside lower center",
            ncols=2 + 3 * (len(metrics) > 1),
            frameon=False,
            fontsize="small",
        )
        save_figure(figure, out / stem)
    return [out / f"{metric}.png" for metric in METRIC_LABELS]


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
    """The case, and every other key that is not at its default."""
    if axis == "capture":  # their scenarios may differ, or be unknown
        return "Stored bursts"
    noises = {"ebn0_db": "Eb/N0 {} dB", "cn0_dbhz": "C/N0 {} dB-Hz", "snr_db": "{} dB"}
    noise = next({key: text} for key, text in noises.items() if getattr(scenario, key) is not None)
    always = noise | {"frames": "Q = {}", "activity": "activity {}"}
    axis = "activity" if axis == "senders" else axis
    case = ["spot"] if scenario.spot else ["physical"] if scenario.physical else []
    case += ["on-grid" if scenario.on_grid else "off-grid"]
    changed = [key for key, default in vars(Scenario()).items() if getattr(scenario, key) != default]
    others = {key: f"{key} {{}}" for key in changed if key not in (*always, "snr_db", "physical", "on_grid")}
    if "alphabet" in others:
        others["alphabet"] = f"{len(scenario.alphabet)} {'complex' if scenario.complex_alphabet else 'real'} levels"
    values = {key: f"{value:g}" if isinstance(value, float) else value for key, value in vars(scenario).items()}
    return ", ".join(case + [text.format(values[key]) for key, text in (always | others).items() if key != axis])


def _mark_absent(axes: Axes, rows: Sequence[Row], labels: Mapping[str, str]) -> None:
    absent = [
        label
        for name, label in labels.items()
        if all(math.isnan(row["nmse_db"]) for row in rows if row["receiver"] == name)
    ]
    if absent:
        axes.set_title(f"no NMSE: {', '.join(absent)}", fontsize="small", color="dimgrey", wrap=True)
    if not any(math.isfinite(row["nmse_db"]) for row in rows):
        axes.set_yticks([])


def _curve(axes: Axes, rows: Sequence[Row], axis: str, metric: str, style: dict[str, Any], position: int) -> None:
    """Measured points are joined and carry their 95% intervals. A rate of 0 shows its bound, as an open triangle."""
    bounds = [row for row in rows if metric != "nmse_db" and row[metric] == 0]
    measured = [row for row in rows if row not in bounds and math.isfinite(row[metric])]
    axes.plot([row[axis] for row in rows], [row[metric] if row in measured else math.nan for row in rows], **style)
    size = max(14 - 3 * position, 5)  # equal bounds nest, rather than hide each other
    highs = [row[f"{metric}_high"] for row in bounds]
    axes.plot([row[axis] for row in bounds], highs, "v", c=style["color"], mfc="none", ms=size)
    for row in measured:
        low, high = row[f"{metric}_low"], row[f"{metric}_high"]
        if math.isfinite(high - low):
            # One wide interval should not set the scale of the whole panel.
            reach = (row[metric] - 5, row[metric] + 5) if metric == "nmse_db" else (row[metric] / 20, 1.0)
            axes.plot(
                [row[axis]] * 2, [max(low, reach[0]), min(high, reach[1])], color=style["color"], alpha=0.45, lw=1
            )
