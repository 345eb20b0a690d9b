"""A receiver of raw samples for one device on one still path, which trains in a moment."""

import torch
from torch import Tensor, nn

from unfold.parts import Beliefs, Receiver


class Tiny(Receiver):
    reads = "samples"
    takes_complex_alphabet = True

    def __init__(self, scenario, dropout=0.0):
        super().__init__(scenario)
        self.prefix, self.length = scenario.prefix, scenario.symbol_samples
        self.head, self.dropout = nn.Linear(1, 1), nn.Dropout(dropout)
        self.sharpness = nn.Parameter(torch.tensor(8.0))
        self.unused = nn.Parameter(torch.zeros(1))

    def beliefs(self, samples: Tensor, codes: Tensor) -> Beliefs:
        useful_parts = samples.unflatten(1, [codes.shape[1], codes.shape[2], self.length])[:, :, :, self.prefix :]
        y = torch.fft.fft(useful_parts, dim=2, norm="ortho")
        matched = torch.einsum("bqnma,uqnm->buma", y, codes.conj())
        size = (torch.view_as_real(matched).square().mean((3, 4)) + 1e-9).sqrt()
        size = size / size.square().mean(-1, keepdim=True).sqrt()
        levels = self.levels.square().sum(1).sqrt() if self.levels.dim() == 2 else self.levels
        logits = -self.sharpness * (self.dropout(size)[..., None] - levels).square()
        return self.without_channel(self.head(size.mean(-1, keepdim=True))[..., 0] + 3, logits)
