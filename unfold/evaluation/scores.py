"""Errors burst by burst: what the metrics, the losses and the sweeps all count."""

from typing import NamedTuple

from torch import Tensor

from unfold.link.bursts import Truth
from unfold.receivers.detection import Detection
from unfold.receivers.losses import nmse


class Scores(NamedTuple):
    """Each is [B]."""

    active_devices: Tensor
    activity_errors: Tensor
    symbol_errors: Tensor  # over all devices, silence counting as a symbol
    active_symbol_errors: Tensor
    nmse: Tensor  # 0 for a burst with no active device, which means leave out
    lost_packets: Tensor  # missed, or with a wrong symbol
    missed_packets: Tensor
    false_packets: Tensor  # silent devices called active


def score(detection: Detection, truth: Truth) -> Scores:
    wrong = (detection.symbols != truth.symbols).sum(-1)
    missed = truth.active & ~detection.active
    return Scores(
        truth.active.sum(1),
        (detection.active != truth.active).sum(1),
        wrong.sum(1),
        (wrong * truth.active).sum(1),
        nmse(detection.taps, detection.channel, truth),
        (missed | truth.active & (wrong > 0)).sum(1),
        missed.sum(1),
        (detection.active & ~truth.active).sum(1),
    )
