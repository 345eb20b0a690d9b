"""Measure how often `detect` warns about a correct capture, and how often it names the cause in a faulty capture.

    python scripts/misfits.py --model soft-ic

Each correct capture has one burst, so that every burst is examined. Each faulty capture has two bursts. No
correction is tried for a wrong start or codebook, so those count if the warning lists them among the possible causes.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from scipy.stats import binomtest
from torch import Tensor

import unfold
from flags import add_split
from unfold.errors import InputWarning
from unfold.io.captures.corrections import Correction
from unfold.link.array import to_antennas
from unfold.link.bursts import Simulator, stack
from unfold.link.draw import Split
from unfold.link.modem import demodulate
from unfold.link.presets import SPOT
from unfold.receivers.interface import Receiver

CLEAN: list[dict[str, Any]] = [
    *({"snr_db": snr_db} for snr_db in (-22, -11, 2)),
    *({"physical": True, "snr_db": snr_db} for snr_db in (-17, -5, 12, 40)),
    {"physical": True, "activity": 0.3},
    *(SPOT | {"ebn0_db": ebn0_db} for ebn0_db in (12.5, 20, 29)),
]
COMPLEX = SPOT | {"ebn0_db": 12.5, "alphabet": [[-0.3, 0.7], [-0.3, -0.7], [1, -0.7], [1, 0.7]]}
LINK = unfold.Scenario(physical=True)
Spoil = Callable[[Tensor], Tensor]
SPOILED: dict[str, Spoil] = {
    "give --swap_iq": lambda x: Correction(swap_iq=True).values("samples", x, LINK),
    "cut at the wrong sample": lambda x: (
        x.flatten(0, 1).roll(int(torch.randint(352, x.shape[1] - 352, ())), 0).view_as(x)
    ),
    "give --offset_hz": lambda x: Correction(offset_hz=240e3).values("samples", x, LINK),
    "wrong codebook": lambda x: x,
}
SPOILED_Y: dict[str, Spoil] = {
    "give --axes": lambda x: demodulate(LINK, x).mT,
    "give --antennas": lambda x: to_antennas(demodulate(LINK, x), LINK.array_z),
}


def said(signal: Tensor, codes: Tensor, model: Receiver) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        unfold.detect(signal, codes, model)
    return " ".join(str(one.message) for one in caught if one.category is InputWarning)


def report(case: str, hits: list[bool]) -> None:
    low, high = binomtest(sum(hits), len(hits)).proportion_ci()
    print(f"| {case} | {sum(hits)} of {len(hits)} | {low:.1%} to {high:.1%} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="soft-ic", help="the name of a shipped model, or the path of a checkpoint")
    parser.add_argument(
        "--bursts", type=int, default=1000, help="the number of clean bursts, and also of bursts with noise alone"
    )
    parser.add_argument("--spoiled", type=int, default=8, help="the number of faulty captures for each cause")
    add_split(parser)
    parser.add_argument("--seed", type=int, default=1, help="the random seed")
    args = parser.parse_args()
    torch.manual_seed(0)
    model, simulator = unfold.load_model(args.model), Simulator(LINK, args.seed, Split[args.split.upper()])
    cases = [*CLEAN, COMPLEX] if model.takes_complex_alphabet else CLEAN
    links = [unfold.Scenario(**link) for link in cases]
    models = [unfold.load_model(args.model, **link) for link in cases]

    hits = []
    for index in range(args.bursts):
        case = index % len(links)
        if message := said(*simulator.sampled(index, links[case])[:2], models[case]):
            print(f"burst {index} of {cases[case]}: {message}")
        hits.append(bool(message))
    if args.bursts:
        report("clean: warned", hits)
        silence = replace(LINK, activity=0)
        report("noise: warned", [bool(said(*simulator.sampled(i, silence)[:2], model)) for i in range(args.bursts)])

    other_codes = Simulator(LINK, args.seed + 1).codes
    for cause, spoil in (SPOILED | (SPOILED_Y if model.reads == "y" else {})).items() if args.spoiled else ():
        codes = other_codes if cause == "wrong codebook" else simulator.codes
        captures = (stack([simulator.sampled(2 * i), simulator.sampled(2 * i + 1)]) for i in range(args.spoiled))
        report(f"{cause}: named", [cause in said(spoil(one.samples), codes, model) for one in captures])


if __name__ == "__main__":
    main()
