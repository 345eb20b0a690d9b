"""From a decoded message's channel to its row."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.beams import nearest_direction, restored
from unfold.dsp.grid import Grid
from unfold.dsp.tuning import DOPPLER_MEMORY_S
from unfold.link.array import visible
from unfold.link.message.format import RATE_HZ, MessageFormat
from unfold.numerics import power
from unfold.receivers.message import tuning
from unfold.receivers.message.cancel import MID_BAND_HZ, MessageChannel
from unfold.receivers.message.view import MessageView


class Message(NamedTuple):
    """A row of `listen --messages`."""

    time_s: float  # the arrival of the first sample, from the recording's start
    message: str  # its bytes in hex, after 0x
    doppler_hz: float  # at `time_s`
    doppler_rate_hz_per_s: float
    cos_z: float
    cos_y: float
    cn0_dbhz: float  # as received, with its fading

    @property
    def data(self) -> bytes:
        return bytes.fromhex(self.message.removeprefix("0x"))


class Decoded(NamedTuple):
    """A message that waits for those which overlap it to be cancelled, so that the noise under it can be measured."""

    row: Message  # without its C/N0
    beam: Tensor  # [Na], of unit norm
    scale: Tensor  # [Na], the view's at the time
    strength: float  # its power in that beam
    noise_gain: float  # the tuner's

    def finished(self, view: MessageView, format: MessageFormat) -> Message:
        first = round(self.row.time_s * RATE_HZ) - view.first
        glimpse = view.samples[max(first, 0) : min(first + format.samples, len(view)) : tuning.NOISE_STRIDE]
        levels = power(glimpse @ (self.beam.conj() / self.scale))
        noise = max(float(levels.median()) / math.log(2) / self.noise_gain, self.strength / tuning.HIGHEST_SNR)
        return self.row._replace(cn0_dbhz=10 * math.log10(self.strength / noise * RATE_HZ))


def describe(view: MessageView, format: MessageFormat, grid: Grid, channel: MessageChannel, data: bytes) -> Message:
    timing = channel.timing
    bent = view.response(timing.start, timing.start + format.samples)
    unbent = torch.allclose(bent, torch.eye(len(bent), dtype=bent.dtype), atol=1e-3)
    beam = channel.beam if unbent else restored(channel.beam[None, None], bent[None], grid)[0, 0]
    cos_z, cos_y = visible(nearest_direction(beam, grid)).tolist()
    dilation_hz = -MID_BAND_HZ * timing.drift / format.samples
    doppler_hz = timing.frequency_hz - dilation_hz - timing.rate_hz_per_s * format.airtime_s / 2
    time_s = (view.first + timing.arrival) / RATE_HZ
    return Message(time_s, f"0x{data.hex()}", doppler_hz, timing.rate_hz_per_s, cos_z, cos_y, math.nan)


def recent_dopplers(rows: Iterable[Message], time_s: float) -> list[float]:
    """Those that the tuner follows at a time."""
    return [row.doppler_hz for row in rows if time_s - DOPPLER_MEMORY_S < row.time_s]
