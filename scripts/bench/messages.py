"""Listening for messages, against real time. With BASELINE set to another checkout, that decodes the same files."""

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from bench.measure import header, row
from messages import SET_4, Case, narrow, traffic_of
from unfold.io.recordings.recorder import write_recording
from unfold.link.draw import Split
from unfold.listening.messages.driver import format_notes

FULL_SCALE = 10.0  # times the noise's RMS. The messages are far below it
NARROW = narrow(", narrow, one antenna", 868e6)
RECORDINGS = [(NARROW, 60), (Case("16 antennas", SET_4), 18), (Case("16 antennas", SET_4, load=50), 18)]
DECODE = """
import json, sys, time, unfold
from bench.measure import keep_freed_memory, peak_mb
keep_freed_memory()
unfold.send_message(b"Sionna loads here")
start = time.process_time()
heard = [row.message for row in unfold.listen_messages(sys.argv[1], **json.loads(sys.argv[2]))]
print(json.dumps([heard, time.process_time() - start, peak_mb()]))
"""


def messages(_: int) -> None:
    """One run of each recording, from a file of 16-bit samples, in a new process with one worker."""
    checkouts = {"this": str(Path(__file__).parents[2])}
    if baseline := os.environ.get("BASELINE"):
        checkouts["baseline"] = str(Path(baseline).resolve())
    header("recording", "per second", "seconds", "checkout", "lost", "times real time, by CPU time", "peak MB")
    for case, seconds in RECORDINGS:
        traffic = traffic_of(case, seconds, 0, Split.TEST)
        notes = format_notes(case.format) | {"offset_hz": traffic.band.offset_hz}
        with tempfile.TemporaryDirectory() as folder:
            path, scale = Path(folder) / "air.sigmf-meta", FULL_SCALE * math.sqrt(traffic.noise_variance)
            write_recording(path, traffic.blocks(), traffic.band.rate_hz, "ci16", notes, full_scale=scale)
            # They run side by side, so that a busy machine slows them alike.
            told = {key: getattr(traffic.scenario, key) for key in case.told}
            runs = {name: _started(checkout, path, told) for name, checkout in checkouts.items()}
            results = {name: json.loads(run.communicate()[0]) for name, run in runs.items()}
        sent = {one.payload for one in traffic.packets()}
        for name, (heard, cpu_s, megabytes) in results.items():
            lost = f"{len(sent - set(heard))} of {len(sent)}"
            row(case.name, round(case.load), seconds, name, lost, f"{seconds / cpu_s:.2f}", round(megabytes))


def _started(checkout: str, path: Path, keys: dict[str, Any]) -> subprocess.Popen[bytes]:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([checkout, str(Path(__file__).parents[1])])}
    command = [sys.executable, "-c", DECODE, str(path), json.dumps(keys)]
    return subprocess.Popen(command, cwd=path.parent, env=environment, stdout=subprocess.PIPE)
