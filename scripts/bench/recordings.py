"""Listening on 16 antennas, with each checkout's default model. Each round has a new recording of the test split."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from bench import jobs
from bench.measure import Checkout, Timed, header, in_turns, mean_s, pair, row, speed_up
from messages import ON_TIME_S, Case, traffic_of
from unfold.io.recordings.recorder import write_recording
from unfold.link.draw import Split
from unfold.link.tasks import TASKS
from unfold.link.traffic import Traffic

FULL_SCALE = 10.0  # times the noise's RMS. The signals are far below it
PATH = Path("air.sigmf-meta")
PACKET_ON_TIME_S = 5e-6  # about two samples


def packets(load: float, seconds: float, seed: int) -> Traffic:
    return _recorded(Traffic(TASKS["set3"].scenario, seconds, load, seed=seed))


def messages(load: float, seconds: float, seed: int) -> Traffic:
    return _recorded(traffic_of(Case("", load=load), seconds, seed, Split.TEST))


def hear_packets(side: Checkout, traffic: Traffic) -> Timed:
    options = {"recording": PATH, "codes": traffic.codes, "alphabet": traffic.scenario.alphabet}
    seconds, rows = side(jobs.listen, "listen", options)
    sent = [((one.device, one.payload), one.time_s) for one in traffic.packets()]
    heard = [((one["device"], one["payload"]), one["time_s"]) for one in rows]
    return Timed(seconds, score(sent, heard, PACKET_ON_TIME_S))


def hear_messages(side: Checkout, traffic: Traffic) -> Timed:
    options = {"recording": PATH} | {key: getattr(traffic.scenario, key) for key in Case.told}
    seconds, rows = side(jobs.listen, "listen_messages", options)
    sent = [(one.payload, one.time_s) for one in traffic.packets()]
    return Timed(seconds, score(sent, [(one["message"], one["time_s"]) for one in rows], ON_TIME_S))


def score(sent: list[tuple[Any, float]], heard: list[tuple[Any, float]], on_time_s: float) -> tuple[int, int, int]:
    """The numbers sent, right and wrong, from contents and starts. A second row for one packet is wrong."""
    right = sum(any(what == ours and abs(when - start) < on_time_s for what, when in heard) for ours, start in sent)
    return len(sent), right, len(heard) - right


RECORDINGS: dict[str, tuple[Callable[..., Traffic], Callable[..., Timed], float, float]] = {  # with load and seconds
    "noise": (packets, hear_packets, 0, 1.0),
    "40 packets a second": (packets, hear_packets, 40, 1.5),
    "400 packets a second": (packets, hear_packets, 400, 0.4),
    "50 messages a second": (messages, hear_messages, 50, 4.0),
}


def listening(sides: list[Checkout], rounds: int) -> None:
    for side in sides:  # libraries set themselves up on first use
        hear_packets(side, packets(40, 0.2, 0))
        side(jobs.command, ["send", "--text=Sionna loads here", f"--out=first-{side.pid}.sigmf-meta"])
    header("recording", "seconds", "times real time", "speed-up", "sent", "right", "wrong rows")
    for name, (record, hear, load, seconds) in RECORDINGS.items():
        runs = in_turns(
            [partial(hear, side) for side in sides], (record(load, seconds, seed) for seed in range(rounds))
        )
        totals = [map(sum, zip(*(run.result for run in own), strict=True)) for own in runs]
        sent, right, wrong = zip(*totals, strict=True)
        pace = f"{seconds / mean_s(runs[0]):.2g}"
        row(name, f"{seconds * rounds:g}", pace, speed_up(*runs), sent[0], pair(right), pair(wrong))


def _recorded(traffic: Traffic) -> Traffic:
    notes, scale = {"offset_hz": traffic.band.offset_hz}, FULL_SCALE * math.sqrt(traffic.noise_variance)
    write_recording(PATH, traffic.blocks(), traffic.band.rate_hz, "ci16", notes, full_scale=scale)
    return traffic
