"""MRF-MP-GAMP-CNN: the unrolled layers, a head, and `hrefine`."""

import torch
from torch import Tensor, nn

from unfold.detector.heads import HeadConfig, build_head
from unfold.link.scenario import Scenario
from unfold.receiver.detection import Beliefs, Detection, decide
from unfold.receiver.estimate import Estimate, in_capture_units, refine_channel
from unfold.receiver.network import MessagePassingNetwork, NetworkConfig


class UnrolledReceiver(nn.Module):
    """`(y, codes) -> Detection`, for any codebook, device count and frame count."""

    levels: Tensor

    def __init__(self, scenario: Scenario, network: NetworkConfig, head: HeadConfig) -> None:
        super().__init__()
        self.network, self.head = MessagePassingNetwork(scenario, network), build_head(scenario, head)
        self.register_buffer("levels", torch.tensor(scenario.levels), persistent=False)

    def forward(self, y: Tensor, codes: Tensor) -> Detection:
        return self.detect(self.network(y, codes))

    def detect(self, estimate: Estimate) -> Detection:
        """Run the head on the devices that the energy detector found."""
        activity = self.network.activity_logits(estimate)
        logits = self.symbol_logits(estimate, activity > 0)
        channel = refine_channel(estimate, self.levels[logits.argmax(-1)])
        # Searches recycle a third of the shortlist. Once devices need all the rest, one more has no slot to stay in.
        slots = estimate.taps.shape[1]
        saturated = ((activity > 0).sum(1) >= slots - slots // 3) & ~(activity > 0).all(1)
        return decide(Beliefs(activity, logits, estimate.taps, channel), saturated)

    def symbol_logits(self, estimate: Estimate, chosen: Tensor) -> Tensor:
        """The head's logits [B, U, M, |A|] for the devices `chosen` [B, U], and zeros for the others."""
        rows = chosen.nonzero()
        # With nobody chosen the head still sees one device, so that every parameter has a gradient under DDP.
        if rows.shape[0] == 0:
            rows = rows.new_zeros(1, 2)
        logits = torch.zeros_like(estimate.symbol_logits).index_put([rows[:, 0], rows[:, 1]], self.head(estimate, rows))
        return logits * chosen[..., None, None]

    def map_rule(self, estimate: Estimate) -> Beliefs:
        """Algorithm 1's own outputs, without the head."""
        network = self.network
        channel = in_capture_units(estimate, estimate.h)
        return Beliefs(network.activity_logits(estimate), network.map_logits(estimate), estimate.taps, channel)
