"""Errors burst by burst: what the metrics, the losses and the sweeps all count."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.link.bursts import Truth
from unfold.receiver.detection import Detection
from unfold.receiver.observation import power


class Scores(NamedTuple):
    """Each is [B]."""

    active_devices: Tensor
    activity_errors: Tensor
    symbol_errors: Tensor  # over all devices, silence counting as a symbol
    active_symbol_errors: Tensor
    nmse: Tensor  # 0 for a burst with no active device, which means leave out


def nmse(taps: Tensor, channel: Tensor, truth: Truth) -> Tensor:
    """||H - H_hat||^2 / ||H||^2 of each burst, for an estimate on distinct taps [B, S]; 0 where H = 0."""
    bins = truth.symbols.shape[-1]
    energy = power(truth.response).sum((2, 3)) * power(truth.signature).sum(-1).repeat_interleave(bins, dim=1)
    listed = torch.zeros_like(energy).scatter_add(1, taps.clamp(min=0), (taps >= 0).to(energy.dtype)) > 0
    error = (power(channel - truth.channel(taps)).sum((2, 3, 4)) * (taps >= 0)).sum(1) + (energy * ~listed).sum(1)
    total = energy.sum(1)
    return error * (total > 0) / torch.where(total > 0, total, 1.0)


def score(detection: Detection, truth: Truth) -> Scores:
    wrong = (detection.symbols != truth.symbols).sum(-1)
    return Scores(
        truth.active.sum(1),
        (detection.active != truth.active).sum(1),
        wrong.sum(1),
        (wrong * truth.active).sum(1),
        nmse(detection.taps, detection.channel, truth),
    )
