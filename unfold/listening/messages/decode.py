"""Belief propagation in turns with the demapper, and the CRC."""

import numpy as np
import torch
from torch import Tensor

from unfold.link.message import libraries
from unfold.link.message.coding import encoder, from_word
from unfold.link.message.format import MessageFormat
from unfold.listening.messages import tuning
from unfold.listening.messages.demap import Despread, demap, information


class Decoder:
    """Sionna's decoder, on the bits that the format uses. Its 5G decoder gives the word or the beliefs, not both."""

    def __init__(self, format: MessageFormat) -> None:
        code = encoder(format)
        self.format, self.punctured = format, 2 * code.z
        checks = self.punctured + format.coded_bits - format.word_bits  # one for each parity bit that is sent
        used = np.r_[: format.word_bits, code.k_ldpc : code.k_ldpc + checks]
        self.propagate = libraries.ldpc().LDPCBPDecoder(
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
        for turn in tuning.TURNS:
            ratios = demap(format, Despread(*(part[trying] for part in received)), beliefs)
            ratios = ratios.clamp(-self.propagate.llr_max, self.propagate.llr_max)
            hopeful = information(ratios) > turn.information * format.word_bits
            trying, ratios, state = trying[hopeful], ratios[hopeful], None if state is None else state[hopeful]
            if not len(trying):
                break
            # Sionna's ratios are those of 1 to 0.
            logits, state = self.propagate(
                torch.nn.functional.pad(-ratios, [self.punctured, 0]), num_iter=turn.iterations, msg_v2c=state
            )
            for index, message in zip(trying.tolist(), self._checked(logits), strict=True):
                messages[index] = message
            failed = torch.tensor([messages[index] is None for index in trying.tolist()])
            if not failed.any():
                break
            trying, beliefs, state = trying[failed], (-logits[:, self.punctured :] - ratios)[failed], state[failed]
        return messages

    def _checked(self, logits: Tensor) -> list[bytes | None]:
        words = np.packbits((logits[:, : self.format.word_bits] > 0).numpy(), axis=1)
        return [from_word(self.format, word.tobytes()) for word in words]
