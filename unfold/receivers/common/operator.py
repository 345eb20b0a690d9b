"""The paper's sensing matrix C^{phi,l} (`Qframe`) on chosen taps, in delay-time, without building it."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from unfold.numerics import dft_matrix, phasor, power
from unfold.receivers.common.observation import delay_time, tap_codes


class _Fields:
    """What a named tuple offers. TorchScript compiles a class's own methods, and could not compile these."""

    _fields = ("taps", "phi", "offset", "codes", "code_power", "dft")

    def __iter__(self) -> Iterator[Tensor]:
        return (getattr(self, name) for name in self._fields)

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def _replace(self, **changes: Tensor) -> Any:
        return type(self)(**vars(self) | changes)


class SensingOperator(_Fields):
    """The linear map C from the unknowns W to y, for a batch of bursts with S taps each. Build one with `on_taps`.

        y[n, l, q, j] = sum_s c_s[qN + n, l] phi_s[q] sum_k exp(j 2 pi n k / N) W[k, l, s, j]

    W is the channel times the symbols, [B, N(k), M(l), S, Na]. y is in delay-time, [B, N(n), M(l), Q, Na]: see
    `arrange`. c_s is the code of tap s in delay-time. Each delay l and angle j is a problem of its own, with NQ
    observations and NS unknowns. Every method is differentiable, and works in TorchScript.
    """

    def __init__(
        self, taps: Tensor, phi: Tensor, offset: Tensor, codes: Tensor, code_power: Tensor, dft: Tensor
    ) -> None:
        self.taps = taps  # [B, S], each u*M + l'
        self.phi = phi  # [B, S, Q]
        self.offset = offset  # [B, S]
        self.codes = codes  # [B, N, M, Q, S]
        self.code_power = code_power  # [B, M, N*Q, S]
        self.dft = dft  # [N, N], exp(j 2 pi n k / N)

    @staticmethod
    def on_taps(
        codes: Tensor, taps: Tensor, phi: Tensor | None = None, offset: Tensor | None = None
    ) -> "SensingOperator":
        """The operator of a codebook [U, Q, N, M] on the taps [B, S], each u*M + l'.

        `phi` [B, S, Q] is each tap's phase from frame to frame; unset, it is 1, as on the grid. A path between two
        Doppler bins leaks into all N of them. An `offset` [B, S] of that fraction of a bin gathers it into one, where
        a sparse prior can use it; unset, it is 0, as in the paper.
        """
        if phi is None:
            phi = codes.new_ones(taps.shape[0], taps.shape[1], codes.shape[1])
        if offset is None:
            offset = codes.real.new_zeros(taps.shape)
        return SensingOperator.in_delay_time(delay_time(codes), taps, phi, offset)

    @staticmethod
    def in_delay_time(codes: Tensor, taps: Tensor, phi: Tensor, offset: Tensor) -> "SensingOperator":
        """`on_taps`, for codes [U, Q*N, M] that are in delay-time already."""
        frames = phi.shape[-1]
        bins = codes.shape[1] // frames
        index = torch.arange(bins, dtype=codes.real.dtype, device=codes.device)
        shift = phasor(offset[..., None, None, None] * index / bins)
        chosen = (tap_codes(codes, taps).unflatten(-1, (frames, bins)) * shift).permute(0, 4, 2, 3, 1).contiguous()
        code_power = power(chosen).transpose(1, 2).flatten(2, 3)
        return SensingOperator(taps, phi, offset, chosen, code_power, dft_matrix(bins, index).conj().resolve_conj())

    @staticmethod
    def arrange(y: Tensor) -> Tensor:
        """A capture's y [B, Q, N, M, Na] as `forward` gives it. The transform is unitary, so noise stays white."""
        return by_frame(delay_time(y), y.shape[1])

    def __call__(self, w: Tensor) -> Tensor:
        return self.forward(w)

    def forward(self, w: Tensor) -> Tensor:
        """C w."""
        return self.mixing() @ along_doppler(self.dft, w)

    def adjoint(self, y: Tensor) -> Tensor:
        """C^H y."""
        return along_doppler(self.dft.mH.resolve_conj(), self.mixing().mH @ y)

    def forward_power(self, variance: Tensor) -> Tensor:
        """|C|^2 v, in the shape of y. |C|^2 is the same for every k, so v [B, M, S, Na] is the sum over k."""
        return (self.code_power @ variance).unflatten(2, (self.dft.shape[0], -1)).transpose(1, 2)

    def adjoint_power(self, precision: Tensor) -> Tensor:
        """(|C|^2)^T p, for p in the shape of y. It is [B, M, S, Na], since it is the same for every k."""
        return self.code_power.mT @ precision.transpose(1, 2).flatten(2, 3)

    def gram(self) -> Tensor:
        """C C^H, which couples only the frames: its blocks [B, N, M, Q, Q] multiply y from the left."""
        mixing = self.mixing()
        return mixing @ mixing.mH * self.dft.shape[0]

    def dense(self) -> Tensor:
        """The matrix of each delay l, [B, M, N*Q, N*S], with rows nQ + q and columns kS + s. For small sizes."""
        entries = self.mixing()[:, :, :, :, None] * self.dft[:, None, None, :, None]
        return entries.transpose(1, 2).flatten(4).flatten(2, 3)

    def mixing(self) -> Tensor:
        """c_s phi_s, [B, N, M, Q, S]."""
        return self.codes * self.phi.mT[:, None, None]

    def with_phi(self, phi: Tensor) -> "SensingOperator":
        """Line 22 of Algorithm 1. Each entry of `phi` has unit modulus."""
        return SensingOperator(self.taps, phi, self.offset, self.codes, self.code_power, self.dft)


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
