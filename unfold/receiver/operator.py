"""The sensing matrix C^{phi,l} of `Qframe` on S taps, in delay-time, without building it.

Unknowns are laid out [B, N(k), M(l), S, Na] and observations [B, N(n), M(l), Q, Na]. Both steps of the operator
are then plain batched products, and variances, which do not depend on k, broadcast over an outer axis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.link.array import phasor
from unfold.receiver.observation import power, tap_codes


class Operator(NamedTuple):
    """y~[l, n', j] = sum_s c~_s[n', l] phi_s[q] sum_k exp(j 2 pi n k / N) W[l, s, k, j]."""

    taps: Tensor  # [B, S], each u*M + l'
    phi: Tensor  # [B, S, Q]
    codes: Tensor  # [B, N, M, Q, S]
    code_power: Tensor  # [B, M, N*Q, S]
    dft: Tensor  # [N, N], exp(j 2 pi n k / N)


def build_operator(codes: Tensor, taps: Tensor, phi: Tensor) -> Operator:
    """The operator of delay-time codes [U, T, M] on taps [B, S], with frame phases phi [B, S, Q]."""
    frames = phi.shape[-1]
    bins = codes.shape[1] // frames
    chosen = tap_codes(codes, taps).unflatten(-1, (frames, bins)).permute(0, 4, 2, 3, 1).contiguous()
    index = torch.arange(bins, dtype=codes.real.dtype, device=codes.device)
    code_power = power(chosen).transpose(1, 2).flatten(2, 3)
    return Operator(taps, phi, chosen, code_power, phasor(torch.outer(index, index) / bins))


def with_phi(operator: Operator, phi: Tensor) -> Operator:
    """Line 22 of Algorithm 1."""
    return Operator(operator.taps, phi, operator.codes, operator.code_power, operator.dft)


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
