"""The soft demapper. It measures each block's gain on the pilots, and on what the decoder believes of the data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.link.message.coding import map_bits, unmap_bits
from unfold.link.message.format import MessageFormat
from unfold.listening.messages import tuning
from unfold.listening.messages.tracking import track
from unfold.numerics import power


class Despread(NamedTuple):
    """The QPSK symbols of B messages as they were received."""

    symbols: Tensor  # [B, K, M]
    noise: Tensor  # [B, K], the variance of noise and interference on a symbol

    @property
    def strength(self) -> Tensor:
        """The mean power of the gain, [B]."""
        excess = (power(self.symbols).mean(2) - self.noise).mean(1)
        return torch.maximum(excess, tuning.LEAST_STRENGTH * self.noise.mean(1))


def demap(format: MessageFormat, received: Despread, beliefs: Tensor) -> Tensor:
    """The log-likelihood ratios [B, n] of 0 to 1, given the decoder's extrinsic ones, which are zero at first.

    A symbol's own value is left out of the gain that it is demapped with, so that no belief confirms itself.
    """
    symbols, noise, strength = received.symbols, received.noise[..., None], received.strength
    expected = map_bits(format, (beliefs / 2).tanh())
    weight = 1 / (noise + strength[:, None, None] * (1 - power(expected)).clamp(min=0))
    shares, precisions = weight * symbols * expected.conj(), weight * power(expected)
    precision = precisions.sum(2)
    gain, variance, _, _ = track(shares.sum(2) / precision, precision, strength, format.block_symbols * format.symbol_s)

    without_own = 1 / (1 - variance[..., None] * precisions).clamp(min=1e-3)
    gain = (gain[..., None] - variance[..., None] * shares) * without_own
    ratios = 2 * math.sqrt(2) * symbols * gain.conj() / (noise + variance[..., None] * without_own)
    return unmap_bits(format, ratios)


def information(ratios: Tensor) -> Tensor:
    """What ratios [B, n] say of their bits, if they are true to their word, in bits [B]."""
    size = ratios.abs()
    entropy = torch.nn.functional.softplus(-size) + size * torch.sigmoid(-size)
    return (1 - entropy / math.log(2)).sum(1)
