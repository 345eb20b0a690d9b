"""Plot the NMSE against iterations, for Algorithm 1 with several values of K and for the shipped models' layers.

    python scripts/convergence.py --config conf/figures/convergence.yaml

The curve of each burst is saved when it is complete. To resume a stopped run, run the same command again. A
receiver whose first curve has changed starts again, and the earlier curves are kept in superseded.jsonl.
"""

import json
import sys
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tqdm import trange

from unfold.commands.parsing import add_switch, new_parser, parse
from unfold.compile.allocator import keep_freed_memory
from unfold.evaluation.intervals import mean_db
from unfold.evaluation.plots.styles import STYLES
from unfold.evaluation.plots.sweep import save_figure
from unfold.evaluation.summary import REPLAY_TOLERANCE
from unfold.evaluation.sweep_folder import SweepFolder, write_csv, write_text
from unfold.io.checkpoint import load_receiver
from unfold.io.migrations import current_curves
from unfold.link.bursts import Bursts, Simulator
from unfold.link.scenario import Scenario
from unfold.receivers.baselines.paper import MrfMpGamp
from unfold.receivers.interface import Receiver

MODELS = ("unrolled", "refined")


def curve(receiver: Receiver, bursts: Bursts) -> list[float]:
    layers = receiver.receiver if isinstance(receiver, MrfMpGamp) else receiver
    return [float(nmse) for nmse in layers.trace(*bursts).layer_nmse]


def receivers_for(scenario: Scenario, components: list[int], iterations: int) -> dict[str, Receiver]:
    receivers: dict[str, Receiver] = {
        f"mrf-mp-gamp, K={count}": MrfMpGamp(scenario, components=count, iterations=iterations) for count in components
    }
    return receivers | {name: load_receiver(name, **vars(scenario))[0] for name in MODELS}


def grid_of(scenario: Scenario) -> str:
    return "on-grid" if scenario.on_grid else "off-grid"


def replays(new: list[float], old: list[float]) -> bool:
    return len(new) == len(old) and np.allclose(new, old, REPLAY_TOLERANCE)


def draw(axes: Axes, curves: dict[str, list[list[float]]]) -> Iterator[dict[str, Any]]:
    """Plot each receiver's mean over bursts, and yield its rows."""
    for position, (name, bursts) in enumerate(curves.items()):
        used = [each for each in bursts if any(each)]  # an empty burst has no NMSE
        points = [mean_db(ratios) for ratios in zip(*used, strict=True)]
        for step, point in enumerate(points, start=1):
            nmse_db = dict(zip(("nmse_db", "nmse_db_low", "nmse_db_high"), point, strict=True))
            yield {"receiver": name, "iteration": step, "bursts": len(used)} | nmse_db
        colour = STYLES[name][0] if name in STYLES else ("#E69F00", "#009E73", "#882255")[position % 3]
        axes.plot(range(1, len(points) + 1), [point.value for point in points], color=colour, label=name)
    axes.set(xscale="log", xlabel="Iteration or layer", ylabel="NMSE (dB)")
    axes.grid(alpha=0.3, which="both")
    axes.legend()


def main() -> None:
    parser = new_parser(
        "convergence",
        "Plot the NMSE against the iterations of Algorithm 1, and against the layers of two shipped models.",
    )
    parser.prog = "scripts/convergence.py"
    parser.add_argument("--out", type=str, required=True, help="The folder for results.csv and the plot.")
    parser.add_argument(
        "--components", type=list[int], default=[1, 2, 4], help="The values of K, the number of Gaussians in the prior."
    )
    parser.add_argument("--iterations", type=int, default=150, help="The number of iterations of Algorithm 1.")
    parser.add_argument("--bursts", type=int, default=4, help="The number of bursts.")
    parser.add_argument(
        "--max_bursts", type=int | None, help="An upper limit on --bursts. It has the same name as in `unfold sweep`."
    )
    add_switch(parser, "--both_grids", "Run both on-grid and off-grid, whatever scenario.on_grid is.")
    add_switch(parser, "--compile", "Speed up Algorithm 1; needs a C++ compiler.")
    parser.add_class_arguments(Scenario, "scenario")
    args = parse(parser, sys.argv)
    asked, out = Scenario(**args.scenario.as_dict()), Path(args.out)
    count = min(args.bursts, args.max_bursts or args.bursts)
    SweepFolder(out).open({"scenario": asdict(asked), "iterations": args.iterations, "split": "test"})
    log, rows = out / "curves.json", []
    saved = current_curves(json.loads(log.read_bytes()), grid_of(asked)) if log.exists() else {}
    scenarios = [replace(asked, on_grid=on_grid) for on_grid in (True, False)] if args.both_grids else [asked]
    figure = Figure(figsize=(0.5 + 5.5 * len(scenarios), 4), layout="constrained")
    for scenario, axes in zip(scenarios, figure.subplots(1, len(scenarios), squeeze=False)[0], strict=True):
        grid, simulator = grid_of(scenario), Simulator(scenario)
        curves, receivers = saved.setdefault(grid, {}), receivers_for(scenario, args.components, args.iterations)
        for receiver in receivers.values() if args.compile else ():
            receiver.compile_kernels()
        for name in [name for name in receivers if curves.get(name)]:
            if not replays(curve(receivers[name], simulator.burst(0)), curves[name][0]):
                with (out / "superseded.jsonl").open("a", encoding="utf-8") as file:
                    print(json.dumps([grid, name, curves.pop(name)]), file=file)
        for index in trange(count, unit="burst", desc=grid):
            for name, receiver in receivers.items():
                if len(curves.setdefault(name, [])) == index:
                    curves[name].append(curve(receiver, simulator.burst(index)))
                    write_text(log, json.dumps(saved))
        rows += [row | {"grid": grid} for row in draw(axes, {name: curves[name][:count] for name in receivers})]
        axes.set_title(f"{grid}, {scenario.snr_db:g} dB, {count} bursts")
    write_csv(out / "results.csv", rows)
    save_figure(figure, out / "results")


if __name__ == "__main__":
    keep_freed_memory()
    with torch.no_grad():
        main()
