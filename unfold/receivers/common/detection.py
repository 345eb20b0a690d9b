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
        """Every tensor by its name, nested ones too."""
        found: dict[str, Tensor] = {}
        for name, value in (self._asdict() | vars(self)).items():
            if value is not None:
                found |= value.tensors() if isinstance(value, _Extras) else {name: value}
        return found


class _PathFields(NamedTuple):
    devices: Tensor  # [B, D], the device's index, or -1 for an unused slot
    cosines: Tensor  # [B, D, 2], along z and y
    path_taps: Tensor  # [B, D, P], l', or -1 for an unused slot
    path_gains: Tensor  # [B, D, P] complex, h-bar: at antenna 0 and the first sample after the prefix
    path_doppler_hz: Tensor  # [B, D, P]
    path_doppler_resolved: Tensor  # [B, D, P] bool; if not, the Doppler may be off by a multiple of 1/Tsym


class PathReport(_Extras, _PathFields):
    """The geometry of D device slots with P path slots each.

    `path_delays` [B, D, P], in samples from the burst's first, is there if the receiver reads the prefix.
    """

    _extras = ("path_delays",)


class _DetectionFields(NamedTuple):
    active: Tensor  # [B, U] bool
    symbols: Tensor  # [B, U, M], the alphabet index or -1 for silence
    probabilities: Tensor  # [B, U, M, |A|], given that the device is active; uniform for silent devices
    taps: Tensor  # [B, S], each u*M + l', or -1 for an unused slot
    channel: Tensor  # [B, S, M(l), N, Na] complex, H on those taps at frame 0
    saturated: Tensor | None = None  # [B] bool: every slot was taken, so devices may be missing
    paths: PathReport | None = None


class Detection(_Extras, _DetectionFields):
    """Who sent, what they sent, and through which channel. It unpacks into seven fields, and has two more by name.

    `confidence` [B, U] is the probability that a device sent and all its symbols are right. `unexplained_db` [B] is
    the power left once what was found is subtracted, over the noise.
    """

    _extras = ("confidence", "unexplained_db")

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> "Detection":
        """The inverse of `tensors`."""
        paths = None
        if "devices" in tensors:
            paths = PathReport(*(tensors[name] for name in PathReport._fields))
            paths = paths._replace(**{name: tensors.get(name) for name in PathReport._extras})
        detection = cls._make([*(tensors.get(name) for name in cls._fields[:-1]), paths])
        return detection._replace(**{name: tensors.get(name) for name in cls._extras})


class Beliefs(NamedTuple):
    """A learned receiver's output before its hard decisions: what the loss sees."""

    activity_logits: Tensor  # [B, U]
    symbol_logits: Tensor  # [B, U, M, |A|], log-probabilities up to a constant
    taps: Tensor  # [B, S]
    channel: Tensor  # [B, S, M(l), N, Na]


def of_active_devices(taps: Tensor, channel: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """The taps and the channel, with the slots of silent devices emptied."""
    used = (taps >= 0) & active.gather(1, taps.clamp(min=0) // channel.shape[2])
    return torch.where(used, taps, -1), channel * used[..., None, None, None]


def decide(beliefs: Beliefs, saturated: Tensor | None = None, paths: PathReport | None = None) -> Detection:
    """Take the hard decisions (`detectA`, `tE`), and blank all that belongs to silent devices."""
    active = beliefs.activity_logits > 0
    logits = beliefs.symbol_logits * active[..., None, None]
    symbols = torch.where(active[..., None], logits.argmax(-1), -1)
    taps, channel = of_active_devices(beliefs.taps, beliefs.channel, active)
    probabilities = logits.softmax(-1)
    detection = Detection(active, symbols, probabilities, taps, channel, saturated, paths)
    if not torch.jit.is_scripting():
        sent = beliefs.activity_logits.sigmoid() * active
        detection = detection._replace(confidence=sent * probabilities.amax(-1).prod(-1))
    return detection
