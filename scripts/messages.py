"""Measure the message receiver, for the tables and the plot of docs/messages.md.

    python scripts/messages.py table|narrow|noise|ebn0|load|plot ... [--only=WORD]

Each case simulates recordings with consecutive seeds until it has enough messages. On the test split, its counts then
replace its row in docs/figures/messages.csv, from which `plot` draws messages.png. The receiver knows only the format,
the band, the array, the carrier and the orbit's height.
"""

import argparse
import csv
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats
from torch import Tensor

from flags import add_split
from unfold.compile.allocator import keep_freed_memory
from unfold.io.recordings.recording import open_blocks
from unfold.link.band import Band
from unfold.link.draw import Split
from unfold.link.message.format import BINS, MessageFormat
from unfold.link.message.traffic import MessageTraffic
from unfold.link.presets import SPOT
from unfold.listening.driver import Listening
from unfold.listening.messages.listener import MessageListener

FIGURES = Path(__file__).parents[1] / "docs/figures"
TABLE = FIGURES / "messages.csv"
DEFAULT, SHORT, LONG = MessageFormat(), MessageFormat(frames=1), MessageFormat(frames=5, code_rate=0.21)
NARROW = MessageFormat(frames=1, spacing_hz=7500)
ONE_ANTENNA = {"array_z": 1, "array_y": 1}
FOOTPRINT = ONE_ANTENNA | {"elevation_deg": 90, "altitude_km": 500, "spot_radius_km": 2440}  # out to the horizon
SET_4, SET_3 = 35.6, 41.4  # C/N0 at 30 degrees, with the beam's peak gain. Its edge has 3 dB less
USUAL_LOAD, CURVE_LOAD = 8.0, 25.0  # messages a second. The second gives a point in half the time
LONGEST_S, SHORTEST_S = 35.0, 2.5  # of the part of a recording that counts. The second is two steps of the receiver
ON_TIME_S = 1e-3  # a row is right if it has a message's bytes, and its start within this
COLOURS = ("#332288", "#009E73", "#56B4E9", "#D55E00", "#E69F00")


@dataclass(frozen=True)
class Case:
    name: str
    cn0_dbhz: float = SET_4
    format: MessageFormat = DEFAULT
    load: float = USUAL_LOAD
    link: dict[str, Any] = field(default_factory=dict)
    traffic: dict[str, Any] = field(default_factory=dict)  # the band, and whether the satellite moves
    radio: type[MessageTraffic] = MessageTraffic
    told: tuple[str, ...] = ("array_z", "array_y", "carrier_hz", "altitude_km")  # to the receiver


class Filtered(MessageTraffic):
    """A transmitter that passes only the 125 kHz about the middle of its band."""

    def transmitted(self, waveform: Tensor) -> Tensor:
        rate_hz, middle_hz = self.band.rate_hz, (BINS - 1) / 2 * self.format.spacing_hz
        apart_hz = (torch.fft.fftfreq(len(waveform), 1 / rate_hz) - middle_hz + rate_hz / 2) % rate_hz - rate_hz / 2
        return torch.fft.ifft(torch.fft.fft(waveform) * (apart_hz.abs() <= 62.5e3))


class Limited(MessageTraffic):
    """A transmitter of constant envelope, with the same mean power."""

    def transmitted(self, waveform: Tensor) -> Tensor:
        return waveform.sgn() / self.format.symbols**0.5


def narrow(
    name: str,
    carrier_hz: float,
    cn0_dbhz: float = SET_4,
    format: MessageFormat = NARROW,
    load: float = 4.0,
    **options: Any,
) -> Case:
    """The signal lies in the middle of a recording of 250 kHz, or of 500 kHz if it needs that."""
    offset_hz = (format.spacing_hz - format.rate_hz) / 2
    band = {"rate_hz": 250e3 if format.rate_hz < 200e3 else 500e3, "offset_hz": offset_hz, "elevation_deg": 90}
    link = FOOTPRINT | {"carrier_hz": carrier_hz}
    return Case(f"{carrier_hz / 1e6:g} MHz{name}", cn0_dbhz, format, load, link, band, **options)


def curve(format: MessageFormat, *ebn0_db: int) -> list[Case]:
    return [Case(f"{format.airtime_s:.2f} s", one + format.bit_rate_db, format, CURVE_LOAD) for one in ebn0_db]


CASES = {
    "table": [
        Case("Set-4, peak gain"),
        Case("back-off 3 dB, linewidth 2 Hz", link={"backoff_db": 3, "linewidth_hz": 2}),
        Case("overhead", link={"elevation_deg": 90}),
        Case("one antenna, 1 MHz", link=ONE_ANTENNA, traffic={"rate_hz": 1e6, "offset_hz": -240e3}),
        Case("200 a second", load=200),
        Case("Set-3, peak gain", SET_3, SHORT),
        Case("Set-4, edge", SET_4 - 3, LONG),
        Case("a pass from 65 degrees", link={"elevation_deg": 65}, traffic={"moving": True}),
    ],
    "narrow": [
        *(narrow("", carrier_hz, cn0_dbhz) for cn0_dbhz in (SET_4, 33.3) for carrier_hz in (400e6, 868e6)),
        *(narrow(", 125 kHz filter", carrier_hz, radio=Filtered) for carrier_hz in (400e6, 868e6)),
        narrow(", hard limiter", 868e6, radio=Limited),
        narrow(", carrier not given", 868e6, told=tuple(ONE_ANTENNA)),
        narrow(", spacing 15 kHz", 868e6, 37.3, MessageFormat(frames=1, spacing_hz=15e3)),
        narrow(", spacing 3.75 kHz", 400e6, 31.3, MessageFormat(frames=1, spacing_hz=3750)),
    ],
    "noise": [Case("noise", load=0), narrow(", noise", 868e6, load=0)],
    "ebn0": [
        *curve(DEFAULT, 9),
        *curve(LONG, 8),
        *curve(SHORT, 10),
        *curve(DEFAULT, 7, 5),
        *curve(LONG, 6),
        *curve(SHORT, 8),
    ],
    "load": [Case("load", load=load) for load in (500, 50)],
}


def stored_rows() -> list[dict[str, Any]]:
    with TABLE.open(newline="") as file:
        return list(csv.DictReader(file))


def record(
    key: dict[str, Any], unit: str, count: float, split: str, measure: Callable[[int], dict[str, float]]
) -> None:
    """Measure seed after seed up to this `count`. Print the sums, and store them with Wilson's 95% interval."""
    totals, seeds = Counter[str](), itertools.count()
    while totals[unit] < count:
        totals.update(measure(next(seeds)))
    found = key | {name: round(totals[name]) for name in ("seconds", "sent", "lost", "wrong", "repeated")}
    if sent := found["sent"]:
        shares = found["lost"] / sent, *stats.binomtest(found["lost"], sent).proportion_ci(method="wilson")
        found |= {name: round(100 * one, 2) for name, one in zip(("lost_percent", "low", "high"), shares, strict=True)}
    print(*(f"{name}={value}" for name, value in found.items()), flush=True)
    if split == "test":
        rows = {tuple(str(one[name]) for name in key): one for one in (*stored_rows(), found)}
        with TABLE.open("w", newline="") as file:
            writer = csv.DictWriter(file, max(map(list, rows.values()), key=len), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows.values())


def key_of(group: str, name: str, airtime_s: float, cn0_dbhz: float, ebn0_db: float, load: float) -> dict[str, Any]:
    levels = {"cn0_dbhz": round(cn0_dbhz, 1), "ebn0_db": round(ebn0_db, 1)}
    return {"group": group, "case": name, "airtime_s": round(airtime_s, 3), **levels, "load": load}


def traffic_of(case: Case, seconds: float, seed: int, split: Split) -> MessageTraffic:
    scenario = case.format.link(**SPOT | case.link, cn0_dbhz=case.cn0_dbhz)
    return case.radio(scenario, case.format, seconds, case.load, seed=seed, split=split, **case.traffic)


def heard(case: Case, args: argparse.Namespace, seed: int) -> dict[str, float]:
    """One recording. Above the usual load, messages near its ends do not count, since fewer others overlap them."""
    counted_s = min(max(1.05 * args.messages / case.load, SHORTEST_S), LONGEST_S) if case.load else LONGEST_S
    edge_s, airtime_s = case.format.airtime_s if case.load > USUAL_LOAD else 0.0, case.format.airtime_s
    seconds = counted_s + 2 * edge_s + airtime_s
    traffic = traffic_of(case, seconds, seed, Split[args.split.upper()])
    known = case.format.link(**{key: getattr(traffic.scenario, key) for key in case.told})
    listener = MessageListener(case.format, Band(known, traffic.band.rate_hz, traffic.band.offset_hz))
    rows = list(Listening(open_blocks(traffic.blocks()), listener).rows())

    starts = {one.payload: one.time_s for one in traffic.packets()}
    right = [row.message for row in rows if abs(row.time_s - starts.get(row.message, -1)) < ON_TIME_S]
    counted = {message for message, time_s in starts.items() if edge_s <= time_s < edge_s + counted_s}
    counts = {"sent": len(counted), "lost": len(counted - set(right)), "wrong": len(rows) - len(right)}
    return counts | {"repeated": len(rows) - len({row.message for row in rows}), "seconds": seconds}


def measure(group: str, args: argparse.Namespace) -> None:
    for case in (case for case in CASES[group] if args.only in case.name):
        ebn0_db = case.cn0_dbhz - case.format.bit_rate_db
        key = key_of(group, case.name, case.format.airtime_s, case.cn0_dbhz, ebn0_db, case.load)
        unit, count = ("sent", args.messages) if case.load else ("seconds", args.noise_s)
        record(key, unit, count, args.split, partial(heard, case, args))


def plot(rows: list[dict[str, str]]) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    colours: Iterator[str] = itertools.cycle(COLOURS)
    curves = [row for row in rows if row["group"] in ("ebn0", "lr-fhss")]
    for name in dict.fromkeys(row["case"] for row in curves):
        _draw(left, [row for row in curves if row["case"] == name], "ebn0_db", name, next(colours))
    loads = [row for row in rows if row["group"] == "load" or row["case"] in ("Set-4, peak gain", "200 a second")]
    _draw(right, loads, "load", f"{DEFAULT.airtime_s:.2f} s, at {SET_4} dB-Hz", COLOURS[0])
    left.set(xlabel="Eb/N0 (dB)", ylabel="Messages lost (%)", yscale="log", ylim=(0.05, 100))
    right.set(xlabel="Messages a second")
    figure.savefig(FIGURES / "messages.png", dpi=110)


def _draw(axes: Axes, rows: list[dict[str, str]], axis: str, label: str, colour: str) -> None:
    """A point without a loss shows only its interval."""
    rows = sorted(rows, key=lambda row: float(row[axis]))
    x, lost, low, high = ([float(row[key]) for row in rows] for key in (axis, "lost_percent", "low", "high"))
    style = "s--" if rows[0]["group"] == "lr-fhss" else "o-"
    axes.plot(x, [one or float("nan") for one in lost], style, color=colour, label=label)
    axes.vlines(x, low, high, color=colour, alpha=0.5)
    axes.grid(True, alpha=0.3)
    axes.legend()


def new_parser(description: str | None, messages: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_split(parser)
    parser.add_argument("--messages", type=int, default=messages, help="the smallest number of messages in each case")
    return parser


def main() -> None:
    parser = new_parser(__doc__, 500)
    parser.add_argument("groups", nargs="+", choices=[*CASES, "plot"], help="the groups of cases to measure, or plot")
    parser.add_argument("--only", default="", help="run only the cases whose names contain this text")
    parser.add_argument(
        "--noise_s", type=float, default=300, help="the length of the case with noise alone, in seconds"
    )
    args = parser.parse_args()
    keep_freed_memory()
    for group in args.groups:
        if group == "plot":
            plot(stored_rows())
        else:
            measure(group, args)


if __name__ == "__main__":
    main()
