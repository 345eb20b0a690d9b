"""The short-time Fourier transform, with Hann windows that overlap by half."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.dsp.slots import fixed_shapes


class Numerology(NamedTuple):
    """All that the front end knows of the waveform."""

    bins: int  # M, the subcarriers, and the samples of a period
    length: int  # the samples of an OFDM symbol with its prefix


def any_row(rows: Tensor) -> bool:
    """Whether a step must run. `torch.export` allows no such branch, so there all steps run, under their masks."""
    return fixed_shapes() or bool(rows.any())


def to_frames(signal: Tensor, size: int) -> Tensor:
    """From [..., time] to [..., frames, size], centred on every multiple of size / 2. White noise keeps its power."""
    hop = size // 2
    padded = pad(signal, [hop, hop + -signal.shape[-1] % hop])
    return torch.fft.fft(padded.unfold(-1, size, hop) * _window(size, signal))


def from_frames(frames: Tensor, count: int) -> Tensor:
    """The inverse of `to_frames`, on `count` samples."""
    size = frames.shape[-1]
    hop, window = size // 2, _window(size, frames)
    pieces = torch.fft.ifft(frames) * (window / (window.square() + window.roll(hop).square()))
    return (pieces[..., :-1, hop:] + pieces[..., 1:, :hop]).flatten(-2)[..., :count]


def pooled_power(values: Tensor) -> Tensor:
    """The mean power of complex values [R, G, ...] over each group of G channels."""
    squares = torch.view_as_real(values.detach()).square()
    squares = squares[:, 0] if values.shape[1] == 1 else squares.mean(1)
    return squares[..., 0] + squares[..., 1]


def _window(size: int, like: Tensor) -> Tensor:
    return torch.hann_window(size, dtype=like.real.dtype, device=like.device) / math.sqrt(3 * size / 8)
