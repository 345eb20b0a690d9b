"""The last stage of an unfolded receiver: from an estimate of W to who sent, their symbols and their channels."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.receivers.detection import Beliefs, Detection, PathReport, among_doubts, decide
from unfold.receivers.losses import belief_losses, log_nmse
from unfold.sensing.interface import Burst
from unfold.sensing.operator import SensingOperator


class Reading(NamedTuple):
    """The result of a `Readout`.

    Attributes:
        beliefs: The soft output.
        confidence_logits: The log-odds that all symbols of a device are right if it sent, `[B, U]`. If it is None, the
            confidence comes from the symbols' probabilities.
        paths: The report of the paths, or None.
        overloaded: Whether the band held more devices than the search could tell apart, `[B]`, or None.
    """

    beliefs: Beliefs
    confidence_logits: Tensor | None = None
    paths: PathReport | None = None
    overloaded: Tensor | None = None


class Readout(nn.Module):
    """The base class of the readouts, which turn the last layer's W into beliefs. A subclass defines `forward`.

    Args:
        scenario: The link.
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()

    def forward(self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor) -> Reading:
        """Read a batch of bursts.

        Args:
            burst: The signal `burst.y`, and its units.
            operator: The slots.
            w: The estimate of W, `[B, N, M, S, Na]`.
            levels: The receiver's `levels`.
        """
        raise NotImplementedError("a readout must define `forward`")

    def losses(
        self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor, truth: Truth
    ) -> dict[str, Tensor]:
        """Return the losses by name. The default is `belief_losses`."""
        return belief_losses(self(burst, operator, w, levels).beliefs, truth)

    def channel_loss(self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor, truth: Truth) -> Tensor:
        """Return the mean log NMSE alone, for the loss on the early layers."""
        beliefs = self(burst, operator, w, levels).beliefs
        return log_nmse(beliefs.taps, beliefs.channel, truth)

    def losses_by_layer(
        self, layers: list[tuple[Burst, SensingOperator, Tensor]], levels: Tensor, truth: Truth, weight: float
    ) -> dict[str, Tensor]:
        """Return the last layer's `losses`, and as `layers` the others' mean `channel_loss` times `weight`."""
        losses = self.losses(*layers[-1], levels, truth)
        if weight and len(layers) > 1:
            early = [self.channel_loss(*layer, levels, truth) for layer in layers[:-1]]
            losses["layers"] = weight * torch.stack(early).mean()
        return losses


def detection_of(reading: Reading, saturated: Tensor) -> Detection:
    overloaded, logits = reading.overloaded, reading.confidence_logits
    found = decide(reading.beliefs, saturated if overloaded is None else saturated | overloaded, reading.paths)
    active, symbols, probabilities, taps, channel, full, paths, confidence, activity, _ = found
    assert confidence is not None
    if logits is not None:
        confidence = reading.beliefs.activity_logits.sigmoid() * active * logits.sigmoid()
    return Detection(
        active, symbols, probabilities, taps, channel, full, paths, among_doubts(confidence, active), activity
    )
