"""NMSE against iterations: Algorithm 1 for several K, beside the shipped models' layers.

    python scripts/convergence.py --config conf/figures/convergence.yaml

Each burst's curve is saved as it ends, so running it again resumes.
"""

import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import torch
from matplotlib.figure import Figure
from tqdm import trange

from unfold.baselines.paper import MrfMpGamp
from unfold.commands.parsing import new_parser, parse
from unfold.core.interface import Receiver
from unfold.core.losses import nmse
from unfold.evaluation.intervals import mean_db
from unfold.evaluation.plots import STYLES, save_figure
from unfold.evaluation.receivers import fingerprint
from unfold.evaluation.sweep_folder import SweepFolder, write_csv
from unfold.io.checkpoint import load_receiver
from unfold.io.files import atomic
from unfold.link.bursts import Bursts, Simulator
from unfold.link.scenario import Scenario
from unfold.refined.receiver import RefinedReceiver
from unfold.runtime import keep_freed_memory
from unfold.unrolled.estimate import in_capture_units, summarise

MODELS = ("unrolled", "refined")


def curve(receiver: torch.nn.Module, bursts: Bursts) -> Iterator[float]:
    if isinstance(receiver, RefinedReceiver):
        for beliefs in map(receiver.beliefs_of, receiver.iterate(bursts.y, bursts.codes)):
            yield float(nmse(beliefs.taps, beliefs.channel, bursts.truth))
        return
    network = receiver if isinstance(receiver, MrfMpGamp) else receiver.get_submodule("network")
    for output, unit in network.iterate(bursts.y, bursts.codes):  # type: ignore[operator]
        estimate = summarise(output, unit)
        yield float(nmse(estimate.taps, in_capture_units(estimate, estimate.h), bursts.truth))


def main() -> None:
    parser = new_parser("convergence", "NMSE against iterations.")
    parser.add_argument("--out", type=str, required=True)
    parser.add_argument("--components", type=list[int], default=[1, 2, 4])
    parser.add_argument("--iterations", type=int, default=150)
    parser.add_argument("--bursts", type=int, default=4)
    parser.add_argument("--compile", type=bool, nargs="?", const=True, default=False)
    parser.add_class_arguments(Scenario, "scenario")
    args = parse(parser, sys.argv)
    scenario, out = Scenario(**args.scenario.as_dict()), Path(args.out)
    SweepFolder(out).open(
        {"scenario": asdict(scenario), "iterations": args.iterations} | {name: fingerprint(name) for name in MODELS}
    )
    receivers: dict[str, Receiver] = {
        f"mrf-mp-gamp, K={count}": MrfMpGamp(scenario, components=count, iterations=args.iterations)
        for count in args.components
    }
    receivers |= {name: load_receiver(name, **vars(scenario))[0] for name in MODELS}

    log, simulator = out / "curves.json", Simulator(scenario)
    curves: dict[str, list[list[float]]] = json.loads(log.read_text()) if log.exists() else {}
    for index in trange(args.bursts, unit="burst"):
        for name, receiver in receivers.items():
            if len(curves.setdefault(name, [])) == index:
                if args.compile:
                    receiver.compile_kernels()
                curves[name].append(list(curve(receiver, simulator.burst(index))))
                with atomic(log) as partial:
                    partial.write_text(json.dumps(curves))

    figure, rows = Figure(figsize=(6, 4), layout="constrained"), []
    axes = figure.subplots()
    for position, name in enumerate(receivers):
        used = [each for each in curves[name][: args.bursts] if any(each)]  # an empty burst has no NMSE
        points = [mean_db(ratios) for ratios in zip(*used, strict=True)]
        rows += [
            {
                "receiver": name,
                "iteration": step,
                "bursts": len(used),
                "nmse_db": value,
                "nmse_db_low": low,
                "nmse_db_high": high,
            }
            for step, (value, low, high) in enumerate(points, start=1)
        ]
        colour = STYLES[name][0] if name in STYLES else ("#E69F00", "#009E73", "#882255")[position % 3]
        axes.plot(range(1, len(points) + 1), [point.value for point in points], color=colour, label=name)
    grid = "on-grid" if scenario.on_grid else "off-grid"
    axes.set(
        xscale="log",
        xlabel="Iteration or layer",
        ylabel="NMSE (dB)",
        title=f"{grid}, {scenario.snr_db:g} dB, {args.bursts} bursts",
    )
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    write_csv(out / "results.csv", rows)
    save_figure(figure, out / "results")


if __name__ == "__main__":
    keep_freed_memory()
    with torch.no_grad():
        main()
