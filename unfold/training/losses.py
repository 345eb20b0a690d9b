"""Run a learned receiver on bursts, and measure what training should lower."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from unfold.detector.unrolled import UnrolledReceiver
from unfold.evaluation.scores import nmse
from unfold.link.bursts import Bursts, Truth
from unfold.models import LearnedReceiver
from unfold.receiver.detection import Detection, decide
from unfold.receiver.estimate import Estimate, in_capture_units, refine_channel, summarise
from unfold.receiver.paths.network import Fit, RefinedReceiver

# Symbol and activity errors are rare, so their losses need weight to be heard beside log NMSE.
WEIGHTS = {"nmse": 1.0, "map_symbols": 0.2, "symbols": 3.0, "activity": 10.0}
# Training meets few bursts of noise alone. Asking silent devices to stay this far below zero keeps such bursts empty.
SILENCE_MARGIN = 2.5


class Trace(NamedTuple):
    """A validation pass."""

    losses: dict[str, Tensor]
    detection: Detection
    map_detection: Detection | None
    layer_nmse: list[Tensor]  # [B] for each layer


def total(losses: dict[str, Tensor]) -> Tensor:
    return torch.stack([WEIGHTS[name] * value for name, value in losses.items()]).sum()


def training_losses(receiver: LearnedReceiver, bursts: Bursts) -> dict[str, Tensor]:
    if isinstance(receiver, RefinedReceiver):
        return _refined_losses(receiver, receiver.refine(receiver.start(bursts.y, bursts.codes)), bursts.truth)
    return _unrolled_losses(receiver, receiver.network(bursts.y, bursts.codes), bursts.truth)


def trace(receiver: LearnedReceiver, bursts: Bursts) -> Trace:
    """The losses, the decisions, and the NMSE after each layer, from one pass."""
    truth, layer_nmse = bursts.truth, []
    if isinstance(receiver, RefinedReceiver):
        for fit in receiver.iterate(bursts.y, bursts.codes):
            detection = receiver.detect(fit)
            layer_nmse.append(nmse(detection.taps, detection.channel, truth))
        return Trace(_refined_losses(receiver, fit, truth), detection, None, layer_nmse)
    for output, unit in receiver.network.iterate(bursts.y, bursts.codes):
        estimate = summarise(output, unit)
        layer_nmse.append(nmse(estimate.taps, in_capture_units(estimate, estimate.h), truth))
    losses = _unrolled_losses(receiver, estimate, truth)
    return Trace(losses, receiver.detect(estimate), decide(receiver.map_rule(estimate)), layer_nmse)


def symbol_loss(logits: Tensor, truth: Truth, chosen: Tensor) -> Tensor:
    """The cross-entropy `loss` over the symbols of the devices `chosen` [B, U]; 0 if there are none."""
    losses = cross_entropy(logits[chosen].flatten(0, 1), truth.symbols[chosen].flatten(), reduction="none")
    return losses.sum() / max(len(losses), 1)


def _log_nmse(taps: Tensor, channel: Tensor, truth: Truth) -> Tensor:
    # The logarithm gives every SNR the same say.
    ratios = nmse(taps, channel, truth)[truth.active.any(1)]
    return (ratios + 1e-9).log().sum() / max(len(ratios), 1)


def _activity_loss(logits: Tensor, truth: Truth) -> Tensor:
    return binary_cross_entropy_with_logits(logits, truth.active.to(logits.dtype))


def _unrolled_losses(receiver: UnrolledReceiver, estimate: Estimate, truth: Truth) -> dict[str, Tensor]:
    plain = receiver.map_rule(estimate)
    found = truth.active & (plain.activity_logits > 0)
    # `hrefine` with the symbols that were sent: the decided ones would give the layers no gradient toward them.
    refined = refine_channel(estimate, receiver.levels[truth.symbols])
    return {
        "nmse": 0.3 * _log_nmse(plain.taps, plain.channel, truth) + 0.7 * _log_nmse(plain.taps, refined, truth),
        "map_symbols": symbol_loss(plain.symbol_logits, truth, found),
        "symbols": symbol_loss(receiver.symbol_logits(estimate, found), truth, found),
        "activity": _activity_loss(plain.activity_logits + SILENCE_MARGIN * ~truth.active, truth),
    }


def _refined_losses(receiver: RefinedReceiver, fit: Fit, truth: Truth) -> dict[str, Tensor]:
    beliefs = receiver.beliefs(fit)
    return {
        "nmse": _log_nmse(beliefs.taps, beliefs.channel, truth),
        "symbols": symbol_loss(beliefs.symbol_logits, truth, truth.active & (beliefs.activity_logits > 0)),
        "activity": _activity_loss(beliefs.activity_logits, truth),
    }
