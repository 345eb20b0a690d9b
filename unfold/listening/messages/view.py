"""The stretch of the recording that is being decoded, less the messages that have been cancelled."""

import math
import mmap
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.interference.stream import Block
from unfold.dsp.sliding import SlidingWindow
from unfold.link.message.format import SPACING_HZ, SYMBOL_SAMPLES, MessageFormat
from unfold.listening.messages import tuning

SLOT = tuning.SLOT_SYMBOLS * SYMBOL_SAMPLES


class Layout(NamedTuple):
    """The view's sizes, in slots."""

    message: int
    hop: int

    @classmethod
    def of(cls, format: MessageFormat) -> "Layout":
        message = -(-format.samples // SLOT)
        return cls(message, max(message, math.ceil(tuning.HOP_SLOTS * format.spacing_hz / SPACING_HZ)))

    @property
    def slots(self) -> int:
        """The messages that start in a hop, all that overlap them, and a slot at each end for their margins."""
        return self.hop + 2 * self.message + 2

    @property
    def silent(self) -> int:
        """Put before and after a recording, since half a message may still decode."""
        return self.message // 2 + 2


class Slot(NamedTuple):
    """What is known of each SLOT samples."""

    rms: Tensor  # [Na]
    response: Tensor  # [Na, Na], by which the front end has bent every beam
    combs: Tensor | None = None  # [O, G], the survey's sigmas at each offset and direction, once it has measured them


class MessageView(SlidingWindow):
    """Samples [time, Na] at the link's rate. The receiver's beams apply to them after each antenna is levelled."""

    def __init__(self, antennas: int, layout: Layout) -> None:
        # On the heap, each stretch's view would leave a hole that smaller tensors split, and the process would grow.
        memory = mmap.mmap(-1, layout.slots * SLOT * antennas * torch.complex64.itemsize, access=mmap.ACCESS_COPY)
        super().__init__(torch.frombuffer(memory, dtype=torch.complex64).view(-1, antennas), -layout.silent * SLOT)
        self.slots: list[Slot] = []
        self.scale = torch.ones(antennas)  # each antenna's RMS
        self.silence = Block(self.samples.T, torch.eye(antennas, dtype=torch.complex64), None)
        for _ in range(layout.silent):
            self.add_slot(self.silence)

    @property
    def full(self) -> bool:
        return len(self) == len(self.memory)

    def add_slot(self, block: Block) -> None:
        self.append(block.signal, SLOT)
        glimpse = block.signal[:, :: tuning.LEVEL_STRIDE].to(torch.complex128)
        self.slots.append(Slot((glimpse.norm(dim=1) / max(glimpse.shape[1], 1) ** 0.5).float(), block.response))

    def level(self) -> None:
        """Measure the antennas anew. Equal powers keep a noisy one from drowning the others."""
        rms = torch.stack([slot.rms for slot in self.slots]).double().square().mean(0).sqrt().float()
        self.scale = torch.where(rms > 0, rms, rms.max() if rms.any() else 1.0)

    def advance(self, count: int) -> None:
        super().advance(count)
        del self.slots[: count // SLOT]

    def beams(self, beams: Tensor, first: int, count: int) -> Tensor:
        """What unit beams [B, Na] receive, [B, count]."""
        return (beams.conj() / self.scale) @ self.samples[first : first + count].T

    def forget_combs(self, first: int, stop: int) -> None:
        for index in range(first // SLOT, min(-(-stop // SLOT), len(self.slots))):
            self.slots[index] = self.slots[index]._replace(combs=None)

    def response(self, first: int, stop: int) -> Tensor:
        """[Na, Na], by which the front end has bent the beams of a stretch, on average."""
        bent = torch.stack([slot.response for slot in self.slots[first // SLOT : -(-stop // SLOT)]]).mean(0)
        return bent * (self.scale / self.scale[:, None])
