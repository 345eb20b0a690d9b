"""What every receiver returns."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class PathReport(NamedTuple):
    """The geometry of D device slots with P path slots each."""

    devices: Tensor  # [B, D], the device's index, or -1 for an unused slot
    cosines: Tensor  # [B, D, 2], along z and y
    path_taps: Tensor  # [B, D, P], l', or -1 for an unused slot
    path_gains: Tensor  # [B, D, P] complex, h-bar: at antenna 0 and the first sample after the prefix
    path_doppler_hz: Tensor  # [B, D, P]
    path_doppler_resolved: Tensor  # [B, D, P] bool; if not, the Doppler may be off by a multiple of 1/Tsym


class Detection(NamedTuple):
    """Who sent, what they sent, and through which channel."""

    active: Tensor  # [B, U] bool
    symbols: Tensor  # [B, U, M], the alphabet index or -1 for silence
    probabilities: Tensor  # [B, U, M, |A|], given that the device is active; uniform for silent devices
    taps: Tensor  # [B, S], each u*M + l', or -1 for an unused slot
    channel: Tensor  # [B, S, M(l), N, Na] complex, H on those taps at frame 0
    saturated: Tensor | None = None  # [B] bool: every slot was taken, so devices may be missing
    paths: PathReport | None = None


class Beliefs(NamedTuple):
    """A learned receiver's output before its hard decisions: what the loss sees."""

    activity_logits: Tensor  # [B, U]
    symbol_logits: Tensor  # [B, U, M, |A|], log-probabilities up to a constant
    taps: Tensor  # [B, S]
    channel: Tensor  # [B, S, M(l), N, Na]


def decide(beliefs: Beliefs, saturated: Tensor | None = None, paths: PathReport | None = None) -> Detection:
    """Take the hard decisions (`detectA`, `tE`), and blank all that belongs to silent devices."""
    active = beliefs.activity_logits > 0
    logits = beliefs.symbol_logits * active[..., None, None]
    symbols = torch.where(active[..., None], logits.argmax(-1), -1)
    used = (beliefs.taps >= 0) & active.gather(1, beliefs.taps.clamp(min=0) // symbols.shape[-1])
    channel = beliefs.channel * used[..., None, None, None]
    return Detection(
        active, symbols, logits.softmax(-1), torch.where(used, beliefs.taps, -1), channel, saturated, paths
    )


def padded(x: Tensor, slots: int, value: int) -> Tensor:
    """Fill axis 1 up to a fixed number of slots."""
    return pad(x, [0, 0] * (x.dim() - 2) + [0, slots - x.shape[1]], value=float(value))
