"""Compare `listen` and `whole` with an earlier release, on the same files. Print the results as Markdown.

    python scripts/against_release.py FOLDER speed|recordings|bursts

FOLDER is a checkout of the earlier release. Both versions run as commands in new processes, and get only the codes and
the alphabet. `speed` takes about two minutes. Run it on an idle machine, or its wall-clock times will be wrong.
"""

import argparse
import csv
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from flags import add_seed_and_split
from listening import share
from unfold.io.recordings.recorder import write_recording
from unfold.link.bursts import Simulator, stack
from unfold.link.draw import Split
from unfold.link.presets import SET_3, SPOT
from unfold.link.scenario import Scenario
from unfold.link.traffic import Traffic

TODAY = Path(__file__).resolve().parents[1]
ONE_ANTENNA = {"array_z": 1, "array_y": 1}
RESAMPLED = {"rate_hz": 1e6, "offset_hz": -225e3}
CLEAN: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {  # the link, and the band of its recording
    "learned, 12.5 dB": (SET_3, {}),
    "learned, 12.5 dB, one antenna at 1 MHz": (SET_3 | ONE_ANTENNA, RESAMPLED),
    "NPAM, 29 dB": (SPOT | {"ebn0_db": 29}, {}),
    "NPAM, 40 dB, powers spread over 20 dB": (SPOT | {"ebn0_db": 40, "power_spread_db": 20}, {}),
    "NPAM, 60 dB": (SPOT | {"ebn0_db": 60}, {}),
    "NPAM, 60 dB, one antenna at 1 MHz": (SPOT | ONE_ANTENNA | {"ebn0_db": 60}, RESAMPLED),
}


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float  # with that of its workers


def command(tree: Path, folder: Path, *words: str) -> Cost:
    start, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(tree)}
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "unfold", *words], cwd=folder, env=environment, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit((folder / "log").read_text())
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime)


def record(folder: Path, name: str, traffic: Traffic) -> list[str]:
    """Write files that every release opens, and return the words that listen to them."""
    write_recording(folder / f"{name}.sigmf-meta", traffic.blocks(), traffic.band.rate_hz)
    np.savez(folder / "codes.npz", codes=traffic.codes.numpy(), alphabet=np.array(traffic.scenario.levels))
    return [
        "listen",
        f"{name}.sigmf-meta",
        "--codes=codes.npz",
        "--out=out.csv",
        f"--offset_hz={traffic.band.offset_hz}",
    ]


def rows_in(folder: Path) -> list[dict[str, str]]:
    with (folder / "out.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def speed(args: argparse.Namespace, folder: Path) -> None:
    """The variants take turns. A recording of one packet's length shows what starting up costs."""
    seconds, split = args.seconds or 8, Split[args.split.upper()]
    short = record(folder, "short", Traffic(Scenario(**SET_3), 0.05, 0, seed=args.seed, split=split))
    words = record(folder, "long", Traffic(Scenario(**SET_3), seconds, 40, seed=args.seed, split=split))
    variants = {"the release": (args.release, []), "today": (TODAY, []), "today, 2 workers": (TODAY, ["--workers=2"])}
    starting = {tree: command(tree, folder, *short) for tree in (args.release, TODAY)}
    costs, rows = {name: list[Cost]() for name in variants}, {}
    for _ in range(args.rounds):
        for name, (tree, flags) in variants.items():
            costs[name].append(command(tree, folder, *words, *flags))
            rows[name] = rows_in(folder)
    print(
        "| `listen` | rows | wall clock, s | speed-up in wall clock | CPU time, s | speed-up in CPU time | s per "
        "second of recording, without start-up |"
    )
    print("|---" * 7 + "|")
    medians = {name: Cost(*map(statistics.median, zip(*runs, strict=True))) for name, runs in costs.items()}
    for name, (wall_s, cpu_s) in medians.items():
        base, walls = medians["the release"], [cost.wall_s for cost in costs[name]]
        running = (wall_s - starting[variants[name][0]].wall_s) / seconds
        print(
            f"| {name} | {len(rows[name])} | {wall_s:.1f} ({min(walls):.1f} to {max(walls):.1f}) "
            f"| {base.wall_s / wall_s:.2f} | {cpu_s:.1f} | {base.cpu_s / cpu_s:.2f} | {running:.2f} |"
        )
    print(
        "CPU time of start-up in s, for the release and for this version:",
        ", ".join(f"{cost.cpu_s:.1f}" for cost in starting.values()),
    )
    print("Two workers give", "the same rows" if rows["today"] == rows["today, 2 workers"] else "OTHER ROWS")


def recordings(args: argparse.Namespace, folder: Path) -> None:
    header()
    for name, (link, band) in list(CLEAN.items())[args.first :]:
        traffic = Traffic(
            Scenario(**link), args.seconds or 8, 40, seed=args.seed, split=Split[args.split.upper()], **band
        )
        words, sent, results = record(folder, "air", traffic), list(traffic.packets()), []
        for tree in (args.release, TODAY):
            command(tree, folder, *words)
            rows = [(int(row["device"]), row["payload"], float(row["time_s"])) for row in rows_in(folder)]
            right = [
                any(row[:2] == (one.device, one.payload) and abs(row[2] - one.time_s) < 5e-6 for row in rows)
                for one in sent
            ]
            results.append((np.array(right), len(rows) - sum(right)))
        compare(name, *results)


def bursts(args: argparse.Namespace, folder: Path) -> None:
    header()
    for name, (link, _) in list(CLEAN.items())[args.first :]:
        simulator, results = Simulator(Scenario(**link), args.seed, Split[args.split.upper()]), []
        samples, codes, truth = stack([simulator.sampled(index) for index in range(args.bursts)])
        np.savez(folder / "bursts.npz", samples=samples, codes=codes, alphabet=np.array(simulator.scenario.levels))
        array = [f"--scenario.{key}={link[key]}" for key in ONE_ANTENNA if key in link]
        for tree in (args.release, TODAY):
            command(tree, folder, "detect", "bursts.npz", "--out=out.npz", "--check=false", *array)
            with np.load(folder / "out.npz") as result:
                right = (result["symbols"] == truth.symbols.numpy()).all(-1)[truth.active]
                results.append((right, int(result["active"].sum() - right.sum())))
        compare(name.removesuffix(" at 1 MHz"), *results)


def header() -> None:
    print(
        "| link | packets | correct in the release, % | correct now, % | packets gained | packets lost | p-value | "
        "wrong rows in the release | wrong rows now |"
    )
    print("|---" * 9 + "|")


def compare(name: str, release: tuple[np.ndarray, int], today: tuple[np.ndarray, int]) -> None:
    """Each is whether every packet is right, and the count of wrong rows. p is a sign test."""
    (before, wrong_before), (now, wrong_now) = release, today
    gained, lost = int((now & ~before).sum()), int((before & ~now).sum())
    chance = f"{stats.binomtest(gained, gained + lost).pvalue:.2g}" if gained + lost else ""
    shares = (share(int(right.sum()), len(right)) for right in (before, now))
    print(
        "|",
        *(f"{cell} |" for cell in (name, len(now), *shares, gained, lost, chance, wrong_before, wrong_now)),
        flush=True,
    )


def main() -> None:
    tables = {"speed": speed, "recordings": recordings, "bursts": bursts}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("release", type=lambda name: Path(name).resolve(), help="the folder of the earlier release")
    parser.add_argument("table", choices=tables, help="the table to print")
    parser.add_argument("--seconds", type=float, help="the length of each recording, in seconds (default: 8)")
    parser.add_argument("--bursts", type=int, default=100, help="the number of bursts for each link")
    parser.add_argument("--rounds", type=int, default=2, help="the number of timing runs in `speed`")
    parser.add_argument(
        "--first", type=int, default=0, help="the index of the first row to measure, to resume a stopped run"
    )
    add_seed_and_split(parser)
    args = parser.parse_args()
    if not (args.release / "unfold").is_dir():
        parser.error(f"{args.release} holds no package `unfold`")
    with tempfile.TemporaryDirectory() as folder:
        tables[args.table](args, Path(folder))


if __name__ == "__main__":
    main()
