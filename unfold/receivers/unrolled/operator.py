"""The sensing matrix C^{phi,l} of `Qframe` on S taps, in delay-time, without building it.

Unknowns are laid out [B, N(k), M(l), S, Na] and observations [B, N(n), M(l), Q, Na]. Both steps of the operator
are then plain batched products, and variances, which do not depend on k, broadcast over an outer axis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.numerics import dft_matrix, phasor, power
from unfold.receivers.common.observation import tap_codes


class Operator(NamedTuple):
    """y~[l, n', j] = sum_s c~_s[n', l] phi_s[q] sum_k exp(j 2 pi n k / N) W[l, s, k, j]."""

    taps: Tensor  # [B, S], each u*M + l'
    phi: Tensor  # [B, S, Q]
    offset: Tensor  # [B, S], the fraction of a bin by which each tap's Doppler axis is shifted; 0 in the paper
    codes: Tensor  # [B, N, M, Q, S]
    code_power: Tensor  # [B, M, N*Q, S]
    dft: Tensor  # [N, N], exp(j 2 pi n k / N)


def build_operator(codes: Tensor, taps: Tensor, phi: Tensor, offset: Tensor) -> Operator:
    """The operator of delay-time codes [U, T, M] on taps [B, S].

    A path between two Doppler bins leaks into all N of them. An `offset` of that fraction, folded into the code,
    gathers it into one bin, where the sparse prior can use it. `on_doppler_grid` undoes the shift.
    """
    frames = phi.shape[-1]
    bins = codes.shape[1] // frames
    index = torch.arange(bins, dtype=codes.real.dtype, device=codes.device)
    chosen = tap_codes(codes, taps).unflatten(-1, (frames, bins)) * phasor(offset[..., None, None, None] * index / bins)
    chosen = chosen.permute(0, 4, 2, 3, 1).contiguous()
    code_power = power(chosen).transpose(1, 2).flatten(2, 3)
    return Operator(taps, phi, offset, chosen, code_power, dft_matrix(bins, index).conj().resolve_conj())


def with_phi(operator: Operator, phi: Tensor) -> Operator:
    """Line 22 of Algorithm 1."""
    return Operator(operator.taps, phi, operator.offset, operator.codes, operator.code_power, operator.dft)


def on_doppler_grid(channel: Tensor, offset: Tensor) -> Tensor:
    """A channel [B, S, M, N, Na] on shifted Doppler axes, back on the axis that all taps share."""
    bins = channel.shape[3]
    index = torch.arange(bins, dtype=offset.dtype, device=offset.device)
    distance = offset[..., None, None] + index - index[:, None]
    return phasor(distance[..., None] * index / bins).mean(-1)[:, :, None] @ channel


def by_frame(signal: Tensor, frames: int) -> Tensor:
    """From [B, T, M, Na] to the operator's layout."""
    return signal.unflatten(1, (frames, -1)).permute(0, 2, 3, 1, 4).contiguous()


def by_time(signal: Tensor) -> Tensor:
    """From the operator's layout to [B, T, M, Na]."""
    return signal.permute(0, 3, 1, 2, 4).flatten(1, 2)


def along_doppler(matrix: Tensor, x: Tensor) -> Tensor:
    """Apply an N x N matrix to axis 1."""
    return torch.bmm(matrix.expand(x.shape[0], -1, -1), x.flatten(2)).view(x.shape)


def apply(operator: Operator, w: Tensor) -> Tensor:
    """C w."""
    return _mixing(operator) @ along_doppler(operator.dft, w)


def adjoint(operator: Operator, g: Tensor) -> Tensor:
    """C^H g."""
    return along_doppler(operator.dft.mH.resolve_conj(), _mixing(operator).mH @ g)


def apply_power(operator: Operator, variance: Tensor) -> Tensor:
    """|C|^2 v, for v [B, M, S, Na] already summed over k."""
    return (operator.code_power @ variance).unflatten(2, (operator.dft.shape[0], -1)).transpose(1, 2)


def adjoint_power(operator: Operator, precision: Tensor) -> Tensor:
    """(|C|^2)^T p as [B, M, S, Na]: it is the same for every k."""
    return operator.code_power.mT @ precision.transpose(1, 2).flatten(2, 3)


def _mixing(operator: Operator) -> Tensor:
    return operator.codes * operator.phi.mT[:, None, None]
