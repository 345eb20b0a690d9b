"""Bursts in which an exact number of the devices send."""

import torch

from unfold.link.bursts import Simulator
from unfold.link.draw import Stream, Transmission
from unfold.link.scenario import Scenario


class FixedSenders(Simulator):
    """A simulator's bursts with `count` active devices each. A higher count only adds devices to a burst."""

    def __init__(self, simulator: Simulator, count: int) -> None:
        vars(self).update(vars(simulator))
        self.count = count

    def transmission(self, index: int, scenario: Scenario | None = None) -> Transmission:
        sent = super().transmission(index, scenario)
        draws = self._generator(Stream.DEVICES, index).random(len(sent.active))  # those that decide the activity
        return sent._replace(active=torch.from_numpy(draws.argsort().argsort() < self.count))
