"""The one interface through which training, sweeps, export and `detect` use a receiver."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from unfold.compile.scripted import Scripted, scripted_copy
from unfold.errors import InputError, warn
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.receivers.common.detection import Beliefs, Detection, decide
from unfold.receivers.common.losses import belief_losses
from unfold.receivers.common.slots import fixed_shapes


class Trace(NamedTuple):
    """What the dashboard shows of a validation batch."""

    losses: dict[str, Tensor]
    detection: Detection
    map_detection: Detection | None  # the decisions without the head, if there is one
    layer_nmse: list[Tensor]  # [B] after each layer; may be empty


class Receiver(nn.Module):
    """`(signal, codes) -> Detection`. A subclass needs only `beliefs`; every other method has a default.

    Weights under the attribute `head` are trained at `head_rate`, and all others at `layer_rate`.
    """

    reads = "y"  # [B, Q, N, M, Na]; or "samples", [B, time, Na]
    takes_complex_alphabet = False
    estimates_channel = True  # `without_channel` clears it, and NMSE is then left out of logs and plots
    levels: Tensor  # the alphabet at unit mean power: [|A|], or [|A|, 2] if it is complex

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        levels = torch.tensor(scenario.levels)
        if levels.is_complex() and not self.takes_complex_alphabet:
            raise InputError(f"{type(self).__name__} cannot decode a complex alphabet; `whole` can, from raw samples")
        self.scenario = scenario
        self.scripted: Scripted | None = None
        self.channel_shape = [scenario.delay_bins, scenario.doppler_bins, scenario.antennas]
        self.register_buffer("levels", torch.view_as_real(levels) if levels.is_complex() else levels, persistent=False)

    def beliefs(self, signal: Tensor, codes: Tensor, /) -> Beliefs:
        """The soft output for a batch and its codes [U, Q, N, M]: what the loss sees."""
        raise NotImplementedError("a receiver must define `beliefs`")

    def forward(self, signal: Tensor, codes: Tensor) -> Detection:
        return decide(self.beliefs(signal, codes))

    def without_channel(self, activity_logits: Tensor, symbol_logits: Tensor) -> Beliefs:
        """The beliefs of a receiver that estimates no channel."""
        if not torch.jit.is_scripting() and not fixed_shapes():
            self.estimates_channel = False
        taps = torch.full([activity_logits.shape[0], 1], -1, device=activity_logits.device)
        zeros = activity_logits.new_zeros(list(taps.shape) + self.channel_shape)
        return Beliefs(activity_logits, symbol_logits, taps, torch.complex(zeros, zeros))

    def losses(self, signal: Tensor, codes: Tensor, truth: Truth, /) -> dict[str, Tensor]:
        """Named scalars, whose weighted sum training lowers. The truth must reach nothing but them."""
        return belief_losses(self.beliefs(signal, codes), truth)

    def trace(self, signal: Tensor, codes: Tensor, truth: Truth, /) -> Trace:
        return Trace(self.losses(signal, codes, truth), self(signal, codes), None, [])

    def use_levels(self, pairs: Tensor) -> None:
        """Decode with the complex levels [|A|, 2] from now on. Gradients reach them, so training can move them."""
        self.levels = pairs

    def with_codes(self, codes: Tensor) -> Callable[[Tensor], Detection]:
        """A decoder for many batches, in which work on the codes alone is done once."""
        return partial(_decode, self, codes)

    def keep_frozen_work(self) -> None:
        """Only the head will be trained, on bursts that come again: `losses` and `trace` may keep what precedes it."""

    def compile_kernels(self) -> None:
        """Decode faster from now on, with the same decisions."""

    def compile_training(self) -> None:
        """Take training steps faster from now on."""
        warn(f"{type(self).__name__} has no kernels to compile for training, and trains eager")

    def script(self) -> None:
        """Keep a scripted module, with the same weights, for `fastest` to give."""
        self.scripted = self.scripted or scripted_copy(self)

    @contextmanager
    def fastest(self, in_training: bool = False) -> Iterator[Self]:
        """The scripted module, unless this receiver has moved to another device or precision since.

        That module is always in eval mode. So it serves `in_training` only for parts that do not mind.
        """
        usable = (
            self.scripted is not None
            and self.scripted.module.levels is self.levels
            and (in_training or not self.training)
        )
        with torch.jit.optimized_execution(False):  # its optimiser takes seconds, and gains nothing here
            yield self.scripted.module if self.scripted and usable else self


def _decode(receiver: Receiver, codes: Tensor, signal: Tensor) -> Detection:
    return receiver(signal, codes)
