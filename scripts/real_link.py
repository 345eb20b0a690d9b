"""Measure `whole` on realistic links. Print the tables of docs/whole.md as Markdown, and draw its reliability plot.

    python scripts/real_link.py [--only TEXT] [--capture openntn.npz] [--packets 1000]

Each row is a sweep with one point, in its own folder under --out. To resume a stopped run, run the same command again.
"""

import argparse
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from flags import add_seed_and_split
from unfold.compile.allocator import keep_freed_memory
from unfold.evaluation.lineup import Lineup
from unfold.evaluation.summary import Record, compare_records, summarise_records
from unfold.evaluation.sweep import Ranks, SweepRun
from unfold.evaluation.sweep_folder import SweepFolder
from unfold.evaluation.sweep_settings import Sweep
from unfold.evaluation.under_test import UNTRAINED
from unfold.link.bursts import Truth
from unfold.link.presets import SET_3, SPOT
from unfold.link.scenario import Scenario

PHYSICAL: dict[str, Any] = {"physical": True, "snr_db": -10}
AMPLIFIER: dict[str, Any] = {"backoff_db": 3, "linewidth_hz": 2}
GENIE, CLOSE_SAMPLES = "whole-genie", 0.1


class Case(NamedTuple):
    link: dict[str, Any]
    rivals: tuple[str, ...] = ("refined",)
    capture: str | None = None


class Result(NamedTuple):
    scenario: Scenario
    records: dict[str, list[Record]]  # the model's come first


CASES = {
    "paper, -11 dB": Case({"snr_db": -11}),
    "paper, -17 dB": Case({"snr_db": -17}, ("refined", UNTRAINED, GENIE, "whole-genie-unknown-gain")),
    "paper, -22 dB": Case({"snr_db": -22}),
    "paper, 60 dB": Case({"snr_db": 60}),
    "physical, -10 dB": Case(PHYSICAL, ("refined", GENIE)),
    "physical, -10 dB, antenna phases 180": Case(PHYSICAL | {"antenna_phase_deg": 180}),
    "physical, -10 dB, tone and DC at 20 dB": Case(PHYSICAL | {"tone_db": 20, "dc_db": 20}),
    "physical, -10 dB, 4 interferers": Case(PHYSICAL | {"strangers": 4}),
    "physical, all 40 active, 2 dB": Case({"physical": True, "activity": 1}),
    "spot, -10 dB": Case(SPOT | {"snr_db": -10}, ("refined", UNTRAINED)),
    "spot, 60 dB": Case(SPOT | {"snr_db": 60}),
    "spot, activity 0.3, 0 dB": Case(SPOT | {"snr_db": 0, "activity": 0.3}, ("refined", UNTRAINED)),
    "learned alphabet, spot, Eb/N0 12.5 dB": Case(SET_3, (UNTRAINED, GENIE)),
    "learned alphabet, amplifier and phase noise too": Case(SET_3 | AMPLIFIER, ()),
    "noise alone": Case({"activity": 0}, ()),
    "noise alone, read with the learned alphabet": Case(SET_3 | {"activity": 0}, ()),
    "a tone alone, at 20 dB": Case({"activity": 0, "tone_db": 20}, ()),
}
COMPRESSED = SPOT | AMPLIFIER | {"ebn0_db": 29}  # the link of conf/whole-head.yaml


def packet_notes(tested: Any, inputs: Any, detection: Any, truth: Truth) -> dict[str, Any] | None:
    """The confidence of each packet found, whether it is right, and how many first paths have nearly the true delay."""
    if detection.paths is None or detection.paths.path_delays is None:
        return None
    right = (detection.symbols == truth.symbols).all(-1)
    notes = {"confidence": detection.confidence[detection.active].tolist(), "right": right[detection.active].tolist()}
    return notes


def measure(name: str, case: Case, args: argparse.Namespace) -> Result:
    receivers = [args.model, *(args.model + rival if rival == UNTRAINED else rival for rival in case.rivals)]
    scenario = Scenario(**case.link)
    point: dict[str, Any] = {"axis": "activity", "values": [scenario.activity]}
    point |= {"packets": args.packets} if scenario.activity else {"max_bursts": args.packets}
    if case.capture:
        point = {"captures": case.capture, "max_bursts": 10**9, "target_errors": 10**9}
    sweep = Sweep(receivers, scenario=scenario, seed=args.seed, split=args.split, **point)
    out = args.out / re.sub(r"\W+", "_", f"{name} {args.model} {args.split} {args.seed} {args.packets}")
    SweepRun(sweep, SweepFolder(out), Ranks(), Lineup(), packet_notes).finish()
    (value,), records = sweep.values, SweepFolder(out).read()[1]
    return Result(sweep.at(value), {receiver: records[receiver, value] for receiver in receivers})


def rate(row: dict[str, float], name: str, scale: float = 100, digits: int = 1) -> str:
    value, low, high = (f"{scale * row[name + end]:.{digits}f}" for end in ("", "_low", "_high"))
    return f"0 [0, {high}]" if row[f"{name}_is_bound"] else f"{value} [{low}, {high}]"


def main_row(case: str, result: Result) -> list[str]:
    records = next(iter(result.records.values()))
    row = summarise_records(records, result.scenario)
    counts = [case, *(str(row[key]) for key in ("bursts", "packets", "false_errors"))]
    if not row["packets"]:
        return counts + [""] * 5
    close = [record.notes["close"] for record in records if record.notes and "close" in record.notes]
    delays = f"{100 * sum(close) / row['packets']:.1f}" if close else ""
    refined = result.records.get("refined")
    rival = rate(summarise_records(refined, result.scenario), "lost") if refined else ""
    return [*counts, rate(row, "lost"), rate(row, "missed"), rate(row, "ser_active", 1, 4), delays, rival]


def rival_rows(case: str, result: Result) -> list[list[str]]:
    compared = {name: records for name, records in result.records.items() if name != "refined"}
    model, rows = next(iter(compared.values())), []
    for name, records in compared.items() if len(compared) > 1 else ():
        row = summarise_records(records, result.scenario)
        nmse = f"{row['nmse_db']:.1f} ± {row['nmse_db_high'] - row['nmse_db']:.1f}"
        (pair,) = (one for one in compare_records(model, records, result.scenario) if one["metric"] == "lost")
        absent = records is model or math.isnan(pair["ratio"])  # NaN is a ratio of no errors to no errors
        ratio = "" if absent else "{ratio:.2f} [{ratio_low:.2f}, {ratio_high:.2f}]".format(**pair)
        cells = [rate(row, "lost"), rate(row, "ser_active", 1, 4), nmse if math.isfinite(row["nmse_db"]) else "", ratio]
        rows.append([case if records is model else "", name, *cells])
    return rows


def show(header: str, rows: list[list[str]]) -> None:
    names = header.split("; ")
    print("", *(f"| {' | '.join(row)} |" for row in (names, ["---"] * len(names), *rows)), sep="\n")


def plot_reliability(results: list[Result], path: Path) -> None:
    notes = [record.notes for result in results for record in next(iter(result.records.values())) if record.notes]
    confidence, right = (np.array([value for one in notes for value in one[key]]) for key in ("confidence", "right"))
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
    axes.set(xlabel="confidence", ylabel="fraction of correct packets, with 95% intervals", title=title)
    figure.savefig(path, dpi=110)
    print(f"\n{title}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="whole", help="the name of a shipped model, or the path of a checkpoint")
    parser.add_argument(
        "--packets", type=int, default=1000, help="the packets for each row; the bursts, if no device is active"
    )
    add_seed_and_split(parser)
    parser.add_argument("--only", default="", help="run only the cases that match this regular expression")
    parser.add_argument("--capture", type=Path, help="a labelled capture of raw samples, which adds one row")
    parser.add_argument("--heads", nargs="+", help="instead of the usual cases, compare --model with these checkpoints")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/real-link"), help="the folder for the sweeps and the plot"
    )
    args = parser.parse_args()
    keep_freed_memory()
    cases = CASES | ({args.capture.stem: Case({}, capture=str(args.capture))} if args.capture else {})
    if args.heads:
        cases = {"NPAM through an amplifier": Case(COMPRESSED, tuple(args.heads))}
    results = {name: measure(name, case, args) for name, case in cases.items() if re.search(args.only, name)}
    if not results:
        parser.error(f"--only matches none of: {'; '.join(cases)}")
    show(
        "case; bursts; packets; false alarms; PER, %; missed packets, %; SER of active devices; delays within 0.1 "
        "sample, %; PER of `refined`, %",
        [main_row(*item) for item in results.items()],
    )
    show(
        "case; receiver; PER, %; SER of active devices; NMSE, dB; PER of `whole`, divided by this receiver's PER",
        [row for item in results.items() for row in rival_rows(*item)],
    )
    plot_reliability(list(results.values()), args.out / "reliability.png")


if __name__ == "__main__":
    main()
