"""Listening for messages, against real time."""

import math
import tempfile
import time
from pathlib import Path

from bench.measure import header, in_new_process, peak_mb, row
from messages import SET_4, Case, narrow, traffic_of
from unfold import listen_messages
from unfold.io.captures.capture import scenario_notes
from unfold.io.recordings.recorder import write_recording
from unfold.link.draw import Split
from unfold.link.message.coding import require_known_answer
from unfold.listening.messages.driver import format_notes

FULL_SCALE = 10.0  # times the noise's RMS. The messages are far below it
NARROW = narrow(", narrow, one antenna", 868e6)
RECORDINGS = [(NARROW, 12), (NARROW, 120), (Case("16 antennas", SET_4), 18), (Case("16 antennas", SET_4, load=50), 18)]


def messages(_: int) -> None:
    """One run of each recording, from a file of 16-bit samples, in a new process with one worker."""
    header("recording", "messages per second", "seconds", "decoded", "times real time, by CPU time", "peak MB")
    for case, seconds in RECORDINGS:
        traffic = traffic_of(case, seconds, 0, Split.TEST)
        notes = scenario_notes(traffic.scenario) | format_notes(case.format) | {"offset_hz": traffic.band.offset_hz}
        with tempfile.TemporaryDirectory() as folder:
            path, scale = Path(folder) / "air.sigmf-meta", FULL_SCALE * math.sqrt(traffic.noise_variance)
            write_recording(path, traffic.blocks(), traffic.band.rate_hz, "ci16", notes, full_scale=scale)
            rows, cpu_s, megabytes = in_new_process(_decode, path)
        decoded = f"{rows} of {len(list(traffic.packets()))}"
        row(case.name, round(case.load), seconds, decoded, f"{seconds / cpu_s:.2f}", round(megabytes))


def _decode(path: Path) -> tuple[int, float, float]:
    require_known_answer()  # imports Sionna, which is part of starting up
    start = time.process_time()
    return sum(1 for _ in listen_messages(path)), time.process_time() - start, peak_mb()
