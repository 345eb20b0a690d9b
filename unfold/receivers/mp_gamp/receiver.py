"""MRF-MP-GAMP-CNN: the unrolled layers, a head, and `hrefine`."""

import torch
from torch import Tensor

from unfold.dsp.residual_power import trusted_share
from unfold.dsp.slots import fixed_shapes
from unfold.dsp.smoothing import smooth_over_delay, tap_amplitudes
from unfold.errors import InputError
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import padded
from unfold.receivers.detection import Beliefs, decide
from unfold.receivers.engine import Decoding, Engine
from unfold.receivers.interface import Trace
from unfold.receivers.losses import SILENCE_MARGIN, activity_loss, log_nmse, nmse, symbol_loss
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.early_stopping import EarlyStoppingNetwork
from unfold.receivers.mp_gamp.estimate import Estimate, in_capture_units, residual, summarise
from unfold.receivers.mp_gamp.fused import Fused
from unfold.receivers.mp_gamp.head.heads import Head, HeadConfig, build_head
from unfold.receivers.mp_gamp.layer import Denoiser, Output, magnitudes, mean_of
from unfold.receivers.mp_gamp.memo import Memo
from unfold.receivers.mp_gamp.network import MessagePassingNetwork
from unfold.receivers.readouts.interface import Reading
from unfold.receivers.readouts.paths import PathReadout
from unfold.receivers.readouts.taps import checked
from unfold.receivers.sizes import warn_of_few_chips, warn_of_sizes
from unfold.receivers.stages import Stages
from unfold.sensing.interface import FIRST_COUNT, Burst

# The weight of the early layers' loss on real paths. The searches see their residuals, and pass no gradient.
EARLY_LAYERS = 1.0


class UnrolledReceiver(Engine):
    """`(y, codes) -> Detection`, for any codebook, device count and frame count.

    On `taps` it has the paper's readout, which is the energy detector, the `head` and `hrefine`. On real paths it has a
    `PathReadout`, whose own ResNet takes the place of the head `device`. Any other head still decides the symbols.
    """

    def __init__(
        self, scenario: Scenario, network: NetworkConfig, head: HeadConfig, stages: Stages | None = None
    ) -> None:
        stages = stages or Stages()
        super().__init__(scenario, network.slots)
        if stages.operator == "beams":
            raise InputError(
                "message passing needs all Doppler bins and angles: use the operator `samples`, not `beams`"
            )
        self.use_stages(stages)
        layers = MessagePassingNetwork if network.tolerance is None else EarlyStoppingNetwork
        self.network, self.readout = layers(scenario, network, stages), stages.own_readout(scenario)
        built_in = head.kind == "device"
        if self.readout is None and stages.operator != "taps":
            self.readout = PathReadout(scenario, network.slots, head.widths if built_in else None)
        self.head = None if built_in and self.readout else build_head(scenario, head)
        self.smooth, self.max_g = head.smooth_channel, scenario.max_doppler_hz * scenario.sample_s
        self.least_slots = network.slots or FIRST_COUNT  # in a result, so that ordinary bursts have one shape
        self.memo: Memo | None = None
        self.learns_smoothing = False  # the loss sees only a filter that has weights

    def warn_of_sizes(self, frames: int, doppler_bins: int, delay_bins: int) -> None:
        (warn_of_sizes if self.reads == "y" else warn_of_few_chips)(frames, doppler_bins, delay_bins)

    def code_table(self, codes: Tensor) -> Tensor:
        return self.network.sensing.code_table(codes)

    def attempt(self, y: Tensor, codes: Tensor, table: Tensor | None, step: Tensor | None) -> Decoding:
        burst, output = self.network.run(y, codes, table, step)
        beliefs, confidence, paths, overloaded = self.reading(burst, output)
        # On real paths, layers that diverge leave the readout no device, so there every slot counts.
        left = residual(burst.y, output, (beliefs.activity_logits > 0) | (self.operator != "taps"))
        share = trusted_share(burst.y, left)
        if fixed_shapes() or bool((share < 1).any()):
            beliefs = scaled_channel(beliefs, share)
        return Decoding(Reading(beliefs, confidence, paths, overloaded), left, share)

    def reading(self, burst: Burst, output: Output) -> Reading:
        """What `read` gives, checked against the signal unless the model is being trained."""
        reading = self.read(burst, output)
        if self.operator == "taps" and not self.training:
            reading = checked(reading, burst, output.operator, mean_of(output), self.levels)
        return reading

    def read(self, burst: Burst, output: Output) -> Reading:
        if self.readout is None:
            return Reading(self.beliefs_of(summarise(output, burst.unit)))
        else:
            reading = self.readout(burst, output.operator, mean_of(output), self.levels)
            if self.head is not None:
                activity, _, taps, channel = reading.beliefs
                symbols = self.symbol_logits(summarise(output, burst.unit), activity > 0)
                reading = Reading(Beliefs(activity, symbols, taps, channel), None, reading.paths, reading.overloaded)
            return reading

    def use_levels(self, pairs: Tensor) -> None:
        self.levels = pairs
        for part in self.modules():
            if isinstance(part, Denoiser | Head):
                part.levels = magnitudes(torch.view_as_complex(pairs.detach()))

    def compile_kernels(self) -> None:
        for denoiser in [module for module in self.modules() if isinstance(module, Denoiser)]:
            denoiser.fused = Fused()
        self.script()

    def compile_training(self) -> None:
        self.compile_kernels()

    def keep_frozen_work(self) -> None:
        self.memo = None if self.readout else Memo(self.network)

    def losses(self, y: Tensor, codes: Tensor, truth: Truth) -> dict[str, Tensor]:
        if self.readout is not None:
            return self._readout_losses(list(self.network.outputs(y, codes)), truth)
        with self.fastest(in_training=not self.network.checkpointing) as receiver:
            return self._losses((self.memo or receiver.network)(y, codes), truth)

    def trace(self, y: Tensor, codes: Tensor, truth: Truth) -> Trace:
        if self.readout is not None:
            steps = list(self.network.outputs(y, codes))
            detections = [self.decisions(self.read(*step)) for step in steps]
            by_layer = [nmse(detection.taps, detection.channel, truth) for detection in detections]
            return Trace(self._readout_losses(steps, truth), self(y, codes), None, by_layer)
        layer_nmse = []
        if self.memo:
            estimate = self.memo(y, codes)
            reading = Reading(self.beliefs_of(estimate))
        else:
            for burst, output in self.network.outputs(y, codes):
                estimate = summarise(output, burst.unit)
                layer_nmse.append(nmse(estimate.taps, in_capture_units(estimate, estimate.h), truth))
            reading = self.reading(burst, output)
        plain = decide(self.map_rule(estimate))
        return Trace(self._losses(estimate, truth), self.decisions(reading), plain, layer_nmse)

    def beliefs_of(self, estimate: Estimate) -> Beliefs:
        """Run the head on the devices that the energy detector found."""
        activity = self.network.activity_logits(estimate)
        logits = self.symbol_logits(estimate, activity > 0)
        channel = self.channel(estimate, self.levels[logits.argmax(-1)], self.smooth)
        slots = max(self.least_slots, estimate.taps.shape[1])
        return Beliefs(activity, logits, padded(estimate.taps, slots, -1), padded(channel, slots, 0))

    def channel(self, estimate: Estimate, amplitudes: Tensor, smooth: bool) -> Tensor:
        """`hrefine`: W over the amplitudes [B, U, M] of the symbols, in the capture's units."""
        carried = tap_amplitudes(estimate.taps, amplitudes)
        channel = in_capture_units(estimate, estimate.w * carried.reciprocal()[..., None, None])
        return self.smoothed(channel, carried, estimate.energy) if smooth else channel

    def smoothed(self, channel: Tensor, carried: Tensor, energy: Tensor) -> Tensor:
        return smooth_over_delay(channel, carried, self.max_g)

    def symbol_logits(self, estimate: Estimate, chosen: Tensor) -> Tensor:
        """The head's logits [B, U, M, |A|] for the devices `chosen` [B, U], and zeros for the others."""
        assert self.head is not None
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
        refined = self.channel(estimate, self.levels[truth.symbols], self.smooth and self.learns_smoothing)
        return {
            "nmse": 0.3 * log_nmse(plain.taps, plain.channel, truth) + 0.7 * log_nmse(plain.taps, refined, truth),
            "map_symbols": symbol_loss(plain.symbol_logits, truth, found),
            "symbols": symbol_loss(self.symbol_logits(estimate, found), truth, found),
            "activity": activity_loss(plain.activity_logits + SILENCE_MARGIN * ~truth.active, truth),
        }

    def _readout_losses(self, steps: list[tuple[Burst, Output]], truth: Truth) -> dict[str, Tensor]:
        assert self.readout is not None
        layers = [(burst, output.operator, mean_of(output)) for burst, output in steps]
        losses = self.readout.losses_by_layer(layers, self.levels, truth, EARLY_LAYERS)
        if self.head is not None:
            activity, symbols, _, _ = self.read(*steps[-1]).beliefs
            losses["symbols"] = symbol_loss(symbols, truth, truth.active & (activity > 0))
        return losses


def scaled_channel(beliefs: Beliefs, share: Tensor) -> Beliefs:
    """Each burst's channel times its `share` [B]."""
    factor = share.view(-1, 1, 1, 1, 1)
    channel = torch.where(factor > 0, beliefs.channel * factor, torch.zeros_like(beliefs.channel))
    return Beliefs(beliefs.activity_logits, beliefs.symbol_logits, beliefs.taps, channel)
