"""The receivers' common front end: unit power, and the delay-time domain."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.numerics import rows_of

# Relative to the received power: single precision resolves no weaker noise.
NOISE_FLOOR = 1e-7


class Observation(NamedTuple):
    """y and the codes after an inverse DFT along Doppler. T = QN counts OFDM symbols, n' = qN + n."""

    signal: Tensor  # [B, T, M, Na], over the angles
    codes: Tensor  # [U, T, M], of mean power 1/T
    unit: Tensor  # [B, U]: a channel estimated from these, times `unit`, is that of the capture


def observe(y: Tensor, codes: Tensor) -> Observation:
    """Remove the gain of each burst of y [B, Q, N, M, Na] and of each code [U, Q, N, M]."""
    y, y_rms = unit_power(y)
    codes, code_gain = observe_codes(codes)
    return Observation(delay_time(y), codes, y_rms[:, None] / code_gain)


def observe_codes(codes: Tensor) -> tuple[Tensor, Tensor]:
    """Codes [U, Q, N, M] in delay-time, [U, T, M] of mean power 1/T, and the gain [U] that was taken out."""
    codes, rms = unit_power(codes)
    root = math.sqrt(codes.shape[1] * codes.shape[2])
    return delay_time(codes) / root, rms * root


def tap_codes(codes: Tensor, taps: Tensor) -> Tensor:
    """c~_u[n', (l - l') mod M] for taps u*M + l' of any shape, as [..., M(l), T]."""
    return rows_of(codes.mT.flatten(0, 1), symbol_index(taps, codes.shape[-1]))


def symbol_index(taps: Tensor, bins: int) -> Tensor:
    """u*M + (l - l') mod M, [..., M(l)]: the symbol that each tap carries to each delay bin."""
    taps = taps[..., None]
    return taps // bins * bins + (torch.arange(bins, device=taps.device) - taps) % bins


def delay_time(x: Tensor) -> Tensor:
    """From [any, Q, N, M, ...] in delay-Doppler to [any, T, M, ...]."""
    return torch.fft.ifft(x, dim=2, norm="ortho").flatten(1, 2).contiguous()


def unit_power(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each entry of axis 0 at a mean power of 1, and the RMS that it had."""
    pairs = torch.view_as_real(x.resolve_conj()).flatten(1)
    peak = pairs.abs().amax(1, keepdim=True)  # divide by the peak first, or the squares could overflow
    peak = torch.where(peak > 0, peak, 1.0)
    rms = (2 * (pairs / peak).square().mean(1, keepdim=True)).sqrt()
    rms = peak * torch.where(rms > 0, rms, 1.0)
    return torch.view_as_complex((pairs / rms).reshape(list(x.shape) + [2])), rms[:, 0]


def weakest_angles(angle_power: Tensor, floor: float) -> Tensor:
    """A first noise estimate [B]: the mean of the weakest quarter of the angles' powers [B, Na]."""
    return angle_power.topk(max(angle_power.shape[1] // 4, 1), largest=False).values.mean(1).clamp(min=floor)
