"""From despread symbols to bytes: the soft demapper and belief propagation in turns, and the CRC.

The demapper measures each block's gain on the pilots, and on what the decoder believes of the data.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.link.message.coding import encoder, from_word, ldpc, map_bits, unmap_bits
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


class Decoder:
    """Sionna's decoder, on the bits that the format uses. Its 5G decoder gives the word or the beliefs, not both."""

    def __init__(self, format: MessageFormat) -> None:
        code = encoder(format)
        self.format, self.punctured = format, 2 * code.z
        checks = self.punctured + format.coded_bits - format.word_bits  # one for each parity bit that is sent
        used = np.r_[: format.word_bits, code.k_ldpc : code.k_ldpc + checks]
        self.propagate = ldpc().LDPCBPDecoder(
            code.pcm[:checks][:, used],
            cn_update="boxplus",
            hard_out=False,
            return_state=True,
            precision="single",
            device="cpu",
        )

    def __call__(self, received: Despread) -> list[bytes | None]:
        """Each message, or None if no turn passed its CRC."""
        format, count = self.format, len(received.symbols)
        messages: list[bytes | None] = [None] * count
        trying, beliefs, state = torch.arange(count), torch.zeros(count, format.coded_bits), None
        for iterations, least_bits in tuning.TURNS:
            ratios = demap(format, Despread(*(part[trying] for part in received)), beliefs)
            ratios = ratios.clamp(-self.propagate.llr_max, self.propagate.llr_max)
            hopeful = information(ratios) > least_bits * format.word_bits
            trying, ratios, state = trying[hopeful], ratios[hopeful], None if state is None else state[hopeful]
            if not len(trying):
                break
            # Sionna's ratios are those of 1 to 0.
            logits, state = self.propagate(
                torch.nn.functional.pad(-ratios, [self.punctured, 0]), num_iter=iterations, msg_v2c=state
            )
            words = np.packbits((logits[:, : format.word_bits] > 0).numpy(), axis=1)
            for index, word in zip(trying.tolist(), words, strict=True):
                messages[index] = from_word(format, word.tobytes())
            failed = torch.tensor([messages[index] is None for index in trying.tolist()])
            if not failed.any():
                break
            trying, beliefs, state = trying[failed], (-logits[:, self.punctured :] - ratios)[failed], state[failed]
        return messages
