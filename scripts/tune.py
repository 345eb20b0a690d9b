"""Tune a dense receiver's constants on validation bursts, by one pass of coordinate search.

    python scripts/tune.py gmmv-amp+gamp
    python scripts/tune.py mrf-mp-gamp --off_grid

Every receiver gets the same bursts, the same objective and a similar number of trials. A grid's first value is
the shipped one, where the search starts.
"""

import argparse
import math
from dataclasses import replace
from typing import Any

import torch

from unfold.evaluation.receivers import BUILT_IN, inputs_for
from unfold.evaluation.scores import score
from unfold.link.bursts import Simulator
from unfold.link.draw import Split
from unfold.link.scenario import Scenario
from unfold.runtime import keep_freed_memory

# Spread over the figures' axes, so that the choice is stable on all of them.
CASES: list[dict[str, Any]] = [{}, {"snr_db": -4}, {"snr_db": 8}, {"frames": 12}, {"frames": 4}, {"activity": 0.2}]
CASES += [{"frames": 2}, {"snr_db": -10}]
GRIDS: dict[str, dict[str, list[Any]]] = {
    "mrf-mp-gamp": {
        "damping": [0.5, 0.7, 0.3],
        "evidence_temperature": [1.0, 0.4],
        "symbol_temperature": [2.0, 1.0],
        "alpha": [4.0, 2.0, 5.5],
        "beta": [0.15, 0.4],
        "start_mixture": [0.7, 0.4, 3.0],
        "pseudo_count": [1.0, 10.0],
        "tolerance": [2e-4, 5e-5],
    },
    "gmmv-amp+gamp": {
        "damping": [0.3, 0.7, 0.2],
        "variance_floor": [25.0, 0.0, 10.0, 50.0],
        "common_support": [True, False],
        "noise_by_column": [True, False],
        "start_rate": [0.0014, 0.005],
        "iterations": [50, 30, 200],
        "activity_threshold": [8.0, 4.0, 2.0],
        "detector_damping": [0.7, 0.4],
    },
    "convsbl-gamp+mp": {
        "a": [1.0, 1.02, 1.05],
        "beta": [0.001, 0.0003, 0.005],
        "b": [1e-2, 1e-3, 3e-2],
        "common_support": [True, False],
        "damping": [0.7, 0.5],
        "iterations": [150, 80],
        "activity_threshold": [2.5, 1.0, 5.0],
        "detector_damping": [0.6, 0.3],
    },
}
OFF_GRID_GRIDS: dict[str, dict[str, list[Any]]] = {
    "mrf-mp-gamp": {
        "damping": [0.4, 0.3, 0.5],
        "evidence_temperature": [0.35, 0.6, 1.0],
        "symbol_temperature": [2.0, 1.0],
        "activity_threshold": [4.0, 3.0],
        "pseudo_count": [20.0, 1.0],
        "tolerance": [3e-3, 1e-3],
    },
    "mrf-mp-gamp-printed": {"phi_step": [1.0, 2.5], "evidence_temperature": [0.4, 1.0], "damping": [0.3, 0.2]},
}


def objective(name: str, on_grid: bool, constants: dict[str, Any], cases: int, compiled: bool) -> float:
    """The mean over the cases of NMSE in dB, plus 5 log10 of the symbol errors."""
    total = 0.0
    for index, case in enumerate(CASES[:cases]):
        simulator = Simulator(replace(Scenario(on_grid=on_grid), **case), 0, Split.VALIDATION)
        entrant, bursts = BUILT_IN[name](simulator.scenario, **constants), simulator.burst(index)
        receiver = entrant.receiver.eval()
        if compiled:
            receiver.compile_kernels()
        scores = score(receiver(*inputs_for(entrant, simulator, [index], bursts)), bursts.truth)
        total += 10 * math.log10(scores.nmse.nan_to_num(1e6)) + 5 * math.log10(scores.symbol_errors + 2)
    return total / cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("receiver", choices=GRIDS | OFF_GRID_GRIDS)
    parser.add_argument("--off_grid", action="store_true")
    parser.add_argument("--cases", type=int, default=len(CASES))
    parser.add_argument("--compile", action="store_true")
    parser.add_argument("--only", nargs="+", help="the constants to vary")
    args = parser.parse_args()
    grid = (OFF_GRID_GRIDS if args.off_grid else GRIDS).get(args.receiver)
    if grid is None:
        parser.error(f"{args.receiver} is tuned {'without' if args.off_grid else 'with'} --off_grid")
    best = {key: values[0] for key, values in grid.items()}
    lowest = objective(args.receiver, not args.off_grid, best, args.cases, args.compile)
    print(f"start: {lowest:.2f}", flush=True)
    for key, values in grid.items():
        for value in values[1:] if not args.only or key in args.only else ():
            result = objective(args.receiver, not args.off_grid, best | {key: value}, args.cases, args.compile)
            print(f"{key}={value}: {result:.2f}", flush=True)
            if result < lowest - 0.03:
                best, lowest = best | {key: value}, result
    print(best)


if __name__ == "__main__":
    keep_freed_memory()
    with torch.no_grad():
        main()
