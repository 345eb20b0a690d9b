"""Measure the unfolded receivers, for the tables and the figure of docs/unfolding.md.

    python scripts/unfolding.py models|cases|layers [--bursts N]

`models` and `cases` are sweeps in folders under --out. To resume a stopped run, run the same command again.
"""

import argparse
import csv
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from flags import add_split
from unfold.compile.allocator import keep_freed_memory
from unfold.evaluation.intervals import mean_db
from unfold.evaluation.sweep import run_sweep
from unfold.evaluation.sweep_folder import SweepFolder, write_csv
from unfold.evaluation.sweep_settings import Sweep
from unfold.evaluation.under_test import UNTRAINED, build_under_test
from unfold.io.checkpoint import load_receiver
from unfold.link.bursts import Bursts, Simulator
from unfold.link.draw import Split
from unfold.link.scenario import Scenario
from unfold.plots.styles import STYLES
from unfold.receivers.interface import Receiver
from unfold.receivers.losses import nmse
from unfold.receivers.unfolded.mp_gamp.estimate import summarise
from unfold.receivers.unfolded.mp_gamp.receiver import UnrolledReceiver

MODELS = ("attention", "unrolled", "lista", "lamp", "oamp")
BY_HAND = "scripts/unfolding.py:ByHand"
CASES: dict[str, dict[str, Any]] = {
    "-10 dB": {"snr_db": -10},
    "10 dB": {"snr_db": 10},
    "activity 0.3": {"activity": 0.3},
    "physical": {"physical": True},
    "noise only": {"activity": 0},
}
ALGORITHM_1 = Path("docs/figures/convergence.csv"), "mrf-mp-gamp, K=2"


class ByHand:
    """`attention` with no training, and its gates set open."""

    def __init__(self, scenario: Scenario) -> None:
        torch.manual_seed(0)
        self.receiver = replace(load_receiver("attention", **vars(scenario))[1], args={"blend": 0.95}).build().eval()

    def __call__(self, y: Tensor, codes: Tensor) -> Any:
        return self.receiver(y, codes)


def label(name: str) -> str:
    return "`attention`, gates set by hand" if name == BY_HAND else f"`{name}`".replace(f"{UNTRAINED}`", "`, untrained")


def rate(row: dict[str, Any], name: str) -> str:
    text = f"{row[name]:.1e} [{row[f'{name}_low']:.1e}, {row[f'{name}_high']:.1e}]"
    return (f"none, < {row[name]:.1e}" if row[f"{name}_is_bound"] else text).replace("e-0", "e-")


def show(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def table(cases: dict[str, dict[str, Any]], receivers: list[str], args: argparse.Namespace) -> None:
    """The differences are paired, against `unrolled` on the same bursts."""
    show(
        "case",
        "receiver",
        "NMSE, dB",
        "SER",
        "AER",
        *(f"{key} minus that of `unrolled`" for key in ("NMSE", "SER", "AER")),
    )
    print("|---" * 8 + "|")
    for case, link in cases.items():
        scenario, out = Scenario(**link), args.out / f"{args.split}-{args.bursts}-{case.replace(' ', '')}"
        limits: dict[str, Any] = {"max_bursts": args.bursts, "min_bursts": args.bursts, "split": args.split}
        sweep = Sweep([*receivers, "unrolled"], [scenario.snr_db], scenario=scenario, **limits)
        rows = run_sweep(sweep, out)
        pairs = [pair for pair in sweep.pairs(SweepFolder(out).read()[1]) if pair["versus"] == "unrolled"]
        for row in rows:
            own = {pair["metric"]: pair for pair in pairs if pair["receiver"] == row["receiver"]}
            gaps = [
                "{:{form}} [{:{form}}, {:{form}}]".format(
                    *(own[key][f"difference{end}"] for end in ("", "_low", "_high")), form=form
                ).replace("e-0", "e-")
                if own and scenario.activity
                else ""
                for key, form in (("nmse_db", ".2f"), ("ser", ".1e"), ("aer", ".1e"))
            ]
            channel = f"{row['nmse_db']:.2f} ± {row['nmse_db_high'] - row['nmse_db']:.2f}" if scenario.activity else ""
            show(case, label(row["receiver"]), channel, rate(row, "ser"), rate(row, "aer"), *gaps)


def by_layer(receiver: Receiver, bursts: Bursts) -> Tensor:
    """The NMSE [B, layers] of the channel that the receiver would report if it stopped after each layer."""
    y, codes, truth = bursts
    if not isinstance(receiver, UnrolledReceiver):
        return torch.stack(receiver.trace(y, codes, truth).layer_nmse, dim=1)
    detections = (receiver.detect(summarise(*step)) for step in receiver.network.iterate(y, codes))
    return torch.stack([nmse(one.taps, one.channel, truth) for one in detections], dim=1)


def layer_rows(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    simulator = Simulator(Scenario(), 0, Split[args.split.upper()])
    batches = [simulator.bursts(range(first, min(first + 4, args.bursts))) for first in range(0, args.bursts, 4)]
    for name in (*MODELS, *(model + UNTRAINED for model in MODELS), BY_HAND):
        receiver = ByHand(Scenario()).receiver if name == BY_HAND else build_under_test(name, Scenario()).receiver
        ratios = torch.cat([by_layer(receiver, bursts)[bursts.truth.active.any(1)] for bursts in batches])
        for layer, column in enumerate(ratios.T.tolist(), start=1):
            interval = dict(zip(("nmse_db", "nmse_db_low", "nmse_db_high"), mean_db(column), strict=True))
            yield {"receiver": name, "iteration": layer, "bursts": len(column)} | interval


def layers(args: argparse.Namespace) -> None:
    rows, (source, algorithm) = list(layer_rows(args)), ALGORITHM_1
    write_csv(args.figures / "layers.csv", rows)
    with source.open(encoding="utf-8") as file:
        rows += [row for row in csv.DictReader(file) if (row["receiver"], row["grid"]) == (algorithm, "off-grid")]
    figure = Figure(figsize=(8.5, 4.8), layout="constrained")
    axes, handles = figure.subplots(), []
    for name in dict.fromkeys(row["receiver"] for row in rows):
        x, value, low, high = (
            [float(row[key]) for row in rows if row["receiver"] == name]
            for key in ("iteration", "nmse_db", "nmse_db_low", "nmse_db_high")
        )
        colour, marker, _ = STYLES[
            {BY_HAND: "attention", algorithm: "mrf-mp-gamp"}.get(name, name.removesuffix(UNTRAINED))
        ]
        if name.endswith(UNTRAINED) or name == BY_HAND:
            axes.plot(x, value, color=colour, linestyle="-." if name == BY_HAND else ":", linewidth=1.3)
            continue
        text = "Algorithm 1" if name == algorithm else name
        handles += axes.plot(
            x, value, color=colour, marker="" if name == algorithm else marker, markersize=5, label=text
        )
        axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    handles.append(Line2D([], [], color="grey", linestyle=":", label="each one, untrained"))
    handles.append(Line2D([], [], color=STYLES["attention"][0], linestyle="-.", label="attention, gates set by hand"))
    ticks = [1, 2, 3, 4, 6, 8, 20, 50, 150]
    axes.set(
        xscale="log", xlabel="Layers or iterations", ylabel="NMSE (dB)", title="The paper's scenario, off-grid at 2 dB"
    )
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(handles=handles, loc="lower right", frameon=False)
    figure.savefig(args.figures / "layers.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["models", "cases", "layers"], help="the table or figure to make")
    parser.add_argument(
        "--bursts", type=int, help="the number of bursts (default: 500 for a table, and 100 for the figure)"
    )
    add_split(parser)
    parser.add_argument("--out", type=Path, default=Path("runs/unfolding"), help="the folder for the sweeps")
    parser.add_argument(
        "--figures", type=Path, default=Path("docs/figures"), help="the folder for layers.csv and layers.png"
    )
    args = parser.parse_args()
    args.bursts = args.bursts or (100 if args.part == "layers" else 500)
    keep_freed_memory()
    with torch.no_grad():
        if args.part == "models":
            table({"2 dB": {}}, ["attention", BY_HAND, f"attention{UNTRAINED}", "lista", "lamp", "oamp"], args)
        elif args.part == "cases":
            table(CASES, ["attention"], args)
        else:
            layers(args)


if __name__ == "__main__":
    main()
