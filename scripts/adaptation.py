"""Adapt the head of `unrolled` to labelled captures, with and without its ResNets, and compare the results.

    python scripts/adaptation.py --out runs/adaptation

The link has a nonlinear amplifier and phase noise, which the receiver does not model. The comparison uses new bursts
with another codebook.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import torch

from unfold import cli, load_model
from unfold.evaluation.intervals import error_rate, paired_ratio
from unfold.link.bursts import Simulator
from unfold.link.scenario import Scenario

LINK: dict[str, Any] = {"physical": True, "snr_db": 12, "backoff_db": 3, "linewidth_hz": 2}
PLAIN = "adapted, no ResNet"
# What each changes in conf/adapt.yaml. All take the same steps, at the rate that did best on validation bursts.
HEADS = {
    PLAIN: [
        "--model.head.widths=[]",
        "--model.head.chip_widths=[]",
        "--model.head_rate=0.015",
        "--model.rate_decay=0.85",
    ],
    "adapted, ResNet on Doppler and angle": ["--model.head.chip_widths=[]", "--model.head_rate=0.006"],
    "adapted, ResNet on the chips too": [],
}


def unfold(*arguments: str) -> None:
    if status := cli.main(list(arguments)):
        sys.exit(status)


def adapt(out: Path, labelled: int) -> dict[str, Any]:
    """The shipped receiver, and one adapted with each head."""
    captures, receivers = out / "labelled.npz", {"as shipped": load_model("unrolled")}
    link = [f"--scenario.{key}={value}" for key, value in LINK.items()]
    unfold("simulate", *link, f"--bursts={labelled}", "--seed=1", f"--out={captures}")
    for index, (name, flags) in enumerate(HEADS.items()):
        start = time.process_time()
        place = [f"--trainer.default_root_dir={out}", f"--run_name=head{index}", "--trainer.enable_progress_bar=false"]
        unfold("fit", "--config=conf/adapt.yaml", f"--data.captures={captures}", *place, *flags)
        print(f"{name}: {time.process_time() - start:.0f} s of CPU", flush=True)
        receivers[name] = load_model(out / f"head{index}/checkpoints/last.ckpt")
    return receivers


@torch.no_grad()
def compare(receivers: dict[str, Any], count: int) -> None:
    scenario = Scenario(**LINK)
    simulator, errors, packets = Simulator(scenario, seed=2), {name: list[int]() for name in receivers}, 0
    for start in range(0, count, 4):
        y, codes, truth = simulator.bursts(range(start, min(start + 4, count)))
        estimate = receivers["as shipped"].network(y, codes)  # the layers are frozen, so all share them
        packets += int(truth.active.sum())
        for name, receiver in receivers.items():
            wrong = (receiver.detect(estimate).symbols != truth.symbols) & truth.active[..., None]
            errors[name] += wrong.sum((1, 2)).tolist()
    print(f"\n{count} bursts, {packets} packets\n")
    print("| head | SER of active devices | error reduction, relative to the head with no ResNet |\n|---|---|---|")
    for name, counts in errors.items():
        rate, ratio = error_rate(counts, packets * scenario.delay_bins), paired_ratio(counts, errors[PLAIN])
        fewer = (
            f"{1 - ratio.value:.0%} [{1 - ratio.high:.0%}, {1 - ratio.low:.0%}]"
            if name in HEADS and name != PLAIN
            else ""
        )
        print(f"| {name} | {rate.value:.4f} [{rate.low:.4f}, {rate.high:.4f}] | {fewer} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="a new folder for the captures and the runs")
    parser.add_argument("--labelled", type=int, default=300, help="the number of labelled bursts to adapt on")
    parser.add_argument("--fresh", type=int, default=500, help="the number of new bursts to compare on")
    args = parser.parse_args()
    if args.out.exists():
        parser.error(f"{args.out} exists: name a new folder")
    compare(adapt(args.out, args.labelled), args.fresh)


if __name__ == "__main__":
    main()
