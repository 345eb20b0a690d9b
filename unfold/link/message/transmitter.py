"""A message as its device sends it, before the amplifier."""

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.link.band import Band
from unfold.link.message.coding import to_symbols
from unfold.link.message.format import FRAME_SYMBOLS, PREFIX, SYMBOL_SAMPLES, MessageFormat
from unfold.link.message.sequences import spreading_code
from unfold.link.modem import to_subcarriers
from unfold.link.sender import ON_THE_EDGE, for_a_radio, sample_count
from unfold.link.waveform import symbol_rows

MAX_SAMPLES = 2**26  # half a gigabyte


def message_samples(format: MessageFormat, band: Band, data: bytes) -> Tensor:
    """The samples [time] of a message. They peak at PEAK, between the samples too."""
    format.require_waveform(band.scenario)
    count = sample_count(band, format.samples)
    if count > MAX_SAMPLES:
        raise InputError(
            f"rate_hz is {band.rate_hz:g}: this message would have {count} samples, but the limit is {MAX_SAMPLES}. "
            "Lower rate_hz"
        )
    frames = to_frames(format, to_symbols(format, data))
    return for_a_radio(band, frames, sample_message(frames, ON_THE_EDGE, 1 / band.oversampling, count))


def to_frames(format: MessageFormat, symbols: Tensor) -> Tensor:
    """The delay-Doppler frames [K*Q, N, M] of unit mean power that carry symbols [K, M]."""
    chips = spreading_code(format).chips * symbols[:, None]
    return torch.fft.fft(chips.view(-1, FRAME_SYMBOLS, chips.shape[-1]), dim=-2, norm="ortho")


def sample_message(frames: Tensor, start: float, step: float, count: int, bend: float = 0.0) -> Tensor:
    """s(start + step n + bend n^2 / 2) for n below `count`, with time in the link's samples. s is zero outside.

    A message is too long to index each sample, as `sample_waveform` does. Each row is cut to its symbol's length.
    """
    subcarriers = to_subcarriers(frames).to(torch.complex128)
    ahead = SYMBOL_SAMPLES * torch.arange(len(subcarriers) + 1, dtype=torch.float64) - start
    edges = (2 * ahead / (step + (step**2 + 2 * bend * ahead).sqrt())).ceil_().clamp_(0, count)
    into_symbol = ((step + bend * edges / 2) * edges - ahead)[:-1]
    lengths = edges.diff()
    columns = torch.arange(int(lengths.max()), dtype=torch.float64)
    table = symbol_rows(subcarriers, into_symbol - PREFIX, columns, step + bend * count / 2, frames.dtype)
    samples = frames.new_zeros(count)
    samples[int(edges[0]) : int(edges[-1])] = torch.from_numpy(table.numpy()[(columns < lengths[:, None]).numpy()])
    return samples
