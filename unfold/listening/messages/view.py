"""The stretch of the recording that is being decoded, less the messages that have been cancelled.

Reading all antennas for each message would take most of the receiver's time. So the view turns its rows to face the
spot, after which the first three hold nearly all of any message from there.
"""

import math
import mmap
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.dsp.grid import Grid
from unfold.dsp.interference.stream import Block
from unfold.dsp.sliding import SlidingWindow
from unfold.link.array import antenna_positions
from unfold.link.message.format import SPACING_HZ, SYMBOL_SAMPLES, MessageFormat
from unfold.listening.messages import tuning
from unfold.numerics import power

SLOT = tuning.SLOT_SYMBOLS * SYMBOL_SAMPLES
SPOT_ROWS = 3  # a beam, and its derivatives along the array's two axes


class Layout:
    """The view's sizes, in slots."""

    def __init__(self, format: MessageFormat) -> None:
        self.message = -(-format.samples // SLOT)
        self.hop = max(self.message, math.ceil(tuning.HOP_SLOTS * format.spacing_hz / SPACING_HZ))
        self.slots = self.hop + 2 * self.message + 2  # those that start in a hop, all that overlap them, and margins
        self.silent = self.message // 2 + 2  # before and after a recording, since half a message may still decode


class Slot(NamedTuple):
    """What is known of each SLOT samples."""

    rms: Tensor  # [Na]
    response: Tensor  # [Na, Na], by which the front end has bent every beam
    to_antennas: Tensor  # [Na, Na], from its rows
    combs: Tensor | None = None  # [O, G], the survey's sigmas at each offset and direction, once it has measured them


class MessageView(SlidingWindow):
    """Samples at the link's rate. Each antenna is divided by its `scale`, and each row is one of the beams `axes`."""

    def __init__(self, grid: Grid, layout: Layout) -> None:
        self.positions = antenna_positions(grid.array_z, grid.array_y, torch.zeros(0))
        antennas = len(self.positions)
        # On the heap, each stretch's view would leave a hole that smaller tensors split, and the process would grow.
        memory = mmap.mmap(-1, layout.slots * SLOT * antennas * torch.complex64.itemsize, access=mmap.ACCESS_COPY)
        super().__init__(torch.frombuffer(memory, dtype=torch.complex64).view(antennas, -1).T, -layout.silent * SLOT)
        self.slots: list[Slot] = []
        self.scale, self.axes = torch.ones(antennas), torch.eye(antennas, dtype=torch.complex64)
        self.silence = Block(self.rows, self.axes, None)
        for _ in range(layout.silent):
            self.add_slot(self.silence)

    @property
    def rows(self) -> Tensor:
        """[Na, time]"""
        return self.samples.T

    def add_slot(self, block: Block) -> None:
        self.append(block.signal, SLOT)
        glimpse = block.signal[:, :: tuning.LEVEL_STRIDE].to(torch.complex128)
        rms = (power(glimpse).sum(1) / max(glimpse.shape[1], 1)).sqrt()
        self.slots.append(Slot(rms, block.response, self.silence.response))

    def face(self, beam: Tensor | None) -> None:
        """Turn to a beam [Na], and measure the antennas anew. Equal powers keep a noisy one from drowning the rest."""
        rms = torch.stack([slot.rms for slot in self.slots]).square().mean(0).sqrt().float()
        self.scale = torch.where(rms > 0, rms, rms.max() if rms.any() else 1.0)
        if beam is not None:
            self.axes = torch.linalg.qr(torch.cat([beam[:, None], beam[:, None] * self.positions], 1), "complete").Q
        for slot, rows in zip(self.slots, self.rows.split(SLOT, dim=1), strict=True):
            rows.copy_(self.axes.mH / self.scale @ slot.to_antennas @ rows)
        self.slots = [slot._replace(to_antennas=self.scale[:, None] * self.axes) for slot in self.slots]

    def advance(self, count: int) -> None:
        super().advance(count)
        del self.slots[: count // SLOT]

    def in_rows(self, beams: Tensor, spill: float = tuning.SPILL) -> Tensor:
        """Beams [..., Na] as weights of the rows: of the first few, if the others hold less than this share of each."""
        weights = beams @ self.axes.conj()
        is_near = (power(weights[..., SPOT_ROWS:]).sum(-1) < spill * power(weights).sum(-1)).all()
        return weights[..., :SPOT_ROWS] if is_near else weights

    def received(self, beams: Tensor, samples: slice) -> Tensor:
        """By beams [..., Na], as [..., time]."""
        weights = self.in_rows(beams)
        return weights.conj() @ self.rows[: weights.shape[-1], samples]

    def forget_combs(self, first: int, stop: int) -> None:
        for index in range(first // SLOT, min(-(-stop // SLOT), len(self.slots))):
            self.slots[index] = self.slots[index]._replace(combs=None)

    def response(self, first: int, stop: int) -> Tensor:
        """[Na, Na], by which the front end has bent the beams of a stretch, on average."""
        bent = torch.stack([slot.response for slot in self.slots[first // SLOT : -(-stop // SLOT)]]).mean(0)
        return bent * (self.scale / self.scale[:, None])
