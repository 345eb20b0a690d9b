"""From packets in slots to beliefs about each device, and their losses."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from unfold.dsp.grid import Grid
from unfold.link.bursts import Truth
from unfold.numerics import take
from unfold.receivers.detection import Beliefs
from unfold.receivers.losses import belief_losses
from unfold.receivers.packets.decoder import Packets
from unfold.receivers.packets.report import PacketPaths, channel_on_taps
from unfold.sensing.paths import tuning


def complex_levels(levels: Tensor) -> Tensor:
    """A receiver's `levels`, which are real or pairs, as complex numbers [A]."""
    return torch.view_as_complex(levels) if levels.dim() == 2 else torch.complex(levels, torch.zeros_like(levels))


def by_device(device: Tensor, values: Tensor, devices: int, default: float) -> Tensor:
    """From packet slots [B, E, ...] to devices [B, U, ...]. Of two slots with one device, the first counts."""
    owns = device[:, None] == torch.arange(devices, device=device.device)[:, None]
    present = owns.any(2).view([device.shape[0], devices] + [1] * (values.dim() - 2))
    return torch.where(present, take(values, owns.long().argmax(2)), default)


def beliefs_of(packets: Packets, paths: PacketPaths, devices: int, grid: Grid) -> Beliefs:
    listed, channel = channel_on_taps(paths, packets.device, grid)
    activity = by_device(packets.device, packets.activity_logits, devices, tuning.SILENT_LOGIT)
    return Beliefs(activity, by_device(packets.device, packets.symbol_logits, devices, 0.0), listed, channel)


def packet_losses(
    beliefs: Beliefs, confidence_logits: Tensor | None, levels: Tensor, truth: Truth
) -> dict[str, Tensor]:
    """The default losses, and the calibration of the confidence [B, U] of the devices that sent and have a slot."""
    losses = belief_losses(beliefs, truth)
    if levels.requires_grad:
        del losses["nmse"]  # an alphabet is judged by its symbols alone
    if confidence_logits is None:
        return losses
    sent = truth.active & (beliefs.activity_logits != tuning.SILENT_LOGIT)
    right, odds = (beliefs.symbol_logits.argmax(-1) == truth.symbols).all(-1)[sent], confidence_logits[sent]
    calibration = binary_cross_entropy_with_logits(odds, right.to(odds.dtype), reduction="sum") / max(len(odds), 1)
    return losses | {"confidence": calibration}
