"""The one interface through which training, sweeps, export and `detect` use a receiver."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from unfold.compile.scripted import Scripted, scripted_copy
from unfold.dsp.slots import fixed_shapes
from unfold.errors import InputError, warn
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.receivers.detection import Beliefs, Detection, decide
from unfold.receivers.losses import belief_losses


class Trace(NamedTuple):
    """The results of one validation batch, for the metrics and the training dashboard.

    Attributes:
        losses: The scalar losses, by name.
        detection: The receiver's decisions.
        map_detection: The maximum a posteriori (MAP) decisions without the head. It is None if there is no head.
        layer_nmse: The NMSE `[B]` after each layer, as a linear ratio. The list may be empty.
    """

    losses: dict[str, Tensor]
    detection: Detection
    map_detection: Detection | None
    layer_nmse: list[Tensor]


class Receiver(nn.Module):
    """The base class of all receivers. It maps `(signal, codes)` to a `Detection`.

    A subclass must define `beliefs`. Every other method has a default. In all methods, `signal` has the form that
    `reads` names, and `codes` is `[U, Q, N, M]`.

    Weights under the attribute `head` are trained at `head_rate`. All other weights are trained at `layer_rate`.

    Args:
        scenario: The link.

    Attributes:
        reads: The input of the receiver. It is `"y"` for `[B, Q, N, M, Na]`, or `"samples"` for `[B, time, Na]`.
        takes_complex_alphabet: Whether the receiver can decode a complex alphabet.
        estimates_channel: Whether logs and plots include the NMSE. `without_channel` sets it to false.
        levels: The alphabet at unit mean power, `[A]`. A complex alphabet is `[A, 2]`, with real and imaginary parts.
    """

    reads = "y"
    takes_complex_alphabet = False
    estimates_channel = True
    levels: Tensor

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        levels = torch.tensor(scenario.levels)
        if levels.is_complex() and not self.takes_complex_alphabet:
            raise InputError(
                f"{type(self).__name__} cannot decode a complex alphabet. Use the model `soft-ic`, with raw samples"
            )
        self.scenario = scenario
        self.scripted: Scripted | None = None
        self.channel_shape = [scenario.delay_bins, scenario.doppler_bins, scenario.antennas]
        self.register_buffer("levels", torch.view_as_real(levels) if levels.is_complex() else levels, persistent=False)

    def beliefs(self, signal: Tensor, codes: Tensor, /) -> Beliefs:
        """Compute the soft output for a batch of bursts."""
        raise NotImplementedError("a receiver must define `beliefs`")

    def forward(self, signal: Tensor, codes: Tensor) -> Detection:
        """Decode a batch of bursts."""
        return decide(self.beliefs(signal, codes))

    def without_channel(self, activity_logits: Tensor, symbol_logits: Tensor) -> Beliefs:
        """Build `Beliefs` with no channel estimate, from the logits `[B, U]` and `[B, U, M, A]`."""
        if not torch.jit.is_scripting() and not fixed_shapes():
            self.estimates_channel = False
        taps = torch.full([activity_logits.shape[0], 1], -1, device=activity_logits.device)
        zeros = activity_logits.new_zeros(list(taps.shape) + self.channel_shape)
        return Beliefs(activity_logits, symbol_logits, taps, torch.complex(zeros, zeros))

    def losses(self, signal: Tensor, codes: Tensor, truth: Truth, /) -> dict[str, Tensor]:
        """Return scalar losses by name. Training minimises their weighted sum.

        Use `truth` only to compute the losses, and never as an input of the receiver.
        """
        return belief_losses(self.beliefs(signal, codes), truth)

    def trace(self, signal: Tensor, codes: Tensor, truth: Truth, /) -> Trace:
        """Return the losses and the decisions for a validation or test batch."""
        return Trace(self.losses(signal, codes, truth), self(signal, codes), None, [])

    def use_levels(self, pairs: Tensor) -> None:
        """Replace the alphabet with the complex levels `pairs`, `[A, 2]`. Gradients reach these levels."""
        self.levels = pairs

    def with_codes(self, codes: Tensor) -> Callable[[Tensor], Detection]:
        """Return a function from `signal` to `Detection` for fixed codes. A subclass can preprocess the codes here."""
        return partial(_decode, self, codes)

    def keep_frozen_work(self) -> None:
        """Allow `losses` and `trace` to cache the input of the head.

        This is called when only the head is trained, and the same bursts are used in every epoch.
        """

    def compile_kernels(self) -> None:
        """Compile the receiver for faster decoding with the same decisions. The default does nothing."""

    def compile_training(self) -> None:
        """Compile the receiver for faster training. The default only warns that there is nothing to compile."""
        warn(f"{type(self).__name__} has no kernels to compile for training, so it trains eager (not compiled)")

    def script(self) -> None:
        """Build a TorchScript copy that shares this receiver's weights. `fastest` then yields that copy."""
        self.scripted = self.scripted or scripted_copy(self)

    @contextmanager
    def fastest(self, in_training: bool = False) -> Iterator[Self]:
        """Yield the TorchScript copy if it can be used, and otherwise this receiver. Use it in a `with` statement.

        The copy cannot be used after the receiver has moved to another torch device or precision.

        Args:
            in_training: Use the copy during training too. The copy is always in eval mode, so set this only for parts
                that compute the same in both modes.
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
