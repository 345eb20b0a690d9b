"""Where the subcarriers lie in a recording: number m at m * spacing + offset."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.errors import InputError, require_range
from unfold.link.scenario import Scenario
from unfold.numerics import phasor

MAX_PACKET_SAMPLES = 2**23


@dataclass(frozen=True)
class Band:
    """A scenario's subcarriers at a sample rate that has room for them all."""

    scenario: Scenario
    rate_hz: float
    offset_hz: float = 0.0

    @classmethod
    def of(cls, scenario: Scenario, rate_hz: float | None = None, offset_hz: float = 0.0) -> "Band":
        """Unset, the rate is the scenario's own."""
        return cls(scenario, scenario.delay_bins * scenario.spacing_hz if rate_hz is None else rate_hz, offset_hz)

    def __post_init__(self) -> None:
        require_range("rate_hz", self.rate_hz, 0, max(MAX_PACKET_SAMPLES / self.scenario.airtime_s, self.width_hz))
        if self.rate_hz < self.width_hz:
            raise InputError(f"rate_hz is {self.rate_hz:g}, too low for a band that is {self.width_hz:g} Hz wide")
        require_range("offset_hz", self.offset_hz, -self.rate_hz, self.rate_hz)

    @property
    def width_hz(self) -> float:
        return self.scenario.delay_bins * self.scenario.spacing_hz

    @property
    def oversampling(self) -> float:
        return self.rate_hz / self.width_hz

    @property
    def aliasing(self) -> str:
        """Why a radio would take some subcarriers for others, and how to correct it. Empty if it would not."""
        dither_hz = self.scenario.dither_hz
        low, width = self.offset_hz - self.scenario.spacing_hz / 2 - dither_hz, self.width_hz + 2 * dither_hz
        if max(-low, low + width) <= self.rate_hz / 2:
            return ""
        return (
            f"the band, {low:g} to {low + width:g} Hz, extends beyond half the sample rate of "
            f"{self.rate_hz:g} Hz, so it aliases. Give --offset_hz={(self.scenario.spacing_hz - self.width_hz) / 2:g} "
            "to centre the band" + (f", and a --rate_hz of at least {width:g}" if width > self.rate_hz else "")
        )

    def shift(self, waveform: Tensor) -> Tensor:
        """Move samples [..., time] from subcarrier 0 at 0 Hz to the offset."""
        if not self.offset_hz:
            return waveform
        cycles = torch.arange(waveform.shape[-1], dtype=torch.float64) * (self.offset_hz / self.rate_hz)
        return waveform * phasor(cycles.frac_().to(waveform.real.dtype))
