"""What radios add: the amplifier's compression, phase noise, a stray carrier and DC."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.link.array import antenna_positions, steering
from unfold.link.scenario import Scenario
from unfold.numerics import phasor

# Saleh's (1981) fit to a travelling-wave tube: the gain is a / (1 + b r^2), and the phase c r^2 / (1 + d r^2).
SALEH_B, SALEH_C, SALEH_D = 1.1517, 4.0033, 9.1040


def amplify(scenario: Scenario, waveform: Tensor, symbols: int) -> Tensor:
    """Rapp's amplifier with p = 2, or Saleh's, at a gain of 1 for weak signals.

    A unit device that sends `symbols` OFDM symbols has the mean power 1/symbols.
    """
    if scenario.backoff_db is None:
        return waveform
    saturation = 10 ** (scenario.backoff_db / 10) / symbols
    drive = (waveform.real.square() + waveform.imag.square()) / saturation
    if scenario.amplifier == "rapp":
        return waveform * (1 + drive.square()).rsqrt().sqrt()
    r2 = drive / (4 * SALEH_B)  # so that the output peaks at the saturation power
    return waveform * torch.polar(1 / (1 + SALEH_B * r2), SALEH_C * r2 / (1 + SALEH_D * r2))


def draw_phase_noise(scenario: Scenario, rng: np.random.Generator, devices: int) -> Tensor | None:
    """Each device's Wiener phase in cycles, on every sample that it sends: [D, time]. None if there is none."""
    if not scenario.linewidth_hz:
        return None
    steps = torch.from_numpy(rng.standard_normal((devices, scenario.burst_samples), dtype=np.float32))
    return steps.cumsum(1) * math.sqrt(2 * math.pi * scenario.linewidth_hz * scenario.sample_s) / (2 * math.pi)


class Carriers(NamedTuple):
    """The stray tone and the DC offsets, for noise of unit variance. Zero where the scenario has none."""

    tone_hz: float  # above subcarrier 0
    tone: Tensor  # [Na]
    dc: Tensor  # [Na]

    def at(self, time_s: Tensor, offset_hz: float = 0.0) -> Tensor:
        """Their samples [time, Na]. The tone moves with the band; DC stays at 0 Hz."""
        return torch.addr(self.dc, phasor((self.tone_hz + offset_hz) * time_s).to(self.tone.dtype), self.tone)


def draw_carriers(scenario: Scenario, rng: np.random.Generator, antenna_gain: Tensor) -> Carriers | None:
    """A tone anywhere in the band, from anywhere in front of the array, and DC of any phase on each antenna."""
    if scenario.tone_db is None and scenario.dc_db is None:
        return None
    place, area, turn, phase = rng.random(4)
    response = response_from(scenario, area, turn) * antenna_gain
    tone = _amplitude(scenario.tone_db) * phasor(torch.tensor(phase)) * response
    dc = _amplitude(scenario.dc_db) * phasor(torch.from_numpy(rng.random(scenario.antennas)))
    tone_hz = float(place * scenario.delay_bins - 0.5) * scenario.spacing_hz
    return Carriers(tone_hz, tone.to(torch.complex64), dc.to(torch.complex64))


def response_from(scenario: Scenario, area: float, turn: float) -> Tensor:
    """The array's response [Na] to the direction that two uniform numbers give, anywhere in front of it."""
    direction = torch.view_as_real(math.sqrt(area) * phasor(torch.tensor(turn)))
    return steering(direction, antenna_positions(scenario.array_z, scenario.array_y, direction))


def _amplitude(power_db: float | None) -> float:
    return 0.0 if power_db is None else 10 ** (power_db / 20)
