"""Tune the constants of one of the paper's receivers or baselines, on validation bursts.

    python scripts/tune.py gmmv-published
    python scripts/tune.py mrf-mp-gamp --off_grid

The method is one pass of coordinate search, starting from the shipped constants. Every receiver gets the same bursts,
the same objective and a similar number of trials.
"""

import argparse
import json
import math
from dataclasses import replace
from typing import Any, cast

import torch

from unfold.compile.allocator import keep_freed_memory
from unfold.evaluation.scores import score
from unfold.evaluation.under_test import DENSE, TwoSteps, inputs_for
from unfold.link.bursts import Simulator
from unfold.link.draw import Split
from unfold.link.scenario import Scenario

# Spread over the figures' axes, so that the choice is stable on all of them.
CASES: list[dict[str, Any]] = [{}, {"snr_db": 10}, {"snr_db": -6}, {"activity": 0.2}, {"frames": 4}, {"frames": 12}]
CASES += [{"frames": 2}, {"snr_db": -10}]
# These act after the iterations, so their trials reuse the best estimate.
DETECTION: dict[str, list[Any]] = {
    "energy_threshold": [0.02, 0.05, 0.1, 0.2],
    "activity_threshold": [1.0, 2.5, 8.0, 16.0],
}
DETECTION |= {"detector_damping": [0.3, 0.6, 0.9]}
ALGORITHM_1: dict[str, list[Any]] = {
    "damping": [0.4, 0.5, 0.7],
    "evidence_temperature": [0.35, 0.6, 1.0],
    "symbol_temperature": [1.0, 2.0],
    "alpha": [3.0, 4.0, 5.5],
    "beta": [0.15, 0.4],
    "start_mixture": [0.35, 0.7],
    "pseudo_count": [1.0, 20.0],
    "warm_up": [10, 20, 30],
    "tolerance": [2e-4, 3e-3],
    "energy_threshold": DETECTION["energy_threshold"],
}
GMMV: dict[str, list[Any]] = {
    "damping": [0.2, 0.3, 0.5],
    "noise_by_column": [True, False],
    "start_rate": [0.0004, 0.0014, 0.005],
    "iterations": [12, 18, 25, 50],
    "predict_undamped": [True, False],
    **DETECTION,
}
CONVSBL: dict[str, list[Any]] = {
    "a": [1.0, 1.03, 1.06, 1.1],
    "beta": [0.001, 0.01, 0.1],
    "doppler_beta": [0.0, 0.03],
    "b": [0.003, 0.01, 0.03],
    "damping": [0.7, 0.9],
    "iterations": [40, 75, 150],
    "predict_undamped": [True, False],
    **DETECTION,
}
GRIDS = {"mrf-mp-gamp": ALGORITHM_1, "gmmv-published": GMMV}
GRIDS |= {"gmmv-amp+gamp": {"variance_floor": [25.0, 60.0, 150.0, 400.0]} | GMMV}
GRIDS |= {"convsbl-gamp+mp": CONVSBL, "convsbl-published": CONVSBL}
PRINTED = {"phi_step": [1.0, 2.5], "evidence_temperature": [0.4, 1.0], "damping": [0.2, 0.3, 0.5]}
OFF_GRID_GRIDS = {"mrf-mp-gamp": ALGORITHM_1, "mrf-mp-gamp-printed": PRINTED}


def trial(args: argparse.Namespace, constants: dict[str, Any], estimates: list[Any]) -> tuple[float, str]:
    """The mean over the cases of NMSE in dB, plus 5 log10 of the symbol errors; and both for each case.

    The iterations' results are taken from `estimates`, or added to it.
    """
    total, details = 0.0, []
    for index in range(args.cases * args.bursts):
        scenario = replace(Scenario(on_grid=not args.off_grid), **CASES[index % args.cases])
        simulator, tested = Simulator(scenario, 0, Split.VALIDATION), DENSE[args.receiver](scenario, **constants)
        bursts, stages, receiver = simulator.burst(index), cast(TwoSteps, tested.stages), tested.receiver.eval()
        if args.compile:
            receiver.compile_kernels()
        if len(estimates) == index:
            estimates.append(stages.first(*inputs_for(tested, simulator, [index], bursts)))
        scores = score(stages.second(estimates[index]), bursts.truth)
        if scores.active_devices:
            nmse_db, errors = 10 * math.log10(scores.nmse.nan_to_num(1e6)), int(scores.symbol_errors)
            total += nmse_db + 5 * math.log10(errors + 2)
            details.append(f"{nmse_db:.1f} dB, {errors}")
    return total / len(details), "; ".join(details)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "receiver",
        choices=[*(GRIDS | OFF_GRID_GRIDS), *(f"{name} off-grid" for name in OFF_GRID_GRIDS)],
        help="the receiver to tune",
    )
    parser.add_argument("--off_grid", action="store_true", help="tune for off-grid Doppler shifts")
    parser.add_argument(
        "--cases",
        type=int,
        choices=range(1, len(CASES) + 1),
        default=len(CASES),
        help="the number of scenarios to tune on",
    )
    parser.add_argument("--bursts", type=int, default=1, help="the number of bursts in each case")
    parser.add_argument("--compile", action="store_true", help="compile the receiver; this needs a C++ compiler")
    parser.add_argument("--only", nargs="+", help="vary only these constants")
    parser.add_argument("--start", type=json.loads, default={}, help="initial values of the constants, as JSON")
    args = parser.parse_args()
    args.receiver, _, suffix = args.receiver.partition(" ")
    args.off_grid |= bool(suffix)
    grid = (OFF_GRID_GRIDS if args.off_grid else GRIDS).get(args.receiver)
    if grid is None:
        parser.error(f"{args.receiver} is tuned {'without' if args.off_grid else 'with'} --off_grid")
    if unknown := set(args.only or ()) - set(grid):
        parser.error(f"--only takes {', '.join(grid)}; found {', '.join(unknown)}")
    shipped: Any = DENSE[args.receiver](Scenario(on_grid=not args.off_grid)).receiver.settings
    best = args.start
    kept: list[Any] = []
    lowest, details = trial(args, best, kept)
    print(f"start: {lowest:.2f} ({details})", flush=True)
    for key in args.only or grid:
        for value in [value for value in grid[key] if value != (shipped | best).get(key)]:
            estimates = kept if key in DETECTION else []
            result, details = trial(args, best | {key: value}, estimates)
            print(f"{key}={value}: {result:.2f} ({details})", flush=True)
            if result < lowest - 0.03:
                best, lowest, kept = best | {key: value}, result, estimates
    print(json.dumps(best))


if __name__ == "__main__":
    keep_freed_memory()
    with torch.no_grad():
        main()
