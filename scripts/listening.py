"""Measure `unfold listen`. Print the results of docs/listening.md as Markdown.

    python scripts/listening.py packets|paths|noise|scaling

The recordings are simulated in a spot beam, as by `unfold simulate --seconds`. `scaling` runs `unfold listen` in new
processes.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

from scipy import stats

import unfold
from flags import add_seed_and_split
from unfold.compile.allocator import keep_freed_memory
from unfold.link.draw import Split
from unfold.link.presets import SET_3, SPOT
from unfold.link.scenario import Scenario
from unfold.link.traffic import Traffic
from unfold.receivers.whole.stream import rows as stream_rows

WAVEFORMS: dict[str, dict[str, Any]] = {
    "NPAM, 29 dB": SPOT | {"ebn0_db": 29},
    "learned, 12.5 dB": SET_3,
}
BANDS: dict[str, dict[str, Any]] = {"480 kHz": {}, "1 MHz, offset -240 kHz": {"rate_hz": 1e6, "offset_hz": -240e3}}


def heard(link: dict[str, Any], band: dict[str, Any], seconds: float, rate: float, args: argparse.Namespace) -> Any:
    """What was sent, and every row, however doubtful. `listen` is told the alphabet and the band, and nothing else."""
    traffic = Traffic(Scenario(**link), seconds, rate, seed=args.seed, split=Split[args.split.upper()], **band)
    rows = unfold.listen(traffic.blocks(), traffic.codes, min_confidence=0, alphabet=traffic.scenario.alphabet, **band)
    return list(traffic.packets()), list(rows)


def share(count: int, total: int) -> str:
    low, high = stats.binomtest(count, total).proportion_ci(method="wilson")
    return f"{100 * count / total:.1f} [{100 * low:.1f}, {100 * high:.1f}]"


def matches(row: Any, sent: Any, seconds: float = 5e-6) -> bool:
    return row.device == sent.device and abs(row.time_s - sent.time_s) < seconds


def packets(args: argparse.Namespace) -> None:
    print(
        "| waveform | recording | packets | correct, % | wrong rows, % | wrong rows with no matching sender |\n"
        + "|---" * 6
        + "|"
    )
    for waveform, link in WAVEFORMS.items():
        for name, band in BANDS.items():
            sent, rows = heard(link, band, args.seconds or 14, 40, args)
            rows = [row for row in rows if row.confidence >= 0.5]
            right = sum(any(matches(row, one) and row.payload == one.payload for row in rows) for one in sent)
            ghosts = sum(not any(matches(row, one, 1e-3) for one in sent) for row in rows)
            cells = [waveform, name, len(sent), share(right, len(sent)), share(len(rows) - right, len(rows)), ghosts]
            print("|", *(f"{cell} |" for cell in cells), flush=True)


def paths(args: argparse.Namespace) -> None:
    """What the search for weak paths adds, on the same recordings. p is a sign test against the first row."""
    variants: dict[str, Any] = {
        "no": patch.object(stream_rows, "with_weak_paths", lambda fit, *_: fit.tracks),
        "yes": nullcontext(),
    }
    links = {"spot, learned, 12.5 dB": SET_3, "the paper's multipath, NPAM, 20 dB": {"ebn0_db": 20}}
    print(
        "| link | search for weak paths | packets | correct, % | packets gained | packets lost | p-value | relative "
        "CPU time |\n" + "|---" * 8 + "|"
    )
    for name, link in links.items():
        first: tuple[set[int], float] | None = None
        for variant, context in variants.items():
            start = time.process_time()
            with context:
                sent, rows = heard(link, {}, args.seconds or 14, 40, args)
            seconds, rows = time.process_time() - start, [row for row in rows if row.confidence >= 0.5]
            right = {
                one.number for one in sent if any(matches(row, one) and row.payload == one.payload for row in rows)
            }
            before, base = first = first or (right, seconds)
            gained, lost = len(right - before), len(before - right)
            chance = f"{stats.binomtest(gained, gained + lost).pvalue:.2g}" if gained + lost else ""
            cells = [
                name,
                variant,
                len(sent),
                share(len(right), len(sent)),
                gained,
                lost,
                chance,
                f"{seconds / base:.2f}",
            ]
            print("|", *(f"{cell} |" for cell in cells), flush=True)


def noise(args: argparse.Namespace) -> None:
    for name, link in {"noise": {}, "noise and a tone at 20 dB": {"tone_db": 20}}.items():
        rows = heard(WAVEFORMS["learned, 12.5 dB"] | link, {}, args.seconds or 60, 0, args)[1]
        doubtful = [round(row.confidence, 3) for row in rows if row.confidence < 0.5]
        written = len(rows) - len(doubtful)
        print(
            f"{args.seconds or 60:g} s of {name}: {written} rows. Confidences of the omitted rows: {doubtful}",
            flush=True,
        )


def scaling(args: argparse.Namespace) -> None:
    """A recording of one packet's length shows what starting up costs."""
    short, link = args.seconds or 1.0, [f"--scenario.{key}={value}" for key, value in (SPOT | {"ebn0_db": 29}).items()]
    command, costs = [sys.executable, "-m", "unfold"], []
    with tempfile.TemporaryDirectory() as folder:
        for seconds in (0.05, short, 10 * short):
            flags = [f"--seconds={seconds}", "--datatype=ci16", f"--seed={args.seed}", f"--out={folder}/a.sigmf-meta"]
            subprocess.run([*command, "simulate", *link, *flags], check=True, stdout=subprocess.DEVNULL)
            flags = [f"{folder}/a.sigmf-meta", f"--codes={folder}/a.codes.npz", f"--out={folder}/a.csv"]
            _, status, usage = os.wait4(subprocess.Popen([*command, "listen", *flags]).pid, 0)
            assert status == 0
            costs.append((usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024))
            print(f"{seconds:g} s: {costs[-1][0]:.1f} s of CPU, {costs[-1][1]:.0f} MB at most", flush=True)
    (start, _), (one, small), (ten, large) = costs
    print(
        f"Ten times as long: {(ten - start) / (one - start):.1f} times the time, {large / small:.2f} times the memory"
    )


def main() -> None:
    tables = {"packets": packets, "paths": paths, "noise": noise, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=tables, help="the table to print")
    parser.add_argument("--seconds", type=float, help="the length of each recording, in seconds")
    add_seed_and_split(parser)
    args = parser.parse_args()
    keep_freed_memory()
    tables[args.table](args)


if __name__ == "__main__":
    main()
