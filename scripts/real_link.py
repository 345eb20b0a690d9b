"""The tables and the reliability plot of docs/whole.md, as Markdown.

    python scripts/real_link.py [--only TEXT] [--capture openntn.npz] [--packets 1000]

Every row runs `whole` and its rivals on the same test bursts, whose codebook no training saw. Finished rows are kept in
--out, so a run that was stopped goes on where it was.
"""

import argparse
import hashlib
import itertools
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import stats
from torch import Tensor

from unfold.compile.allocator import keep_freed_memory
from unfold.evaluation.intervals import Interval, error_rate, mean_db, paired_ratio
from unfold.evaluation.scores import score
from unfold.io.captures.shapes import as_read
from unfold.io.checkpoint import load_receiver, locate
from unfold.io.files import atomic
from unfold.link.bursts import SampledBursts, Simulator, Truth
from unfold.link.draw import Split, Transmission
from unfold.link.scenario import Scenario
from unfold.receivers.baselines.whole_genie import WholeGenie
from unfold.receivers.common.detection import Detection
from unfold.receivers.common.scale_fit import fit_scale

SPOT: dict[str, Any] = {"elevation_deg": 30, "clock_ppm": 2, "dilation": True}
PHYSICAL: dict[str, Any] = {"physical": True, "snr_db": -10}
LEARNED: dict[str, Any] = SPOT | {"ebn0_db": 12.5, "alphabet": "learned", "codes": "flat"}
Columns = dict[str, list[float]]


class Case(NamedTuple):
    link: dict[str, Any]
    rivals: tuple[str, ...] = ("refined",)


CASES = {
    "paper, -11 dB": Case({"snr_db": -11}),
    "paper, -17 dB": Case({"snr_db": -17}, ("refined", "untrained", "whole-genie", "genie without the gain")),
    "paper, -22 dB": Case({"snr_db": -22}),
    "paper, 60 dB": Case({"snr_db": 60}),
    "physical, -10 dB": Case(PHYSICAL, ("refined", "whole-genie")),
    "physical, -10 dB, antenna phases 180": Case(PHYSICAL | {"antenna_phase_deg": 180}),
    "physical, -10 dB, tone and DC at 20 dB": Case(PHYSICAL | {"tone_db": 20, "dc_db": 20}),
    "physical, -10 dB, 4 strangers": Case(PHYSICAL | {"strangers": 4}),
    "physical, all 40 active, 2 dB": Case({"physical": True, "activity": 1}),
    "spot, -10 dB": Case(SPOT | {"snr_db": -10}, ("refined", "untrained")),
    "spot, 60 dB": Case(SPOT | {"snr_db": 60}),
    "spot, activity 0.3, 0 dB": Case(SPOT | {"snr_db": 0, "activity": 0.3}, ("refined", "untrained")),
    "learned alphabet, spot, Eb/N0 12.5 dB": Case(LEARNED, ("untrained", "whole-genie")),
    "learned alphabet, amplifier and phase noise too": Case(LEARNED | {"backoff_db": 3, "linewidth_hz": 2}, ()),
    "noise alone": Case({"activity": 0}, ()),
    "noise alone, read with the learned alphabet": Case(LEARNED | {"activity": 0}, ()),
    "a tone alone, at 20 dB": Case({"activity": 0, "tone_db": 20}, ()),
}
COMPRESSED = SPOT | {"ebn0_db": 29, "backoff_db": 3, "linewidth_hz": 2}  # the link of conf/whole-head.yaml


class GenieWithoutGain(WholeGenie):
    """Told all but each device's gain, which it fits to a real alphabet. No blind receiver is told as much."""

    def symbol_logits(self, sent: Transmission, samples: Tensor, codes: Tensor, noise_variance: Tensor) -> Tensor:
        estimate, variance = (
            part.view(-1, codes.shape[-1]).float() for part in self.amplitudes(sent, samples, codes, noise_variance)
        )
        return fit_scale(estimate, variance, self.levels).flatten(0, 1)


def simulated(scenario: Scenario, args: argparse.Namespace) -> Iterator[tuple[SampledBursts, Transmission | None]]:
    """Enough bursts for --packets; or that many, if nobody sends."""
    simulator, packets = Simulator(scenario, args.seed, Split[args.split.upper()]), 0
    for index in itertools.count():
        sent = simulator.transmission(index)
        yield simulator.sampled(index, sent=sent), sent
        packets += int(sent.active.sum()) if scenario.activity else 1
        if packets >= args.packets:
            return


def captured(path: Path) -> Iterator[tuple[SampledBursts, Transmission | None]]:
    with np.load(path) as arrays:
        samples, codes, symbols = (torch.from_numpy(arrays[key]) for key in ("samples", "codes", "true_symbols"))
    for burst, labels in zip(samples.split(1), symbols.split(1), strict=True):
        truth = Truth(labels[..., 0] >= 0, labels, torch.zeros(1, 0), torch.zeros(1, 0), torch.zeros(1))
        yield SampledBursts(burst, codes, truth), None


def measure(
    scenario: Scenario, bursts: Iterator[tuple[SampledBursts, Transmission | None]], rivals: tuple[str, ...], model: str
) -> dict[str, Columns]:
    """Each receiver's counts burst by burst; and for `whole`, its confidences and the errors of its delays."""
    whole, spec = load_receiver(model, **vars(scenario))
    builders = {
        "untrained": lambda: spec.build().eval(),
        "whole-genie": lambda: WholeGenie(scenario),
        "genie without the gain": lambda: GenieWithoutGain(scenario),
    }
    receivers: dict[str, Any] = {"whole": whole}
    for name in rivals:
        receivers[name] = builders[name]() if name in builders else load_receiver(name, **vars(scenario))[0]
    columns: dict[str, Columns] = {name: defaultdict(list) for name in receivers}
    for (samples, codes, truth), sent in bursts:
        for name, receiver in receivers.items():
            if "genie" in name:
                receiver.reveal([sent], truth)
            detection = receiver(as_read("samples", samples, receiver.reads, scenario), codes)
            assert all(value.isfinite().all() for value in detection.tensors().values()), name
            found = score(detection, truth)._asdict() | (
                packet_columns(detection, truth, sent) if name == "whole" else {}
            )
            for key, values in found.items():
                columns[name][key] += values.tolist()
    return columns


def packet_columns(detection: Detection, truth: Truth, sent: Transmission | None) -> dict[str, Tensor]:
    assert detection.paths is not None
    right, devices = (detection.symbols == truth.symbols).all(-1), detection.paths.devices[0]
    found = {"confidence": detection.confidence[detection.active], "right": right[detection.active]}
    if sent is not None:
        close = (detection.paths.path_delays[0, :, 0] - sent.delay_samples[devices, 0]).abs() < 0.1
        found["delays_close"] = (close & (devices >= 0) & sent.active[devices]).sum()[None]
    return found


def percent(interval: Interval, errors: float) -> str:
    value, low, high = (f"{100 * part:.1f}" for part in interval)
    return f"{value} [{low}, {high}]" if errors else f"0 [0, {high}]"


def rate(columns: Columns, key: str, per_packet: int = 1) -> Interval:
    return error_rate(
        [int(count) for count in columns[key]], int(sum(columns["active_devices"])) * per_packet, per_packet
    )


def lost(columns: Columns | None) -> str:
    return percent(rate(columns, "lost_packets"), sum(columns["lost_packets"])) if columns else ""


def ser(columns: Columns) -> str:
    value, low, high = rate(columns, "active_symbol_errors", Scenario().delay_bins)
    return f"{value:.4f} [{low:.4f}, {high:.4f}]" if sum(columns["active_symbol_errors"]) else f"0 [0, {high:.4f}]"


def nmse_db(columns: Columns) -> str:
    value, _, high = mean_db([ratio for ratio in columns["nmse"] if ratio])
    return f"{value:.1f} ± {high - value:.1f}"


def show(header: str, rows: list[list[str]]) -> None:
    names = header.split("; ")
    print("", *(f"| {' | '.join(row)} |" for row in (names, ["---"] * len(names), *rows)), sep="\n")


def report(results: dict[str, dict[str, Columns]]) -> None:
    main_rows, rival_rows = [], []
    for case, columns in results.items():
        whole = columns["whole"]
        packets, counts = int(sum(whole["active_devices"])), [str(len(whole["nmse"])), f"{sum(whole['false_packets'])}"]
        cells = [""] * 5
        if packets:
            delays = f"{100 * sum(whole['delays_close']) / packets:.1f}" if "delays_close" in whole else ""
            missed = percent(rate(whole, "missed_packets"), sum(whole["missed_packets"]))
            cells = [lost(whole), missed, ser(whole), delays, lost(columns.get("refined"))]
        main_rows.append([case, counts[0], str(packets), counts[1], *cells])
        if compared := [name for name in columns if name not in ("whole", "refined")]:
            for name in ("whole", *compared):
                rival = columns[name]
                ratio = paired_ratio(whole["lost_packets"], rival["lost_packets"])
                paired = "" if name == "whole" else "{:.2f} [{:.2f}, {:.2f}]".format(*ratio)
                channel = "" if "genie" in name else nmse_db(rival)
                rival_rows.append([case * (name == "whole"), name, lost(rival), ser(rival), channel, paired])
    show(
        "case; bursts; packets; false; lost, %; missed, %; active SER; delays within 0.1, %; `refined` lost, %",
        main_rows,
    )
    show("case; receiver; lost, %; active SER; NMSE, dB; `whole`'s lost over its", rival_rows)


def plot_reliability(results: dict[str, dict[str, Columns]], path: Path) -> None:
    confidence, right = (
        np.concatenate([one["whole"][key] for one in results.values()]) for key in ("confidence", "right")
    )
    place = np.digitize(confidence, [*np.arange(0.1, 1, 0.1), 0.99])
    figure, error = Figure(figsize=(4.8, 4.6), layout="constrained"), 0.0
    axes = figure.subplots()
    for chosen in (place == index for index in np.unique(place)):
        said, share = confidence[chosen].mean(), right[chosen].mean()
        low, high = stats.binomtest(int(right[chosen].sum()), int(chosen.sum())).proportion_ci(method="wilson")
        axes.errorbar(said, share, [[max(share - low, 0)], [max(high - share, 0)]], fmt="o", color="#332288", ms=4)
        error += chosen.mean() * abs(said - share)
    axes.axline((0, 0), (1, 1), color="grey", linewidth=1)
    title = f"{len(right):,} packets found; calibration error {error:.3f}"
    axes.set(xlabel="confidence", ylabel="share of packets right, with 95% intervals", title=title)
    figure.savefig(path, dpi=110)
    print(f"\n{title}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="whole")
    parser.add_argument("--packets", type=int, default=1000, help="for each row; bursts, where nobody sends")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--split", choices=["validation", "test"], default="test")
    parser.add_argument("--only", default="", help="a regular expression for the cases to run")
    parser.add_argument("--capture", type=Path, help="a labelled .npz of the paper's sizes, for one more row")
    parser.add_argument("--heads", nargs="+", help="in place of the table, hold --model against these checkpoints")
    parser.add_argument("--out", type=Path, default=Path("runs/real-link"))
    args = parser.parse_args()
    keep_freed_memory()
    cases = CASES | ({args.capture.stem: Case({})} if args.capture else {})
    if args.heads:
        cases = {"NPAM through an amplifier": Case(COMPRESSED, tuple(args.heads))}
    weights, results = hashlib.sha256(locate(args.model).read_bytes()).hexdigest(), {}
    for name, case in cases.items():
        if re.search(args.only, name):
            settings = repr((name, case, weights, args.packets, args.seed, args.split)).encode()
            path, scenario = args.out / f"{hashlib.sha256(settings).hexdigest()[:12]}.json", Scenario(**case.link)
            if not path.exists():
                bursts = simulated(scenario, args) if name in CASES or args.heads else captured(args.capture)
                with torch.inference_mode(), atomic(path) as partial:
                    partial.write_text(json.dumps(measure(scenario, bursts, case.rivals, args.model)), encoding="utf-8")
            results[name] = json.loads(path.read_text(encoding="utf-8"))
    report(results)
    plot_reliability(results, args.out / "reliability.png")


if __name__ == "__main__":
    main()
