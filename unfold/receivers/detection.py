"""What every receiver returns."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor


class _Extras:
    """Optional tensors that a named tuple carries by name alone. Programs unpack it, so its length cannot grow."""

    _extras = ()  # type: tuple[str, ...]

    def __getattr__(self, name: str) -> Any:
        if name in self._extras:
            return None
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def _replace(self, **changes: Any) -> Self:
        extras = {name: changes.pop(name) for name in self._extras if name in changes}
        result = super()._replace(**changes)  # type: ignore[misc]
        vars(result).update(vars(self) | extras)
        return result

    def tensors(self) -> dict[str, Tensor]:
        """Return every tensor by name, including those in `paths`. Fields that are None are omitted."""
        found: dict[str, Tensor] = {}
        for name, value in (self._asdict() | vars(self)).items():
            if value is not None:
                found |= value.tensors() if isinstance(value, _Extras) else {name: value}
        return found


class _PathFields(NamedTuple):
    devices: Tensor
    cosines: Tensor
    path_taps: Tensor
    path_gains: Tensor
    path_doppler_hz: Tensor
    path_doppler_resolved: Tensor


class PathReport(_Extras, _PathFields):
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

    _extras = ("path_delays",)


class _DetectionFields(NamedTuple):
    active: Tensor
    symbols: Tensor
    probabilities: Tensor
    taps: Tensor
    channel: Tensor
    saturated: Tensor | None = None
    paths: PathReport | None = None


class Detection(_Extras, _DetectionFields):
    """A receiver's result for a batch of bursts: the active devices, their symbols and their channels.

    It is a named tuple of the first seven attributes. The others are available only by name.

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

    _extras = ("confidence", "activity_logits", "unexplained_db")

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> "Detection":
        """Build a `Detection` from the dict that `tensors` returns."""
        paths = None
        if "devices" in tensors:
            paths = PathReport(*(tensors[name] for name in PathReport._fields))
            paths = paths._replace(**{name: tensors.get(name) for name in PathReport._extras})
        detection = cls._make([*(tensors.get(name) for name in cls._fields[:-1]), paths])
        return detection._replace(**{name: tensors.get(name) for name in cls._extras})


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


def of_active_devices(taps: Tensor, channel: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """The taps and the channel, with the slots of silent devices emptied."""
    used = (taps >= 0) & active.gather(1, taps.clamp(min=0) // channel.shape[2])
    return torch.where(used, taps, -1), channel * used[..., None, None, None]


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
    taps, channel = of_active_devices(beliefs.taps, beliefs.channel, active)
    probabilities = logits.softmax(-1)
    detection = Detection(active, symbols, probabilities, taps, channel, saturated, paths)
    if not torch.jit.is_scripting():
        sent = beliefs.activity_logits.sigmoid() * active
        confidence = sent * probabilities.amax(-1).prod(-1)
        detection = detection._replace(confidence=confidence, activity_logits=beliefs.activity_logits)
    return detection
