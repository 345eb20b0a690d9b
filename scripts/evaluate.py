"""Print the accuracy tables of docs/results.md as Markdown.

    python scripts/evaluate.py heads|unrolled|refined|starts [--bursts 500]

By default, all tables use test bursts. Their codebook was not used in training or tuning.
"""

import argparse
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from flags import add_seed_and_split
from unfold.compile.allocator import keep_freed_memory
from unfold.dsp.observation import observe
from unfold.dsp.scale_fit import fit_scale
from unfold.evaluation.calibration import calibration
from unfold.evaluation.scores import score
from unfold.evaluation.summary import Record, records_of, summarise_records
from unfold.io.checkpoint import load_receiver
from unfold.link.array import to_antennas
from unfold.link.bursts import Bursts, Simulator, stack
from unfold.link.draw import Split, Transmission
from unfold.link.scenario import Scenario
from unfold.numerics import power
from unfold.receivers.baselines.oracles import Genie
from unfold.receivers.detection import Detection, decide
from unfold.receivers.refined.receiver import RefinedReceiver
from unfold.receivers.unfolded.mp_gamp.estimate import Estimate
from unfold.receivers.unfolded.mp_gamp.head.features import device_features
from unfold.receivers.unfolded.mp_gamp.head.heads import EnergyRule
from unfold.receivers.unfolded.mp_gamp.receiver import UnrolledReceiver

Edit = Callable[[Transmission], Transmission]


def as_drawn(sent: Transmission) -> Transmission:
    return sent


def same_direction(sent: Transmission) -> Transmission:
    """Devices 0 and 1 alone, in exactly the same direction."""
    return sent._replace(active=torch.arange(len(sent.active)) < 2, cosines=sent.cosines[:1].expand_as(sent.cosines))


def near_far(sent: Transmission) -> Transmission:
    """Every odd device 15 dB below the even ones."""
    return sent._replace(gain=sent.gain * 10 ** (-15 / 20 * (torch.arange(len(sent.gain))[:, None] % 2)))


UNROLLED_CASES: dict[str, tuple[Scenario, Edit]] = {
    "-10 dB": (Scenario(snr_db=-10), as_drawn),
    "10 dB": (Scenario(snr_db=10), as_drawn),
    "physical": (Scenario(physical=True), as_drawn),
    "noise only": (Scenario(activity=0), as_drawn),
}
REFINED_CASES: dict[str, tuple[Scenario, Edit]] = {
    "2 dB": (Scenario(), as_drawn),
    "30 dB": (Scenario(snr_db=30), as_drawn),
    "activity 0.3": (Scenario(activity=0.3), as_drawn),
    "Q = 2": (Scenario(frames=2), as_drawn),
    "U = 400, activity 0.01": (Scenario(devices=400, activity=0.01), as_drawn),
    "NTN-TDL-B": (Scenario(profile="B"), as_drawn),
    "two devices, one direction": (Scenario(), same_direction),
    "devices 15 dB apart": (Scenario(), near_far),
} | UNROLLED_CASES


class MatchedRule(torch.nn.Module):
    """The default head without its ResNet, to show what the network adds."""

    def __init__(self, levels: Tensor) -> None:
        super().__init__()
        self.levels = levels

    def forward(self, estimate: Estimate, rows: Tensor) -> Tensor:
        features = device_features(estimate, rows, 2)
        return fit_scale(features.amplitude, features.variance, self.levels)


def batches(scenario: Scenario, edit: Edit, args: argparse.Namespace) -> Iterator[tuple[list[Transmission], Bursts]]:
    simulator = Simulator(scenario, args.seed, Split[args.split.upper()])
    count = args.bursts * (2 if scenario.activity == 0 else 1)
    for start in range(0, count, 4):
        sent = {index: edit(simulator.transmission(index)) for index in range(start, min(start + 4, count))}
        yield list(sent.values()), stack([simulator.burst(index, sent=each) for index, each in sent.items()])


def rate(row: dict[str, float], name: str) -> str:
    if not row[f"{name}_trials"]:
        return ""
    if row[f"{name}_is_bound"]:
        return f"none, < {row[name]:.1e}"
    return f"{row[name]:.1e} [{row[f'{name}_low']:.1e}, {row[f'{name}_high']:.1e}]"


def cells(records: Sequence[Record], scenario: Scenario) -> list[str]:
    row = summarise_records(records, scenario)
    nmse = f"{row['nmse_db']:.2f} ± {row['nmse_db_high'] - row['nmse_db']:.2f} ({row['nmse_db_median']:.1f})"
    active = f"{row['ser_active_errors'] / row['ser_active_trials']:.1e}" if row["ser_active_errors"] else "none"
    return [
        str(row["bursts"]),
        nmse if math.isfinite(row["nmse_db"]) else "",
        rate(row, "ser"),
        active,
        rate(row, "aer"),
    ]


def show(*columns: str, header: bool = False) -> None:
    print(
        "| " + " | ".join(columns).replace("e-0", "e-") + " |" + ("\n" + "|---" * len(columns) + "|") * header,
        flush=True,
    )


COLUMNS = ("bursts", "NMSE, dB (median)", "SER", "SER of active devices", "AER")


def heads(args: argparse.Namespace) -> None:
    """Every symbol detector on the same bursts."""
    trained, spec = load_receiver(args.model or "unrolled")
    untrained, paper = spec.build().eval(), load_receiver("symbol-head")[0]
    assert isinstance(trained, UnrolledReceiver) and isinstance(untrained, UnrolledReceiver)

    def with_head(head: torch.nn.Module) -> UnrolledReceiver:
        receiver = UnrolledReceiver(spec.scenario, spec.network, replace(spec.head, smooth_channel=False))
        receiver.network, receiver.head = trained.get_submodule("network"), head  # type: ignore[assignment]
        return receiver

    detectors = {
        "the paper's per-symbol head": with_head(paper.get_submodule("head")),
        "energy rule": with_head(EnergyRule(spec.scenario)),
        "default head without its ResNet": with_head(MatchedRule(trained.levels)),
        "default head": with_head(trained.head),
        "default head, smoothed channel (`unrolled`)": trained,
    }
    show("grid", "receiver", *COLUMNS, header=True)
    for grid, scenario in (("off", Scenario()), ("on", Scenario(on_grid=True))):
        records: dict[str, list[Record]] = {}
        for _, (y, codes, truth) in batches(scenario, as_drawn, args):
            estimate = trained.network(y, codes)
            results = {
                "untrained layers, MAP rule": decide(untrained.map_rule(untrained.network(y, codes))),
                "trained layers, MAP rule": decide(trained.map_rule(estimate)),
            } | {name: receiver.detect(estimate) for name, receiver in detectors.items()}
            for name, detection in results.items():
                records.setdefault(name, []).extend(records_of(score(detection, truth)))
        for name, rows in records.items():
            show(grid, name, *cells(rows, scenario))


def cases(args: argparse.Namespace) -> None:
    """A model with its default settings in each case, beside the genie."""
    receiver = load_receiver(args.model or args.table)[0]
    show("case", *COLUMNS, "SER of `genie`", "cross-entropy", "calibration error", header=True)
    for name, (scenario, edit) in (REFINED_CASES if args.table == "refined" else UNROLLED_CASES).items():
        if args.only and name not in args.only:
            continue
        genie, records, genie_records, probabilities, symbols = Genie(scenario), [], [], [], []
        for sent, (y, codes, truth) in batches(scenario, edit, args):
            detection = receiver(y, codes)
            genie.reveal(sent, truth)
            records += records_of(score(detection, truth))
            genie_records += records_of(score(genie(y, codes), truth))
            probabilities.append(detection.probabilities[detection.active & truth.active].flatten(0, 1))
            symbols.append(truth.symbols[detection.active & truth.active].flatten())
        extra = ["", "", ""]
        if scenario.activity:
            entropy, error = calibration(torch.cat(probabilities), torch.cat(symbols))
            extra = [rate(summarise_records(genie_records, scenario), "ser"), f"{entropy:.4f}", f"{error:.4f}"]
        show(name, *cells(records, scenario), *extra)


def from_message_passing(refined: RefinedReceiver, first: Detection, y: Tensor, codes: Tensor) -> Detection:
    """Start the refinement from another receiver's devices: their strongest taps, directions and symbols."""
    fit, seen, bins = refined.start(y, codes), observe(y, codes), y.shape[3]
    burst = torch.arange(len(y))[:, None]
    active, index = first.active.float().topk(refined.device_slots)
    own = first.taps[:, None] // bins == index[..., None]
    slot = (power(first.channel).sum((2, 3, 4))[:, None] * own).argmax(-1)
    entries = first.channel[burst, slot].flatten(2, 3)
    signature = torch.linalg.eigh(entries.mT @ entries.conj()).eigenvectors[..., -1]
    beams = torch.einsum("bdj,btlj->bdtl", signature.conj(), seen.signal)
    beams = beams / power(beams).mean((2, 3), keepdim=True).sqrt()
    taps, beam = first.taps[burst, slot].clamp(min=0), torch.arange(index.shape[1]).expand_as(index)
    found = refined.acquisition.measure(to_antennas(seen.signal, refined.array_z), beams, seen.codes, taps, beam)
    devices = refined.admit(fit.problem, found, active > 0)._replace(
        amplitudes=refined.levels[first.symbols[burst, index]]
    )
    devices = refined.occupied(devices, devices, devices.paths.strength[..., 0])
    return refined.detect(refined.refine(fit._replace(devices=devices)))


def starts(args: argparse.Namespace) -> None:
    """The refinement layers from acquisition, as shipped, and from the output of `unrolled`."""
    refined, unrolled = load_receiver("refined")[0], load_receiver("unrolled", slots=48)[0]
    assert isinstance(refined, RefinedReceiver)
    show("activity", "start", *COLUMNS, header=True)
    for scenario in (Scenario(), Scenario(activity=0.3)):
        direct, warm = [], []
        for _, (y, codes, truth) in batches(scenario, as_drawn, args):
            direct += records_of(score(refined(y, codes), truth))
            warm += records_of(score(from_message_passing(refined, unrolled(y, codes), y, codes), truth))
        show(str(scenario.activity), "acquisition", *cells(direct, scenario))
        show(str(scenario.activity), "message passing", *cells(warm, scenario))


def main() -> None:
    tables = {"heads": heads, "unrolled": cases, "refined": cases, "starts": starts}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=tables, help="the table to print")
    parser.add_argument("--model", help="a checkpoint to use instead of the shipped model")
    parser.add_argument(
        "--bursts", type=int, default=500, help="the bursts for each row; a row of noise alone has twice as many"
    )
    add_seed_and_split(parser)
    parser.add_argument("--only", action="append", help="run only this case; the flag may be repeated")
    args = parser.parse_args()
    keep_freed_memory()
    with torch.inference_mode():
        tables[args.table](args)


if __name__ == "__main__":
    main()
