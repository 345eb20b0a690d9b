"""The standard tasks: named links with fixed test bursts. Papers cite them, so never change one: add another.

Every task in a spot gives each device the gain of the beam's peak, wherever it lies.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from unfold.errors import InputError
from unfold.link.presets import SET_3, SPOT
from unfold.link.scenario import Scenario

TASK_SEED = 0  # of the test split, from which training never draws
PLAIN_SEED = 1  # of `simulate`, whose bursts a user may train on


class Task(NamedTuple):
    """A link, and how many of its test bursts are run: the fewest that hold 1,000 packets."""

    keys: Mapping[str, Any]  # those of the scenario that are not at their defaults
    bursts: int

    @property
    def scenario(self) -> Scenario:
        return Scenario(**self.keys)


CROWDED = SET_3 | {"frames": 2, "activity": 1.0}
DITHERED = CROWDED | {"devices": 100, "dither_hz": 15e3}
TASKS = {
    "paper": Task({}, 236),
    "paper-crowded": Task({"activity": 0.3}, 83),
    "spot": Task(SPOT, 236),
    "spot-crowded": Task(SPOT | {"snr_db": 10.0, "activity": 0.3}, 83),
    "set3": Task(SET_3, 236),
    "set3-amplifier": Task(SET_3 | {"backoff_db": 3.0, "linewidth_hz": 2.0}, 236),
    "set3-crowded": Task(CROWDED, 25),
    "set3-massive": Task(SET_3 | {"devices": 200, "activity": 0.4}, 13),
    "set3-dithered": Task(DITHERED, 10),
    "set3-saturated": Task(DITHERED | {"ebn0_db": 20.0, "power_spread_db": 12.0, "backoff_db": -3.0}, 10),
    "set3-tight": Task(CROWDED | {"clock_ppm": 1}, 25),
    "set3-edge": Task(SET_3 | {"ebn0_db": 9.5}, 236),  # 3 dB below the peak: the edge of 3GPP's beam
}


def task_named(name: str) -> Task:
    if name not in TASKS:
        raise InputError(f"{name!r} is not a task; the tasks are {', '.join(TASKS)}")
    return TASKS[name]
