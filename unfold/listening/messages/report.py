"""From a decoded message's channel to its row."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.dsp.beams import nearest_direction, restored
from unfold.dsp.grid import Grid
from unfold.link.array import visible
from unfold.link.message.format import MessageFormat
from unfold.listening.messages import tuning
from unfold.listening.messages.synchronise import MID_BAND, Synchronised, Timing
from unfold.listening.messages.view import MessageView
from unfold.numerics import power


class Message(NamedTuple):
    """A decoded message, as `listen_messages` yields it. The fields are the columns of `unfold listen --messages`.

    Attributes:
        time_s: The arrival of the first sample, in seconds from the recording's start.
        message: The bytes in hex, after `0x`.
        doppler_hz: The Doppler shift at `time_s` in Hz, including the errors of both oscillators.
        doppler_rate_hz_per_s: The mean Doppler rate over the message, in Hz/s.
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

    row: Message  # without its direction and C/N0
    beam: Tensor  # [Na], of unit norm
    response: Tensor  # [Na], from `response_of`
    combiner: Tensor  # [Na]: that beam before the antennas were levelled, and with the noise of the band alone
    strength: float  # its power in that beam
    chip_snr: float
    recorded: Tensor  # [2K] bool, from `recorded_halves`

    def doppler_at(self, time_s: float) -> float:
        return self.row.doppler_hz + self.row.doppler_rate_hz_per_s * (time_s - self.row.time_s)

    def cn0_dbhz(self, view: MessageView, format: MessageFormat) -> float:
        first = round(self.row.time_s * format.rate_hz) - view.first
        span = slice(max(first, 0), min(first + format.samples, len(view)), tuning.NOISE_STRIDE)
        half = (torch.arange(span.start, span.stop, span.step) - first) * 2 * format.blocks // format.samples
        levels = power(view.received(self.combiner * view.scale, span))[self.recorded[half]]
        noise = max(float(levels.median()) / math.log(2), self.strength / tuning.HIGHEST_SNR)
        return 10 * math.log10(self.strength / noise * format.rate_hz)


def recorded_halves(message: Synchronised) -> Tensor:
    """[2K]: which half blocks of a message hold samples. A recording may end within it, or fill a gap with zeros."""
    levels = power(message.subcarriers @ message.beam.conj()).sum(2).flatten()
    return levels >= tuning.BLANK_LEVEL * levels.quantile(tuning.RECORDED_QUANTILE)


def response_of(view: MessageView, format: MessageFormat, grid: Grid, timing: Timing, weights: Tensor) -> Tensor:
    """The array's, from a beam [R] in the view's rows, with what the front end or the other rows took put back."""
    axes, bent = view.axes[:, : len(weights)], view.response(timing.start, timing.start + format.samples)
    beam, is_cut = axes @ weights, len(weights) < len(axes) and power(weights[0]) < tuning.CENTRED
    if is_cut or not torch.allclose(bent, view.silence.response, atol=1e-3):
        return restored(beam[None, None], (axes @ axes.mH @ bent)[None], grid)[0, 0]
    return beam


def describe(view: MessageView, format: MessageFormat, timing: Timing, data: bytes) -> Message:
    dilation_hz = -MID_BAND * timing.drift / format.airtime_s
    first_hz, last_hz = (np.polyval(timing.doppler, np.array([-0.5, 0.5]) * format.airtime_s) - dilation_hz).tolist()
    time_s, rate = (view.first + timing.arrival) / format.rate_hz, (last_hz - first_hz) / format.airtime_s
    return Message(time_s, f"0x{data.hex()}", first_hz, rate, math.nan, math.nan, math.nan)


def finished(view: MessageView, format: MessageFormat, grid: Grid, messages: list[Decoded]) -> list[Message]:
    """Their whole rows, in time order."""
    cosines = visible(nearest_direction(torch.stack([one.response for one in messages]), grid)).tolist()
    return sorted(
        one.row._replace(cos_z=cos_z, cos_y=cos_y, cn0_dbhz=one.cn0_dbhz(view, format))
        for one, (cos_z, cos_y) in zip(messages, cosines, strict=True)
    )
