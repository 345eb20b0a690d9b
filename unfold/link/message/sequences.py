"""The spreading code and the interleaver, from SHA-256, and the places of the pilots."""

import hashlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.link.message.format import BINS, MessageFormat

QUARTER_TURNS = np.array([1, 1j, -1, -1j], np.complex64)


class SpreadingCode(NamedTuple):
    """The code of K blocks of T OFDM symbols. In delay-time, a chip is `in_time` times its half's `in_delay`.

    Within half a block, every OFDM symbol is therefore the same but for a known phase. A receiver can find a message
    without knowing its delay, and then measure the delay by comparing the halves.
    """

    in_time: Tensor  # [K, T]
    in_delay: Tensor  # [K, 2, M]
    half: Tensor  # [T], 0 or 1

    @property
    def in_half(self) -> Tensor:
        """[2, T]: 1 where a symbol lies in each half, and 0 elsewhere."""
        return (self.half == torch.arange(2)[:, None]).float()

    @property
    def chips(self) -> Tensor:
        """[K, T, M], of unit modulus."""
        return self.in_time[..., None] * self.in_delay[:, self.half]


def hashed_bytes(format: MessageFormat, label: str, count: int) -> bytes:
    """SHA-256 in counter mode."""
    seed = f"leo-unfold/{format.version}/{label}".encode("ascii") + format.network.to_bytes(4, "big")
    digests = (hashlib.sha256(seed + counter.to_bytes(4, "big")).digest() for counter in range(-(-count // 32)))
    return b"".join(digests)[:count]


@lru_cache(maxsize=8)
def spreading_code(format: MessageFormat) -> SpreadingCode:
    def phases(label: str, *shape: int) -> Tensor:
        values = np.frombuffer(hashed_bytes(format, label, int(np.prod(shape))), np.uint8)
        return torch.from_numpy(QUARTER_TURNS[values % 4].reshape(shape))

    blocks, symbols = format.blocks, format.block_symbols
    half = 2 * torch.arange(symbols) // symbols
    return SpreadingCode(phases("time", blocks, symbols), phases("delay", blocks, 2, BINS), half)


@lru_cache(maxsize=8)
def interleaver(format: MessageFormat) -> Tensor:
    """Which coded bit is sent in each place: a Fisher-Yates shuffle."""
    words = np.frombuffer(hashed_bytes(format, "order", 4 * format.coded_bits), ">u4").tolist()
    order = list(range(format.coded_bits))
    for place, word in enumerate(words):
        other = word % (place + 1)
        order[place], order[other] = order[other], order[place]
    return torch.tensor(order)


@lru_cache(maxsize=8)
def pilots(format: MessageFormat) -> Tensor:
    """Which symbols [K, M] are pilots.

    A Doppler that is wrong by whole spacings turns each delay bin by a different angle. The second pilot visits every
    bin in turn, so that the pilots reveal any such error.
    """
    moving = 1 + 4 * torch.arange(1, format.blocks + 1) % (BINS - 1)
    return (torch.arange(BINS) == 0) | (torch.arange(BINS) == moving[:, None])
