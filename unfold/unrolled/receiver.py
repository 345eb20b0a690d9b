"""MRF-MP-GAMP-CNN: the unrolled layers, a head, and `hrefine`."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from unfold.core.appraisal import unexplained_db
from unfold.core.detection import Beliefs, Detection, decide
from unfold.core.interface import Receiver, Trace
from unfold.core.losses import activity_loss, log_nmse, nmse, symbol_loss
from unfold.core.slots import fixed_shapes
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import padded
from unfold.unrolled.config import NetworkConfig
from unfold.unrolled.estimate import (
    Estimate,
    in_capture_units,
    refine_channel,
    residual,
    smooth_over_delay,
    summarise,
    tap_amplitudes,
)
from unfold.unrolled.head.heads import HeadConfig, build_head
from unfold.unrolled.memo import Memo
from unfold.unrolled.network import MessagePassingNetwork

# Training meets few bursts of noise alone. Asking silent devices to stay this far below zero keeps such bursts empty.
SILENCE_MARGIN = 2.5


class UnrolledReceiver(Receiver):
    """`(y, codes) -> Detection`, for any codebook, device count and frame count."""

    def __init__(self, scenario: Scenario, network: NetworkConfig, head: HeadConfig) -> None:
        super().__init__(scenario)
        self.network, self.head = MessagePassingNetwork(scenario, network), build_head(scenario, head)
        self.smooth, self.max_g = head.smooth_channel, scenario.max_doppler_hz * scenario.sample_s
        self.memo: Memo | None = None

    def forward(self, y: Tensor, codes: Tensor, table: Tensor | None = None) -> Detection:
        burst, output = self.network.run(y, codes, table)
        detection = self.detect(summarise(output, burst.unit))
        if not torch.jit.is_scripting() and not fixed_shapes():
            detection = detection._replace(unexplained_db=unexplained_db(residual(burst.y, output, detection.active)))
        return detection

    def with_codes(self, codes: Tensor) -> Callable[[Tensor], Detection]:
        return partial(self, codes=codes, table=self.network.code_table(codes))

    def keep_frozen_work(self) -> None:
        self.memo = Memo(self.network)

    def losses(self, y: Tensor, codes: Tensor, truth: Truth) -> dict[str, Tensor]:
        return self._losses((self.memo or self.network)(y, codes), truth)

    def trace(self, y: Tensor, codes: Tensor, truth: Truth) -> Trace:
        layer_nmse = []
        if self.memo:
            estimate = self.memo(y, codes)
        for output, unit in () if self.memo else self.network.iterate(y, codes):
            estimate = summarise(output, unit)
            layer_nmse.append(nmse(estimate.taps, in_capture_units(estimate, estimate.h), truth))
        return Trace(self._losses(estimate, truth), self.detect(estimate), decide(self.map_rule(estimate)), layer_nmse)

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
        if not fixed_shapes():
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

    def _losses(self, estimate: Estimate, truth: Truth) -> dict[str, Tensor]:
        plain = self.map_rule(estimate)
        found = truth.active & (plain.activity_logits > 0)
        # `hrefine` with the symbols that were sent: the decided ones would give the layers no gradient toward them.
        refined = refine_channel(estimate, self.levels[truth.symbols])
        return {
            "nmse": 0.3 * log_nmse(plain.taps, plain.channel, truth) + 0.7 * log_nmse(plain.taps, refined, truth),
            "map_symbols": symbol_loss(plain.symbol_logits, truth, found),
            "symbols": symbol_loss(self.symbol_logits(estimate, found), truth, found),
            "activity": activity_loss(plain.activity_logits + SILENCE_MARGIN * ~truth.active, truth),
        }
