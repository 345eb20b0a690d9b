"""Errors burst by burst: what the metrics, the losses and the sweeps all count."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfold.link.bursts import Truth
from unfold.receivers.bits import bit_llrs
from unfold.receivers.detection import Detection
from unfold.receivers.losses import nmse

LARGEST_LOGIT = 1e30  # JSON has no infinity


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


def score(detection: Detection, truth: Truth, pilots: int = 0) -> Scores:
    """Only the payload counts, which follows the `pilots`."""
    wrong = (detection.symbols != truth.symbols)[..., pilots:].sum(-1)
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


def bit_entropy(detection: Detection, truth: Truth, pilots: int = 0) -> float | None:
    """The cross-entropy of a payload bit, in bits, summed over the packets sent. A missed packet has 1.

    It is None if there are no probabilities, or if the levels are not a power of two and so have no bits of their own.
    """
    probabilities = detection.probabilities.double()
    if probabilities.shape[:-1] != truth.symbols.shape or probabilities.shape[-1].bit_count() != 1:
        return None
    llrs = bit_llrs(detection._replace(probabilities=probabilities[truth.active][:, pilots:].nan_to_num()))
    bits = truth.symbols[truth.active][:, pilots:, None] >> torch.arange(llrs.shape[-1]).flip(0) & 1
    llrs = llrs * detection.active[truth.active][:, None, None]
    return float(softplus(llrs * (1 - 2 * bits)).mean((1, 2)).sum()) / math.log(2)


def soft_notes(detection: Detection, truth: Truth, pilots: int = 0) -> dict[str, list[float]]:
    """The confidence of `right` and `wrong` packets, and the logits of devices that `sent` or were `silent`."""
    notes: dict[str, Tensor] = {}
    found, right = detection.active, (detection.symbols == truth.symbols)[..., pilots:].all(-1)
    if (confidence := detection.confidence) is not None:
        notes |= {"right": confidence[found & right], "wrong": confidence[found & ~right]}
    if detection.activity_logits is not None:
        logits = detection.activity_logits.double().nan_to_num(-LARGEST_LOGIT, LARGEST_LOGIT, -LARGEST_LOGIT)
        notes |= {"sent": logits[truth.active], "silent": logits[~truth.active]}
    return {key: [float(f"{value:.6g}") for value in values.tolist()] for key, values in notes.items()}
