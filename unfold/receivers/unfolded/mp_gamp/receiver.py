"""MRF-MP-GAMP-CNN: the unrolled layers, a head, and `hrefine`."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from unfold.dsp.residual_power import trusted_share, unexplained_db
from unfold.dsp.slots import fixed_shapes
from unfold.dsp.smoothing import smooth_over_delay, tap_amplitudes
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import padded
from unfold.receivers.detection import Beliefs, Detection, decide
from unfold.receivers.interface import Receiver, Trace
from unfold.receivers.losses import SILENCE_MARGIN, activity_loss, log_nmse, nmse, symbol_loss
from unfold.receivers.sizes import warn_of_sizes
from unfold.receivers.unfolded.mp_gamp.config import NetworkConfig
from unfold.receivers.unfolded.mp_gamp.early_stopping import EarlyStoppingNetwork
from unfold.receivers.unfolded.mp_gamp.estimate import (
    Estimate,
    in_capture_units,
    refine_channel,
    residual,
    summarise,
)
from unfold.receivers.unfolded.mp_gamp.fused import fuse
from unfold.receivers.unfolded.mp_gamp.head.heads import HeadConfig, build_head
from unfold.receivers.unfolded.mp_gamp.layer import Denoiser
from unfold.receivers.unfolded.mp_gamp.memo import Memo
from unfold.receivers.unfolded.mp_gamp.network import MessagePassingNetwork


class UnrolledReceiver(Receiver):
    """`(y, codes) -> Detection`, for any codebook, device count and frame count."""

    def __init__(self, scenario: Scenario, network: NetworkConfig, head: HeadConfig) -> None:
        super().__init__(scenario)
        layers = MessagePassingNetwork if network.tolerance is None else EarlyStoppingNetwork
        self.network, self.head = layers(scenario, network), build_head(scenario, head)
        self.smooth, self.max_g = head.smooth_channel, scenario.max_doppler_hz * scenario.sample_s
        self.memo: Memo | None = None
        self.smaller_steps = [0.5, 0.25, 0.1]
        warn_of_sizes(scenario.frames, scenario.doppler_bins, scenario.delay_bins)

    def forward(self, y: Tensor, codes: Tensor, table: Tensor | None = None) -> Detection:
        """A burst on which the layers diverge is run again in smaller steps. What still diverges is scaled to fit."""
        if torch.jit.is_scripting():
            beliefs, left, share = self.attempt(y, codes, table, 1.0)
        else:
            with self.fastest() as receiver:
                beliefs, left, share = receiver.attempt(y, codes, table, 1.0)
        for step in self.smaller_steps:
            if not fixed_shapes() and bool((share < 1).any()):
                again = (share < 1).nonzero()[:, 0]
                new, new_left, new_share = self.attempt(y[again], codes, table, step)
                left, share = left.index_copy(0, again, new_left), share.index_copy(0, again, new_share)
                beliefs = Beliefs(
                    beliefs.activity_logits.index_copy(0, again, new.activity_logits),
                    beliefs.symbol_logits.index_copy(0, again, new.symbol_logits),
                    beliefs.taps.index_copy(0, again, new.taps),
                    beliefs.channel.index_copy(0, again, new.channel),
                )
        if fixed_shapes() or bool((share < 1).any()):
            beliefs = scaled_channel(beliefs, share)
        detection = self.decisions(beliefs)
        if not torch.jit.is_scripting() and not fixed_shapes():
            detection = detection._replace(unexplained_db=unexplained_db(left))
        return detection

    def attempt(self, y: Tensor, codes: Tensor, table: Tensor | None, step: float) -> tuple[Beliefs, Tensor, Tensor]:
        """The beliefs, what they leave of y, and their `trusted_share`."""
        burst, output = self.network.run(y, codes, table, step)
        beliefs = self.beliefs_of(summarise(output, burst.unit))
        left = residual(burst.y, output, beliefs.activity_logits > 0)
        return beliefs, left, trusted_share(burst.y, left)

    def with_codes(self, codes: Tensor) -> Callable[[Tensor], Detection]:
        warn_of_sizes(*codes.shape[1:])
        return partial(self, codes=codes, table=self.network.code_table(codes))

    def compile_kernels(self) -> None:
        if self.scripted is None:
            self._fuse(with_gradient=False)
            self.script()

    def compile_training(self) -> None:
        self._fuse(with_gradient=any(weight.requires_grad for weight in self.network.parameters()))
        if not self.network.checkpointing:
            self.script()

    def _fuse(self, with_gradient: bool) -> None:
        denoisers = [module for module in self.modules() if isinstance(module, Denoiser)]
        if denoisers and self.levels.is_cpu:
            fuse(denoisers, self.scenario, len(self.network.mixture_logits), with_gradient)

    def keep_frozen_work(self) -> None:
        self.memo = Memo(self.network)

    def losses(self, y: Tensor, codes: Tensor, truth: Truth) -> dict[str, Tensor]:
        with self.fastest(in_training=not self.network.checkpointing) as receiver:
            return self._losses((self.memo or receiver.network)(y, codes), truth)

    def trace(self, y: Tensor, codes: Tensor, truth: Truth) -> Trace:
        layer_nmse = []
        if self.memo:
            estimate = self.memo(y, codes)
        for output, unit in () if self.memo else self.network.iterate(y, codes):
            estimate = summarise(output, unit)
            layer_nmse.append(nmse(estimate.taps, in_capture_units(estimate, estimate.h), truth))
        return Trace(self._losses(estimate, truth), self.detect(estimate), decide(self.map_rule(estimate)), layer_nmse)

    def detect(self, estimate: Estimate) -> Detection:
        return self.decisions(self.beliefs_of(estimate))

    def beliefs_of(self, estimate: Estimate) -> Beliefs:
        """Run the head on the devices that the energy detector found."""
        activity = self.network.activity_logits(estimate)
        logits = self.symbol_logits(estimate, activity > 0)
        channel = self.channel(estimate, self.levels[logits.argmax(-1)])
        slots = max(self.network.slots, estimate.taps.shape[1])
        return Beliefs(activity, logits, padded(estimate.taps, slots, -1), padded(channel, slots, 0))

    def channel(self, estimate: Estimate, amplitudes: Tensor) -> Tensor:
        """The channel that is reported, given the symbols' amplitudes [B, U, M]."""
        channel = refine_channel(estimate, amplitudes)
        if self.smooth:
            channel = smooth_over_delay(channel, tap_amplitudes(estimate.taps, amplitudes), self.max_g)
        return channel

    def trained_channel(self, estimate: Estimate, amplitudes: Tensor) -> Tensor:
        """The channel that the loss sees."""
        return refine_channel(estimate, amplitudes)

    def decisions(self, beliefs: Beliefs) -> Detection:
        # Weak paths often fill the shortlist. Only when it holds little but first paths may devices be left out.
        slots, found = beliefs.taps.shape[1], (beliefs.activity_logits > 0).sum(1)
        return decide(beliefs, (found >= slots - slots // 3) & (found < beliefs.activity_logits.shape[1]))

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
        refined = self.trained_channel(estimate, self.levels[truth.symbols])
        return {
            "nmse": 0.3 * log_nmse(plain.taps, plain.channel, truth) + 0.7 * log_nmse(plain.taps, refined, truth),
            "map_symbols": symbol_loss(plain.symbol_logits, truth, found),
            "symbols": symbol_loss(self.symbol_logits(estimate, found), truth, found),
            "activity": activity_loss(plain.activity_logits + SILENCE_MARGIN * ~truth.active, truth),
        }


def scaled_channel(beliefs: Beliefs, share: Tensor) -> Beliefs:
    """Each burst's channel times its `share` [B]."""
    factor = share.view(-1, 1, 1, 1, 1)
    channel = torch.where(factor > 0, beliefs.channel * factor, torch.zeros_like(beliefs.channel))
    return Beliefs(beliefs.activity_logits, beliefs.symbol_logits, beliefs.taps, channel)
