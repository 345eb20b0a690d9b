"""Measure the interference front end. Print the tables of docs/interference.md as Markdown.

    python scripts/interference.py packets|bursts|alone|cost
    python scripts/interference.py real FILE:DATATYPE:RATE_HZ ...

The link is a spot beam at an Eb/N0 of 12.5 dB, with 40 packets per second. Every row has the same packets and the same
noise. `real` adds such packets, on one antenna, to your own headerless recordings.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import signal

import unfold
from bench.measure import header, row
from flags import add_seed_and_split
from listening import ONE_ANTENNA, count_right, listen, share, traffic_of
from unfold.compile.allocator import keep_freed_memory
from unfold.dsp.interference.front_end import only_carriers
from unfold.io.recordings.recording import RawFormat, open_recording
from unfold.link.bursts import Simulator
from unfold.link.draw import Split
from unfold.link.presets import SET_3, SPOT
from unfold.link.scenario import Scenario

ARRAYS: dict[str, dict[str, Any]] = {"1": ONE_ANTENNA, "16": {}}
WAVEFORMS: dict[str, dict[str, Any]] = {"learned": SET_3, "npam": SPOT | {"ebn0_db": 29}}
INTERFERERS: dict[str, dict[str, Any]] = {
    "none": {},
    "impulses": {"impulse_db": 40},
    "dense impulses": {"impulse_db": 25, "impulses_per_second": 1000},
    "wideband bursts": {"noise_burst_db": 20},
    "narrow FM": {"fm_db": 20},
    "hopping bursts": {"hopper_db": 20},
    "a sweep": {"chirp_db": 10},
    "a hump in the floor": {"hump_db": 10},
    "a jammer": {"jammer_db": 20},
    "several at once": {"impulse_db": 30, "fm_db": 10, "hump_db": 6, "jammer_db": 10},
}
OFFSET_HZ = -225e3  # of the packets in a real recording
REAL_EBN0_DB = 14.0


def cases(args: argparse.Namespace) -> Iterator[tuple[str, str, Scenario]]:
    """On one antenna a jammer is only more noise, so it is left out there."""
    for antennas in args.antennas or ARRAYS:
        for name, keys in INTERFERERS.items():
            kept = {key: value for key, value in keys.items() if key != "jammer_db" or antennas != "1"}
            if name == "none" or (kept and (not args.only or any(word in name for word in args.only))):
                yield name, antennas, Scenario(**WAVEFORMS[args.waveform] | ARRAYS[antennas] | kept)


def without_front_end() -> Any:
    """Only DC and carriers are then removed."""
    return patch("unfold.dsp.interference.stream.suppress", only_carriers)


def packets(args: argparse.Namespace) -> None:
    header("interferer", "antennas", "packets", "correct, %", "relative to no interferer, %", "wrong rows")
    for name, antennas, scenario in cases(args):
        traffic = traffic_of(scenario, args.seconds or 6, 40, args)
        rows, sent = listen(traffic.blocks(), traffic), len(list(traffic.packets()))
        right = count_right(rows, traffic)
        if name == "none":
            clean = right
        row(name, antennas, sent, share(right, sent), f"{100 * right / clean:.0f}", len(rows) - right)


def bursts(args: argparse.Namespace) -> None:
    header("interferer", "antennas", "packets", "correct, %", "relative to no interferer, %", "false alarms")
    for name, antennas, scenario in cases(args):
        simulator, model = (
            Simulator(scenario, args.seed, Split[args.split.upper()]),
            unfold.load_model("whole", **vars(scenario)),
        )
        sent = right = found = 0
        for samples, codes, truth in map(simulator.sampled, range(args.bursts)):
            result = unfold.detect(samples, codes, model, check=False)
            right += int(((result.symbols == truth.symbols).all(-1) & truth.active).sum())
            sent, found = sent + int(truth.active.sum()), found + int((result.active & ~truth.active).sum())
        if name == "none":
            clean = right
        row(name, antennas, sent, share(right, sent), f"{100 * right / clean:.0f}", found)


def alone(args: argparse.Namespace) -> None:
    header("interferer", "antennas", "seconds", "rows", "rows omitted for low confidence")
    for name, antennas, scenario in cases(args):
        if name != "none":
            traffic = traffic_of(scenario, args.seconds or 60, 0, args)
            rows = listen(traffic.blocks(), traffic, min_confidence=0)
            written = sum(one.confidence >= 0.5 for one in rows)
            row(name, antennas, f"{traffic.seconds:g}", written, len(rows) - written)


def cost(args: argparse.Namespace) -> None:
    """With and without take turns, and the least CPU time of each counts."""
    header(
        "recording",
        "antennas",
        "CPU s per second of recording",
        "the same without the front end",
        "added CPU time, %",
        "identical rows",
    )
    links = {"12.5 dB": (SET_3, 40), "NPAM, 29 dB": (SPOT | {"ebn0_db": 29}, 40), "noise": (SET_3, 0)}
    for name, (link, per_second) in links.items():
        for antennas in args.antennas or ARRAYS:
            traffic = traffic_of(Scenario(**link | ARRAYS[antennas]), args.seconds or 0.9, per_second, args)
            samples, times, rows = np.concatenate(list(traffic.blocks())), np.zeros((args.rounds, 2)), dict[int, Any]()
            model = unfold.load_model("whole", **vars(traffic.scenario))
            for turn, plain in np.ndindex(times.shape):
                with without_front_end() if plain else nullcontext():
                    start = time.process_time()
                    rows[plain] = listen(samples, traffic, model=model)
                    times[turn, plain] = (time.process_time() - start) / traffic.seconds
            full, bare = times.min(0)
            row(name, antennas, f"{full:.2f}", f"{bare:.2f}", f"{100 * (full / bare - 1):.0f}", rows[0] == rows[1])


def real(args: argparse.Namespace) -> None:
    """Each file is repeated to the length needed. Its quietest fifth of the time gives the noise's density."""
    header(
        "recording",
        "seconds",
        "rows without added packets",
        "packets",
        "correct, %",
        "correct without the front end, %",
        "wrong rows",
    )
    for entry in args.files:
        name, datatype, rate = entry.rsplit(":", 2)
        recording = open_recording(Path(name), RawFormat(datatype, 1, float(rate)))
        background = np.concatenate(list(recording.blocks(2**20)))
        noiseless = replace(Scenario(**SET_3 | ARRAYS["1"]), ebn0_db=100)
        traffic = traffic_of(noiseless, args.seconds or 6, 40, args, rate_hz=float(rate), offset_hz=OFFSET_HZ)
        noise_variance = traffic.noise_variance * 10 ** ((100 - REAL_EBN0_DB) / 10)
        ghosts = listen(background, traffic)
        background *= (noise_variance / floor_of(background[:, 0], float(rate))) ** 0.5
        samples = np.concatenate(list(traffic.blocks())) + np.resize(background, (traffic.length, 1))
        rows, sent = listen(samples, traffic), len(list(traffic.packets()))
        with without_front_end():
            plain = count_right(listen(samples, traffic), traffic)
        right, seconds = count_right(rows, traffic), f"{len(background) / float(rate):.2f}"
        row(Path(name).name, seconds, len(ghosts), sent, share(right, sent), share(plain, sent), len(rows) - right)


def floor_of(samples: np.ndarray, rate_hz: float) -> float:
    """The variance of white noise with the density that the band has while it is quiet."""
    hz, _, density = signal.spectrogram(samples, rate_hz, "hann", int(rate_hz / 1e3), 0, return_onesided=False)
    density = density[np.abs(hz) < -OFFSET_HZ] * rate_hz
    return float(np.median(density[:, density.mean(0) <= np.quantile(density.mean(0), 0.2)]) / np.log(2))


def main() -> None:
    tables = {"packets": packets, "bursts": bursts, "alone": alone, "cost": cost, "real": real}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=tables, help="the table to print")
    parser.add_argument("files", nargs="*", help="the recordings for `real`, each as FILE:DATATYPE:RATE_HZ")
    parser.add_argument("--seconds", type=float, help="the length of each recording, in seconds")
    parser.add_argument("--bursts", type=int, default=60, help="the number of bursts for each row of `bursts`")
    parser.add_argument("--rounds", type=int, default=5, help="the number of timing runs in `cost`")
    parser.add_argument(
        "--waveform",
        choices=WAVEFORMS,
        default="learned",
        help="the alphabet; npam is the paper's alphabet, at an Eb/N0 of 29 dB",
    )
    parser.add_argument(
        "--antennas", nargs="+", choices=ARRAYS, help="the numbers of antennas to measure (default: both)"
    )
    parser.add_argument("--only", nargs="+", help="measure only the interferers whose names contain one of these words")
    add_seed_and_split(parser)
    args = parser.parse_args()
    keep_freed_memory()
    warnings.simplefilter("ignore", unfold.InputWarning)
    tables[args.table](args)


if __name__ == "__main__":
    main()
