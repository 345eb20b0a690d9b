"""A message as its device sends it, before the amplifier."""

import math

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.link.band import Band
from unfold.link.message.coding import to_symbols
from unfold.link.message.format import BINS, FRAME_SYMBOLS, PREFIX, SYMBOL_SAMPLES, MessageFormat, require_waveform
from unfold.link.message.sequences import spreading_code
from unfold.link.modem import to_subcarriers
from unfold.link.sender import PEAK
from unfold.link.waveform import envelope
from unfold.numerics import phasor

MAX_SAMPLES = 2**26  # half a gigabyte
ON_THE_EDGE = 1e-7  # a sample on the edge between two OFDM symbols belongs to the later one, however it is rounded


def message_samples(format: MessageFormat, band: Band, data: bytes) -> Tensor:
    """The samples [time] of a message. They peak at PEAK, between the samples too."""
    require_waveform(band.scenario)
    if band.aliasing and (band.oversampling, band.offset_hz) != (1, 0):  # that one is the link's own
        raise InputError(band.aliasing)
    count = math.ceil(format.samples * band.oversampling - 1e-6)
    if count > MAX_SAMPLES:
        raise InputError(
            f"rate_hz is {band.rate_hz:g}: this message would have {count} samples, but the limit is {MAX_SAMPLES}. "
            "Lower rate_hz"
        )
    frames = to_frames(format, to_symbols(format, data))
    waveform = sample_message(frames, ON_THE_EDGE, 1 / band.oversampling, count)
    return band.shift(waveform.mul_(PEAK / torch.maximum(envelope(frames).max(), waveform.abs().max())))


def to_frames(format: MessageFormat, symbols: Tensor) -> Tensor:
    """The delay-Doppler frames [K*Q, N, M] of unit mean power that carry symbols [K, M]."""
    chips = spreading_code(format).chips * symbols[:, None]
    return torch.fft.fft(chips.view(-1, FRAME_SYMBOLS, chips.shape[-1]), dim=-2, norm="ortho")


def sample_message(frames: Tensor, start: float, step: float, count: int, bend: float = 0.0) -> Tensor:
    """s(start + step n + bend n^2 / 2) for n below `count`, with time in the link's samples. s is zero outside.

    This is `modem.modulate` for a long signal. Each OFDM symbol is a row of one product, cut to its own length.
    """
    subcarriers, cycles = to_subcarriers(frames), torch.arange(BINS, dtype=torch.float64) / BINS
    ahead = SYMBOL_SAMPLES * torch.arange(len(subcarriers) + 1, dtype=torch.float64) - start
    edges = (2 * ahead / (step + (step**2 + 2 * bend * ahead).sqrt())).ceil_().clamp_(0, count)
    into_symbol = ((step + bend * edges / 2) * edges - ahead)[:-1]
    lengths = edges.diff()
    columns = torch.arange(int(lengths.max()), dtype=torch.float64)
    tones = phasor(cycles[:, None] * (step + bend * count / 2) * columns) / math.sqrt(BINS)
    table = (subcarriers * phasor((into_symbol - PREFIX)[:, None] * cycles)).to(frames.dtype) @ tones.to(frames.dtype)
    samples = frames.new_zeros(count)
    samples[int(edges[0]) : int(edges[-1])] = torch.from_numpy(table.numpy()[(columns < lengths[:, None]).numpy()])
    return samples
