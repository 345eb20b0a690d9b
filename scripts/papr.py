"""Measure the peak-to-average power ratio (PAPR) of packets, for Gaussian codes and for flat codes.

Every packet has its own code and payload.
"""

import sys
from dataclasses import replace

import numpy as np
import torch
from scipy import stats

from unfold.commands.parsing import new_parser, parse
from unfold.link.bursts import Simulator
from unfold.link.modem import spread
from unfold.link.scenario import CODE_KINDS, Scenario
from unfold.link.waveform import peak_to_average_db


def quantile(values: np.ndarray, share: float) -> str:
    low, high = stats.quantile_test(values, p=share).confidence_interval()
    return f"{np.quantile(values, share):.2f} [{low:.2f}, {high:.2f}]"


def main() -> None:
    parser = new_parser("papr", __doc__)
    parser.prog = "scripts/papr.py"
    parser.add_argument("--packets", type=int, default=5000, help="The number of packets for each kind of codes.")
    parser.add_argument("--seed", type=int, default=0, help="The random seed.")
    parser.add_class_arguments(Scenario, "scenario")
    args = parse(parser, sys.argv)
    print("| codes | packets | median, dB | 99th percentile, dB |\n|---|---|---|---|")
    for kind in CODE_KINDS:
        simulator = Simulator(replace(Scenario(**args.scenario.as_dict()), devices=args.packets, codes=kind), args.seed)
        frames = spread(simulator.scenario, simulator.codes, simulator.transmission(0).symbols)
        values = torch.cat([peak_to_average_db(part) for part in frames.split(100)]).numpy()
        print(f"| `{kind}` | {len(values):,} | {quantile(values, 0.5)} | {quantile(values, 0.99)} |")


if __name__ == "__main__":
    main()
