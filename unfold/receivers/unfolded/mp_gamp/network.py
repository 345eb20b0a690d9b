"""Algorithm 1 unrolled: acquisition, a stack of layers, and the energy detector."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfold.dsp.observation import NOISE_FLOOR, observe, observe_codes, weakest_angles
from unfold.dsp.slots import slots_needed
from unfold.link.array import to_antennas
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import power
from unfold.plugins import build_part
from unfold.receivers.unfolded.mp_gamp.config import NetworkConfig
from unfold.receivers.unfolded.mp_gamp.denoiser import Mixture
from unfold.receivers.unfolded.mp_gamp.em import tap_energy
from unfold.receivers.unfolded.mp_gamp.estimate import Estimate, device_energy, device_gain, summarise
from unfold.receivers.unfolded.mp_gamp.layer import MessagePassingLayer, Output, State, part_way
from unfold.receivers.unfolded.mp_gamp.shortlist import first_state, take_slots
from unfold.sensing.taps.acquisition import (
    ADMIT_ABOVE,
    Acquisition,
    Candidates,
    acquired_offset,
    acquired_phi,
    acquired_variance,
)
from unfold.sensing.operator import SensingOperator, by_frame, by_time

START_CONSTANTS = {"start_variance": Range(1.5, 0, 8), "start_noise": Range(1, 0, 2), "start_mixture": Range(1, 0, 16)}
DETECTOR_CONSTANTS = {
    "activity_threshold": Range(3, 1, 12),  # per delay bin
    "map_temperature": Range(0.8, 0, 3),
}


class ScaledBurst(NamedTuple):
    """What stays fixed while the layers run, in units of the burst's typical device."""

    y: Tensor  # [B, N, M, Q, Na]
    codes: Tensor  # [U + 1, T, M], ending with the zero code that empty slots use
    table: Tensor  # the acquisition's code table
    unit: Tensor  # [B, U]


class MessagePassingNetwork(nn.Module):
    """From y and the codes to an `Estimate`. The paper's algorithm is this with tied constants and all taps."""

    def __init__(self, scenario: Scenario, config: NetworkConfig) -> None:
        super().__init__()
        self.slots, self.acquire_phi = config.taps, config.phi_start == "acquired"
        self.centre = config.centre_doppler and self.acquire_phi
        searched = [layer for layer in config.search_after if config.taps > 0 and layer < config.layers]
        self.search_after = [layer in searched for layer in range(1, config.layers + 1)]
        self.array_z, self.alphabet_size = scenario.array_z, len(scenario.alphabet)
        self.checkpointing, self.noise_floor = config.checkpointing, NOISE_FLOOR
        self.admit_above, self.unit_gain = ADMIT_ABOVE, config.unit_gain
        self.energy_threshold = float(config.energy_threshold)
        self.acquisition = Acquisition(scenario)

        starts = dict(config.constants)
        self.start_constants = Bounded(START_CONSTANTS, {k: starts.pop(k) for k in START_CONSTANTS if k in starts})
        self.detector_constants = Bounded(
            DETECTOR_CONSTANTS, {k: starts.pop(k) for k in DETECTOR_CONSTANTS if k in starts}
        )
        count = config.components
        spacing = torch.linspace(0, 1, count) if count > 1 else torch.tensor([0.6])
        self.mixture_logits = nn.Parameter(spacing * math.log(0.3 / 0.7))
        self.mixture_log_variance = nn.Parameter(math.log(0.24) + spacing * math.log(6 / 0.24))
        self.mixture_mean = nn.Parameter(torch.zeros(count, 2))

        def layer() -> MessagePassingLayer:
            arguments = scenario, replace(config, constants=starts)
            return build_part(MessagePassingLayer, config.layer, arguments, config.layer_args)

        self.layers = nn.ModuleList(
            [layer()] * config.layers if config.tied else [layer() for _ in range(config.layers)]
        )

    def forward(self, y: Tensor, codes: Tensor) -> Estimate:
        burst, output = self.run(y, codes, None)
        return summarise(output, burst.unit)

    def code_table(self, codes: Tensor) -> Tensor:
        return self.acquisition.code_table(observe_codes(codes)[0])

    def run(self, y: Tensor, codes: Tensor, table: Tensor | None, step: float = 1.0) -> tuple[ScaledBurst, Output]:
        """The last layer's output. `table` is the `code_table` of these codes, if the caller has kept it.

        A `step` below 1 damps every layer further.
        """
        burst, state = self.start(y, codes, table)
        outputs: list[Output] = []
        for index, layer in enumerate(self.layers):
            last, before = index == len(self.search_after) - 1, state
            if not torch.jit.is_scripting() and self.checkpointing and torch.is_grad_enabled():
                state, output = checkpoint(layer, burst.y, state, last, use_reentrant=False)
            else:
                state, output = layer(burst.y, state, last)
            if step < 1:
                state = part_way(before, state, step)
            outputs = [output]  # a list, since TorchScript wants a type before the loop
            if self.search_after[index]:
                state = self.search_again(burst, state)
        return burst, outputs[0]

    def iterate(self, y: Tensor, codes: Tensor) -> Iterator[tuple[Output, Tensor]]:
        """Each layer's output with its units, for `summarise`: to plot convergence, or to stop early."""
        burst, state = self.start(y, codes)
        for layer, search in zip(self.layers, self.search_after, strict=True):
            state, output = layer(burst.y, state, False)
            yield output, burst.unit
            if search:
                state = self.search_again(burst, state)

    def start(self, y: Tensor, codes: Tensor, table: Tensor | None = None) -> tuple[ScaledBurst, State]:
        """Acquire the shortlist, and scale the burst so that its typical device has unit gain, as the prior assumes."""
        variance_scale, noise_scale, mixture_scale = self.start_constants()
        batch, frames, doppler_bins, delay_bins, angles = y.shape
        seen = observe(y, codes)
        all_taps = codes.shape[0] * delay_bins
        slots = min(self.slots, all_taps) if self.slots > 0 else all_taps
        if table is None:
            table = self.acquisition.code_table(seen.codes)
        nothing = torch.zeros(batch, 0, dtype=torch.long, device=y.device)
        found = self.acquisition(to_antennas(seen.signal, self.array_z), seen.codes, table, nothing, slots)

        angle_power = power(seen.signal).mean((1, 2))
        noise = weakest_angles(angle_power, self.noise_floor)
        tap_power = power(found.signature).mean(-1)
        # Weighted toward the strong taps, and never so low that the prior could mistake noise for a device.
        typical = tap_power.pow(3).sum(1) / tap_power.square().sum(1).clamp(min=1e-20)
        typical = torch.maximum(typical, 0.5 * noise)
        if self.unit_gain:
            typical = seen.unit.mean(1).square().reciprocal()

        gain = typical.sqrt()
        y = by_frame(seen.signal / gain.view(-1, 1, 1, 1), frames)
        with_spare = torch.cat([seen.codes, torch.zeros_like(seen.codes[:1])])
        burst = ScaledBurst(y, with_spare, table, seen.unit * gain[:, None])

        shape = [self.mixture_logits.shape[0], batch, with_spare.shape[0]]
        mixture = Mixture(
            self.mixture_logits.softmax(0).view(-1, 1, 1).expand(shape),
            torch.view_as_complex(self.mixture_mean).view(-1, 1, 1).expand(shape),
            (mixture_scale * self.mixture_log_variance.exp()).view(-1, 1, 1).expand(shape),
        )
        variance = acquired_variance(found, self.array_z, doppler_bins)
        if not self.acquire_phi or self.slots == 0:  # share each angle's power evenly between the taps
            excess = torch.maximum(angle_power - noise[:, None], 0.02 * noise[:, None])
            variance = (excess * frames / slots)[:, None].expand_as(variance)
        noise = (noise_scale * noise / typical).view(-1, 1, 1, 1, 1).expand(-1, 1, 1, 1, angles)
        state = self.state_on(burst, found, variance_scale * variance / typical.view(-1, 1, 1), mixture, noise)
        if self.slots == 0:
            return burst, state
        return burst, self.shortlist(burst, [state], found.score - self.admit_above)

    def state_on(
        self, burst: ScaledBurst, found: Candidates, variance: Tensor, mixture: Mixture, noise: Tensor
    ) -> State:
        """A fresh state on the candidates, whose W has the variance [B, C, Na]."""
        doppler_bins, frames = burst.y.shape[1], burst.y.shape[3]
        phi = acquired_phi(found, frames, doppler_bins)
        phi = phi if self.acquire_phi else torch.ones_like(phi)
        operator = SensingOperator.in_delay_time(
            burst.codes, found.taps, phi, acquired_offset(found, doppler_bins, self.centre)
        )
        return first_state(operator, variance, mixture, noise, self.alphabet_size)

    def shortlist(self, burst: ScaledBurst, states: list[State], priority: Tensor) -> State:
        """The S slots of the states that have the highest `priority`. Those at or below zero stay empty."""
        count = slots_needed(priority > 0, self.slots)
        priority, slots = priority.sort(dim=1, descending=True, stable=True)
        return take_slots(burst.codes, states, slots[:, :count], priority[:, :count] > 0)

    def search_again(self, burst: ScaledBurst, state: State) -> State:
        """Search what the estimate leaves unexplained for paths that stronger ones hid, and let idle taps go."""
        taps, mean, codes = state.operator.taps, state.w.mean.detach(), burst.codes[:-1]
        spare = codes.shape[0] * codes.shape[2]
        energy = tap_energy(mean) / state.noise_variance.detach().flatten(1).mean(1, keepdim=True)
        busy = (energy > 1) & (taps < spare)
        count = min(max(self.slots // 3, 1), spare)
        residual = to_antennas(by_time(burst.y - state.operator.forward(mean)), self.array_z)
        found = self.acquisition(residual, codes, burst.table, torch.where(busy, taps, spare), count)
        variance = self.start_constants.get("start_variance") * acquired_variance(found, self.array_z, mean.shape[1])
        fresh = self.state_on(burst, found, variance, state.mixture, state.noise_variance)
        # Both are energies over the noise, so old and new taps compete on equal terms.
        priority = torch.cat([energy * busy, found.score * (found.score > self.admit_above)], dim=1)
        return self.shortlist(burst, [state, fresh], priority)

    def activity_logits(self, estimate: Estimate) -> Tensor:
        """The energy detector `detectA`, [B, U]: positive for an active device."""
        if self.energy_threshold > 0:
            return 4 * (device_gain(estimate) / self.energy_threshold + 1e-3).log()
        threshold = self.detector_constants.get("activity_threshold") * estimate.w.shape[2]
        return 4 * (device_energy(estimate) / threshold + 1e-3).log()

    def map_logits(self, estimate: Estimate) -> Tensor:
        """The MAP rule's logits. The temperature changes no decision: it tempers their confidence."""
        return self.detector_constants.get("map_temperature") * estimate.symbol_logits
