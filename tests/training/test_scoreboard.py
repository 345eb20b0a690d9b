"""The logged rates, against counts by hand."""

import math
from dataclasses import replace

import pytest
import torch
from torch.utils.data import DataLoader

from tests.support import SMALL, burst_of
from tests.training.helpers import plain_trainer
from tests.training.tiny import Tiny
from unfold import Detection, InputWarning
from unfold.link.bursts import stack
from unfold.parts import Trace
from unfold.training import ReceiverModule


class Scripted(Tiny):
    """Of the devices 0 and 1, the first has three wrong symbols. An empty burst has a false alarm, and is saturated."""

    def trace(self, y, codes, truth):
        symbols, taps, sent = truth.symbols.clone(), torch.arange(48)[None], int(truth.active.sum())
        if sent == 2:
            symbols[0, 0, :3] = (symbols[0, 0, :3] + 1) % 4
        if sent == 0:
            symbols[0, 5] = 0
        channel, full = truth.channel(taps) * (0.9 if sent == 2 else 0.5), torch.tensor([sent == 0])
        detection = Detection(symbols[..., 0] >= 0, symbols, torch.zeros(1), taps, channel, full)
        return Trace({}, detection, None, [])

    def losses(self, *_):
        return {"any": torch.ones(())}


@pytest.mark.parametrize("pilots", [0, 2])
def test_the_rates_count_the_payload_and_full_bursts_are_reported(pilots):
    link, payload = replace(SMALL, pilots=pilots), SMALL.delay_bins - pilots
    batch = stack([burst_of(link, devices, index)[0] for index, devices in enumerate([[0, 1], [], [2]])])
    with pytest.warns(InputWarning, match="1 of the 3 validation bursts filled the receiver's slots"):
        (logged,) = plain_trainer().validate(ReceiverModule(link, Scripted), DataLoader([batch], None), verbose=False)
    expected = {"aer": 1 / 18, "lost": 1 / 3, "saturated": 1 / 3, "nmse_db": 10 * math.log10((0.01 + 0.25) / 2)}
    expected |= {"ser": (3 - pilots + payload) / (18 * payload), "ser_active": (3 - pilots) / (3 * payload)}
    assert {name: logged[f"val/{name}"] for name in expected} == pytest.approx(expected, rel=1e-4)
