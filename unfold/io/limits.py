"""Refuse a simulation that would not fit in its file or in memory, before any of it is drawn."""

import math
import os
from contextlib import suppress
from pathlib import Path

from unfold.errors import InputError
from unfold.link.direct import is_exact
from unfold.link.scenario import Scenario
from unfold.link.traffic import Traffic

# Measured bytes of working memory for each sample:
PATH_BYTES = 56  # of each path, while a burst is drawn
AIR_BYTES = 10  # of each signal in the air: 8, and the gaps between such arrays
COPIES = 2  # of the bursts, while they are joined


def most_senders(scenario: Scenario) -> int:
    """In any burst, to five deviations."""
    mean = scenario.devices * scenario.activity
    return min(math.ceil(mean + 5 * math.sqrt(mean * (1 - scenario.activity))), scenario.devices)


def require_memory_for_bursts(scenario: Scenario, count: int, samples: bool, taps: int) -> None:
    """`taps` is how many of each burst's true channel are kept."""
    grid, size = (
        scenario.doppler_bins * scenario.delay_bins,
        scenario.frames * scenario.doppler_bins * scenario.delay_bins,
    )
    length = scenario.burst_samples if samples or not is_exact(scenario) else size
    signals = (most_senders(scenario) + scenario.strangers) * len(scenario.path_offsets) + scenario.antennas
    cure = "use fewer devices, a lower activity or shorter bursts"
    _require_memory(working := PATH_BYTES * signals * length, f"A burst of {most_senders(scenario)} devices", cure)
    kept = (scenario.burst_samples if samples else size) * scenario.antennas + taps * grid
    kept += scenario.devices * (scenario.delay_bins + scenario.antennas + 3 * len(scenario.path_offsets))
    _require_memory(working + COPIES * 8 * count * kept, f"{count:,} bursts", "simulate fewer at a time")


def require_memory_for_traffic(traffic: Traffic, load: str) -> None:
    """Every signal in the air is in memory. `load` is the flag that sets how many there are."""
    signals = traffic.senders + traffic.scenario.strangers
    needed = signals * traffic.packet_s * traffic.band.rate_hz * AIR_BYTES
    _require_memory(needed, f"{signals:.0f} signals in the air at once", f"lower {load} or --rate_hz")


def _require_memory(needed: float, what: str, cure: str) -> None:
    memory = math.inf
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(ValueError, OSError):  # a container's limit
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if needed > memory:
        raise InputError(
            f"{what} would need {needed / 1e9:.3g} GB of memory, but there is {memory / 1e9:.3g} GB: {cure}"
        )
