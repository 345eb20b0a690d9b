"""Measure `unfold listen` on simulated recordings of a spot beam. Print the results of docs/listening.md as Markdown.

python scripts/listening.py packets|noise
"""

import argparse
from typing import Any

from scipy import stats

import unfold
from bench.measure import header, row
from flags import add_seed_and_split
from unfold.compile.allocator import keep_freed_memory
from unfold.link.draw import Split
from unfold.link.presets import SET_3, SPOT
from unfold.link.scenario import Scenario
from unfold.link.traffic import Traffic

ONE_ANTENNA, RADIO = {"array_z": 1, "array_y": 1}, {"rate_hz": 1e6, "offset_hz": -240e3}
RECORDINGS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {  # each one's link and band
    "Learned, 12.5 dB": (SET_3, {}),
    "Learned, 12.5 dB, one antenna at 1 MHz": (SET_3 | ONE_ANTENNA, RADIO),
    "NPAM, 29 dB": (SPOT | {"ebn0_db": 29}, {}),
    "NPAM, 40 dB, powers spread over 20 dB": (SPOT | {"ebn0_db": 40, "power_spread_db": 20}, {}),
    "NPAM, 60 dB": (SPOT | {"ebn0_db": 60}, {}),
}
ON_TIME_S = 5e-6


def traffic_of(scenario: Scenario, seconds: float, per_second: float, args: argparse.Namespace, **band: Any) -> Traffic:
    return Traffic(scenario, seconds, per_second, seed=args.seed, split=Split[args.split.upper()], **band)


def listen(samples: Any, traffic: Traffic, **options: Any) -> list[unfold.Packet]:
    """The receiver is told the codes, the alphabet and the band, and nothing else."""
    band: dict[str, Any] = {"rate_hz": traffic.band.rate_hz, "offset_hz": traffic.band.offset_hz}
    return list(unfold.listen(samples, traffic.codes, alphabet=traffic.scenario.alphabet, **band, **options))


def count_right(rows: list[unfold.Packet], traffic: Traffic) -> int:
    return sum(
        any(
            (one.device, one.payload) == (sent.device, sent.payload) and abs(one.time_s - sent.time_s) < ON_TIME_S
            for one in rows
        )
        for sent in traffic.packets()
    )


def share(count: int, total: int) -> str:
    low, high = stats.binomtest(count, total).proportion_ci(method="wilson")
    return f"{100 * count / total:.1f} [{100 * low:.1f}, {100 * high:.1f}]"


def packets(args: argparse.Namespace) -> None:
    header("Alphabet and Eb/N0", "Packets sent", "Correct, %", "Wrong rows")
    for name, (link, band) in RECORDINGS.items():
        traffic = traffic_of(Scenario(**link), args.seconds or 6, 40, args, **band)
        rows, sent = listen(traffic.blocks(), traffic), len(list(traffic.packets()))
        right = count_right(rows, traffic)
        row(name, sent, share(right, sent), len(rows) - right)


def noise(args: argparse.Namespace) -> None:
    header("recording", "seconds", "rows")
    for name, tone_db in {"noise": None, "noise and a tone at 20 dB": 20}.items():
        traffic = traffic_of(Scenario(**SET_3, tone_db=tone_db), args.seconds or 60, 0, args)
        row(name, f"{traffic.seconds:g}", len(listen(traffic.blocks(), traffic)))


def main() -> None:
    tables = {"packets": packets, "noise": noise}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=tables, help="the table to print")
    parser.add_argument("--seconds", type=float, help="the length of each recording, in seconds")
    add_seed_and_split(parser)
    args = parser.parse_args()
    keep_freed_memory()
    tables[args.table](args)


if __name__ == "__main__":
    main()
