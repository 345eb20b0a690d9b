"""Measure the time and memory of listening for messages, on 16 antennas with the 3GPP Set-4 satellite.

    python scripts/messages_speed.py [--seconds=20] [--load=8] [--workers=2]    # compare with real time
    python scripts/messages_speed.py --seconds 10 100 --workers=1               # a recording ten times as long

Each recording is a SigMF file of 16-bit samples, which a new process decodes. The times exclude Python's start-up.
"""

import argparse
import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from unfold.compile.allocator import keep_freed_memory
from unfold.inference.recordings.listening import Listening
from unfold.io.recordings.recorder import write_recording
from unfold.io.recordings.recording import open_recording
from unfold.link.band import Band
from unfold.link.message.format import MessageFormat
from unfold.link.message.traffic import MessageTraffic
from unfold.link.presets import SPOT
from unfold.link.scenario import Scenario
from unfold.receivers.message.listener import MessageListener

FULL_SCALE = 10.0  # times the noise's RMS. The messages are far below it
WHO = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)


def cpu_s() -> float:
    return sum(usage.ru_utime + usage.ru_stime for usage in map(resource.getrusage, WHO))


def decode(path: Path, workers: int) -> dict[str, float]:
    keep_freed_memory()
    listener = MessageListener(MessageFormat(), Band.of(Scenario()))
    started, used = time.perf_counter(), cpu_s()
    rows = sum(1 for _ in Listening(open_recording(path), listener, workers=workers).rows())
    peak = max(resource.getrusage(who).ru_maxrss for who in WHO) / (2**20 if sys.platform == "darwin" else 2**10)
    return {"rows": rows, "wall_s": time.perf_counter() - started, "cpu_s": cpu_s() - used, "megabytes": peak}


def measure(seconds: float, load: float, workers: int) -> dict[str, float]:
    traffic = MessageTraffic(Scenario(**SPOT, cn0_dbhz=35.6), MessageFormat(), seconds, load)
    with tempfile.TemporaryDirectory() as folder:
        path, scale = Path(folder) / "air.sigmf-meta", FULL_SCALE * math.sqrt(traffic.noise_variance)
        write_recording(path, traffic.blocks(), traffic.band.rate_hz, "ci16", full_scale=scale)
        command = [sys.executable, __file__, f"--decode={path}", f"--workers={workers}"]
        cost = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    print(
        f"{seconds:g} s at {load:g} messages per second, --workers={workers}: {cost['rows']} of "
        f"{len(list(traffic.packets()))} messages. Each second of recording took {cost['wall_s'] / seconds:.2f} s of "
        f"wall clock and {cost['cpu_s'] / seconds:.2f} s of CPU time. The largest process used "
        f"{cost['megabytes']:.0f} MB",
        flush=True,
    )
    return cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--seconds", type=float, nargs="+", default=[20.0], help="the length of each recording, in seconds"
    )
    parser.add_argument("--load", type=float, default=8.0, help="the mean number of messages per second")
    parser.add_argument("--workers", type=int, default=2, help="the number of processes")
    parser.add_argument("--decode", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.decode:
        print(json.dumps(decode(args.decode, args.workers)))
        return
    first, *others = (measure(seconds, args.load, args.workers) for seconds in args.seconds)
    for seconds, cost in zip(args.seconds[1:], others, strict=True):
        print(
            f"{seconds / args.seconds[0]:g} times as long: {cost['cpu_s'] / first['cpu_s']:.1f} times the CPU time, "
            f"and {cost['megabytes'] / first['megabytes']:.2f} times the memory"
        )


if __name__ == "__main__":
    main()
