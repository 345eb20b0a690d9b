"""What every receiver returns."""

from typing import NamedTuple

import torch
from torch import Tensor


class PathReport(NamedTuple):
    """The estimated directions and paths, in D device slots with P path slots each.

    Attributes:
        devices: The index of the device in each slot, `[B, D]`. It is -1 for an unused slot.
        cosines: The direction cosines along the array's z and y axes, `[B, D, 2]`.
        path_taps: The delay in samples modulo M, `[B, D, P]`. It is -1 for an unused slot.
        path_gains: The complex gain at antenna 0 and at the first sample after the prefix, `[B, D, P]`.
        path_doppler_hz: The Doppler shift in Hz, `[B, D, P]`.
        path_doppler_resolved: If false, the Doppler shift may be wrong by a multiple of 1/Tsym, `[B, D, P]`.
        path_delays: The full delay in samples from the start of the burst, `[B, D, P]`. It is None unless the receiver
            uses the prefix.
    """

    devices: Tensor
    cosines: Tensor
    path_taps: Tensor
    path_gains: Tensor
    path_doppler_hz: Tensor
    path_doppler_resolved: Tensor
    path_delays: Tensor | None = None


class Detection(NamedTuple):
    """A receiver's result for a batch of bursts: the active devices, their symbols and their channels.

    Attributes:
        active: Whether each device was detected, `[B, U]`.
        symbols: The alphabet index of each symbol, `[B, U, M]`. It is -1 for a silent device.
        probabilities: The probability of each level, given that the device is active, `[B, U, M, A]`. It is uniform for
            a silent device.
        taps: The taps `u*M + l'` on which the channel was estimated, `[B, S]`. An unused slot is -1.
        channel: The complex channel H on those taps at frame 0, `[B, S, M, N, Na]`.
        saturated: Whether the burst filled all slots, so that devices may be missing, `[B]`. It may be None.
        paths: The direction of each device, and the delay, gain and Doppler shift of each path, as a `PathReport`. It
            is None if the receiver does not estimate paths.
        confidence: The probability that the device transmitted and that all its symbols are correct, `[B, U]`.
        activity_logits: The log-odds that each device is active, `[B, U]`. They rank the devices, as a ROC needs.
        unexplained_db: The residual power after the detected signals are subtracted, relative to the noise, in dB,
            `[B]`. It may be None.
    """

    active: Tensor
    symbols: Tensor
    probabilities: Tensor
    taps: Tensor
    channel: Tensor
    saturated: Tensor | None = None
    paths: PathReport | None = None
    confidence: Tensor | None = None
    activity_logits: Tensor | None = None
    unexplained_db: Tensor | None = None

    def tensors(self) -> dict[str, Tensor]:
        """Return every tensor by name, including those in `paths`. Fields that are None are omitted."""
        fields = self._asdict() | (self.paths._asdict() if self.paths else {})
        return {name: value for name, value in fields.items() if name != "paths" and value is not None}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> "Detection":
        """Build a `Detection` from the dict that `tensors` returns."""
        paths = PathReport._make(map(tensors.get, PathReport._fields)) if "devices" in tensors else None
        return cls._make(map(tensors.get, cls._fields))._replace(paths=paths)


class Beliefs(NamedTuple):
    """A receiver's soft output, before the hard decisions. The training loss is computed from it.

    Attributes:
        activity_logits: The log-odds that each device is active, `[B, U]`.
        symbol_logits: The log-probability of each level, up to a constant, `[B, U, M, A]`.
        taps: The taps `u*M + l'` on which the channel was estimated, `[B, S]`. An unused slot is -1.
        channel: The complex channel H on those taps at frame 0, `[B, S, M, N, Na]`.
    """

    activity_logits: Tensor
    symbol_logits: Tensor
    taps: Tensor
    channel: Tensor


def decide(beliefs: Beliefs, saturated: Tensor | None = None, paths: PathReport | None = None) -> Detection:
    """Make the hard decisions (lines 24 and 25 of the paper's Algorithm 1).

    A device is active if its activity logit is positive. The symbols, taps and channels of silent devices are cleared.

    Args:
        beliefs: The soft output.
        saturated: Copied to `Detection.saturated`.
        paths: Copied to `Detection.paths`.
    """
    active = beliefs.activity_logits > 0
    logits = beliefs.symbol_logits * active[..., None, None]
    symbols = torch.where(active[..., None], logits.argmax(-1), -1)
    used = (beliefs.taps >= 0) & active.gather(1, beliefs.taps.clamp(min=0) // beliefs.channel.shape[2])
    taps, channel = torch.where(used, beliefs.taps, -1), beliefs.channel * used[..., None, None, None]
    probabilities = logits.softmax(-1)
    confidence = beliefs.activity_logits.sigmoid() * active * probabilities.amax(-1).prod(-1)
    return Detection(
        active, symbols, probabilities, taps, channel, saturated, paths, confidence, beliefs.activity_logits
    )


def with_whole_channel(beliefs: Beliefs) -> Detection:
    """`decide`, but silent devices keep their channel. The paper's NMSE scores the estimate of H on every tap."""
    return decide(beliefs)._replace(taps=beliefs.taps, channel=beliefs.channel)


def among_doubts(confidence: Tensor, active: Tensor) -> Tensor:
    """The confidence [B, U], less where several packets are in doubt: what is wrongly cancelled misleads the others."""
    misled = 0.05  # of the packets that look sure are wrong, times the share in doubt. Measured on validation crowds
    doubtful = (active & (confidence < 0.5)).sum(1, keepdim=True)
    return confidence * (1 - misled * (doubtful - 1).clamp(min=0) / active.sum(1, keepdim=True).clamp(min=1))
