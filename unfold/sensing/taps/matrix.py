"""The paper's sensing matrix C^{phi,l} (`Qframe`) on chosen taps, in delay-time, without building it."""

import torch
from torch import Tensor

from unfold.numerics import along_doppler


class TapMatrix:
    """The `Matrix` of the operator `taps`."""

    def __init__(self, codes: Tensor, code_power: Tensor, phi: Tensor, dft: Tensor) -> None:
        self.codes = codes  # [B, N, M, Q, S]
        self.code_power = code_power  # [B, M, N*Q, S]
        self.phi = phi  # [B, S, Q]
        self.dft = dft  # exp(j 2 pi n k / N)

    def mixing(self) -> Tensor:
        return self.codes * self.phi.mT[:, None, None]

    def forward(self, w: Tensor) -> Tensor:
        return self.mixing() @ along_doppler(self.dft, w)

    def adjoint(self, y: Tensor) -> Tensor:
        return along_doppler(self.dft.mH.resolve_conj(), self.mixing().mH @ y)

    def forward_power(self, variance: Tensor) -> Tensor:
        return (self.code_power @ variance).unflatten(2, (self.dft.shape[0], -1)).transpose(1, 2)

    def adjoint_power(self, precision: Tensor) -> Tensor:
        return self.code_power.mT @ precision.transpose(1, 2).flatten(2, 3)

    def gram(self) -> Tensor:
        mixing = self.mixing()
        return mixing @ mixing.mH * self.dft.shape[0]

    def lmmse(self, y: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(self.gram().detach())  # serves every angle's inverse
        values = values.clamp(min=0.0)[..., None]
        return self.adjoint(vectors @ ((vectors.mH @ y) / (values + ridge))), values

    def dense(self) -> Tensor:
        entries = self.mixing()[:, :, :, :, None] * self.dft[:, None, None, :, None]
        return entries.transpose(1, 2).flatten(4).flatten(2, 3)
