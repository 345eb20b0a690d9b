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
from unfold.link.message.format import MessageFormat
from unfold.listening.messages import tuning
from unfold.listening.messages.cancel import MID_BAND, MessageChannel
from unfold.listening.messages.synchronise import Synchronised
from unfold.listening.messages.view import MessageView
from unfold.numerics import power


class Message(NamedTuple):
    """A decoded message, as `listen_messages` yields it. The fields are the columns of `unfold listen --messages`.

    Attributes:
        time_s: The arrival of the first sample, in seconds from the recording's start.
        message: The bytes in hex, after `0x`.
        doppler_hz: The Doppler shift at `time_s` in Hz, including the errors of both oscillators.
        doppler_rate_hz_per_s: The Doppler rate, in Hz/s.
        cos_z: The direction cosine along the array's z axis.
        cos_y: The direction cosine along the array's y axis.
        cn0_dbhz: C/N0 as received, including any fading, in dB-Hz.
    """

    time_s: float
    message: str
    doppler_hz: float
    doppler_rate_hz_per_s: float
    cos_z: float
    cos_y: float
    cn0_dbhz: float

    @property
    def data(self) -> bytes:
        """The bytes of the message."""
        return bytes.fromhex(self.message.removeprefix("0x"))


class Decoded(NamedTuple):
    """A message that waits for those which overlap it to be cancelled, so that the noise under it can be measured."""

    row: Message  # without its C/N0
    beam: Tensor  # [Na], of unit norm
    scale: Tensor  # [Na], the view's at the time
    strength: float  # its power in that beam
    noise_gain: float  # the tuner's
    recorded: Tensor  # [2K] bool, from `recorded_halves`

    def finished(self, view: MessageView, format: MessageFormat) -> Message:
        first = round(self.row.time_s * format.rate_hz) - view.first
        levels, half = _glimpse(view, format, first, self.beam.conj() / self.scale)
        levels = levels[self.recorded[half]]
        noise = max(float(levels.median()) / math.log(2) / self.noise_gain, self.strength / tuning.HIGHEST_SNR)
        return self.row._replace(cn0_dbhz=10 * math.log10(self.strength / noise * format.rate_hz))


def recorded_halves(view: MessageView, format: MessageFormat, message: Synchronised) -> Tensor:
    """[2K]: which half blocks of a message hold samples. A recording may end within it, or fill a gap with zeros."""
    levels, half = _glimpse(view, format, message.timing.start, message.beam.conj() / view.scale)
    totals = torch.zeros(2 * format.blocks).index_add_(0, half, levels)
    return totals >= tuning.BLANK_LEVEL * totals.quantile(tuning.RECORDED_QUANTILE)


def _glimpse(view: MessageView, format: MessageFormat, first: int, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The power in a beam of some samples under the message that begins at `first`, and each one's half block."""
    span = slice(max(first, 0), min(first + format.samples, len(view)), tuning.NOISE_STRIDE)
    place = torch.arange(span.start, span.stop, span.step) - first
    return power(view.samples[span] @ weights), place * 2 * format.blocks // format.samples


def describe(view: MessageView, format: MessageFormat, grid: Grid, channel: MessageChannel, data: bytes) -> Message:
    timing = channel.timing
    bent = view.response(timing.start, timing.start + format.samples)
    unbent = torch.allclose(bent, torch.eye(len(bent), dtype=bent.dtype), atol=1e-3)
    beam = channel.beam if unbent else restored(channel.beam[None, None], bent[None], grid)[0, 0]
    cos_z, cos_y = visible(nearest_direction(beam, grid)).tolist()
    dilation_hz = -MID_BAND * timing.drift / format.airtime_s
    doppler_hz = timing.frequency_hz - dilation_hz - timing.rate_hz_per_s * format.airtime_s / 2
    time_s = (view.first + timing.arrival) / format.rate_hz
    return Message(time_s, f"0x{data.hex()}", doppler_hz, timing.rate_hz_per_s, cos_z, cos_y, math.nan)


def recent_dopplers(rows: Iterable[Message], time_s: float) -> list[float]:
    """Those that the tuner follows at a time."""
    return [row.doppler_hz for row in rows if time_s - DOPPLER_MEMORY_S < row.time_s]
