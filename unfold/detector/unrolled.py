"""MRF-MP-GAMP-CNN: the unrolled layers, a head, and `hrefine`."""

import torch
from torch import Tensor, nn

from unfold.detector.heads import HeadConfig, build_head
from unfold.link.scenario import Scenario
from unfold.receiver.detection import Beliefs, Detection, decide, padded
from unfold.receiver.estimate import Estimate, in_capture_units, refine_channel, smooth_over_delay, tap_amplitudes
from unfold.receiver.network import MessagePassingNetwork, NetworkConfig


class UnrolledReceiver(nn.Module):
    """`(y, codes) -> Detection`, for any codebook, device count and frame count."""

    levels: Tensor

    def __init__(self, scenario: Scenario, network: NetworkConfig, head: HeadConfig) -> None:
        super().__init__()
        self.scenario = scenario
        self.network, self.head = MessagePassingNetwork(scenario, network), build_head(scenario, head)
        self.smooth, self.max_g = head.smooth_channel, scenario.max_doppler_hz * scenario.sample_s
        self.register_buffer("levels", torch.tensor(scenario.levels), persistent=False)

    def forward(self, y: Tensor, codes: Tensor) -> Detection:
        return self.detect(self.network(y, codes))

    def detect(self, estimate: Estimate) -> Detection:
        """Run the head on the devices that the energy detector found."""
        activity = self.network.activity_logits(estimate)
        logits = self.symbol_logits(estimate, activity > 0)
        amplitudes = self.levels[logits.argmax(-1)]
        channel = refine_channel(estimate, amplitudes)
        if self.smooth:
            channel = smooth_over_delay(channel, tap_amplitudes(estimate, amplitudes), self.max_g)
        # Weak paths often fill the shortlist. Only when it holds little but first paths may devices be left out.
        slots, found = max(self.network.slots, estimate.taps.shape[1]), (activity > 0).sum(1)
        saturated = (found >= slots - slots // 3) & (found < activity.shape[1])
        return decide(Beliefs(activity, logits, padded(estimate.taps, slots, -1), padded(channel, slots, 0)), saturated)

    def symbol_logits(self, estimate: Estimate, chosen: Tensor) -> Tensor:
        """The head's logits [B, U, M, |A|] for the devices `chosen` [B, U], and zeros for the others."""
        rows = self.rows(chosen, estimate.taps.shape[1])
        logits = torch.zeros_like(estimate.symbol_logits).index_put([rows[:, 0], rows[:, 1]], self.head(estimate, rows))
        return logits * chosen[..., None, None]

    def rows(self, chosen: Tensor, slots: int) -> Tensor:
        """(burst, device) of every device for the head, [R, 2]. They include all those `chosen`."""
        if self.network.skip_empty_slots:
            # With nobody chosen the head still sees one device, so that every parameter has a gradient under DDP.
            return chosen.nonzero() if bool(chosen.any()) else chosen.new_zeros(1, 2, dtype=torch.long)
        devices = chosen.float().topk(min(slots, chosen.shape[1])).indices  # an active device has a tap
        bursts = torch.arange(chosen.shape[0], device=chosen.device)[:, None].expand_as(devices)
        return torch.stack([bursts, devices], dim=-1).flatten(0, 1)

    def map_rule(self, estimate: Estimate) -> Beliefs:
        """Algorithm 1's own outputs, without the head."""
        network = self.network
        channel = in_capture_units(estimate, estimate.h)
        return Beliefs(network.activity_logits(estimate), network.map_logits(estimate), estimate.taps, channel)
