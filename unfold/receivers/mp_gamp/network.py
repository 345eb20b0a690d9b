"""Algorithm 1 unrolled: acquisition, a stack of layers, and the energy detector."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from unfold.dsp.observation import NOISE_FLOOR, weakest_angles
from unfold.errors import InputError
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import power
from unfold.plugins import build_part
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.mp_gamp.denoiser import Mixture
from unfold.receivers.mp_gamp.em import tap_energy
from unfold.receivers.mp_gamp.estimate import Estimate, device_energy, summarise
from unfold.receivers.mp_gamp.gamp import Gaussian
from unfold.receivers.mp_gamp.layer import MessagePassingLayer, Messages, Output, State, first_state, mean_of, part_way
from unfold.receivers.stages import Stages
from unfold.sensing.interface import Burst, Found, Held, empty_tap, has_new_device, no_w, rescaled, slots_of

START_CONSTANTS = {"start_variance": Range(1.5, 0, 8), "start_noise": Range(1, 0, 2), "start_mixture": Range(1, 0, 16)}
DETECTOR_CONSTANTS = {
    "activity_threshold": Range(3, 1, 12),  # per delay bin
    "map_temperature": Range(0.8, 0, 3),
}


class MessagePassingNetwork(nn.Module):
    """From y and the codes to an `Estimate`. The paper's algorithm is this with tied constants and all taps."""

    def __init__(self, scenario: Scenario, config: NetworkConfig, stages: Stages | None = None) -> None:
        super().__init__()
        stages = stages or Stages()
        if stages.operator != "taps" and (config.slots == 0 or config.tolerance is not None or config.unit_gain):
            raise InputError("network.slots=0, network.tolerance and network.unit_gain need the operator `taps`")
        self.keeps_all, self.acquire_phi = config.slots == 0, config.phi_start == "acquired"
        searched = [layer for layer in config.search_after if config.slots != 0 and layer < config.layers]
        self.search_after = [layer in searched for layer in range(1, config.layers + 1)]
        self.searches = 1 + len(set(searched))
        self.alphabet_size, self.unit_gain = len(scenario.alphabet), config.unit_gain
        self.checkpointing, self.noise_floor = config.checkpointing, NOISE_FLOOR
        self.energy_threshold = float(config.energy_threshold)
        self.sensing = stages.sensing(scenario, config.slots, self.acquire_phi, config.centre_doppler)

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

    def run(self, y: Tensor, codes: Tensor, table: Tensor | None, step: Tensor | None = None) -> tuple[Burst, Output]:
        """The last layer's output. `table` is the `code_table` of these codes, if the caller has kept it.

        A `step` [B] below 1 damps every layer of that burst further.
        """
        burst, state = self.start(y, codes, table)
        outputs: list[Output] = []
        depth, goes_on = len(self.layers), True
        turns = depth * self.sensing.passes(self.searches)
        # TorchScript unrolls a loop over modules. A copy of the search for each layer would slow the first call.
        for turn in range(turns):
            index, before = turn % depth, state
            last = index == depth - 1 and (turn == turns - 1 or not goes_on)
            for place, layer in enumerate(self.layers):
                if place == index:
                    state, output = layer(burst.y, state, last)
                    outputs = [output]  # a list, since TorchScript wants a type before the loop
            if last:
                break
            if step is not None:
                state = part_way(before, state, step)
            searches, taps = self.search_after[index] or index == depth - 1, state.operator.taps
            state = self.prepare(searches, burst, state, outputs[0])
            if searches and turns > depth:
                goes_on = bool(has_new_device(burst, taps, state.operator.taps).any())
        return burst, outputs[0]

    def outputs(self, y: Tensor, codes: Tensor) -> Iterator[tuple[Burst, Output]]:
        """Every layer's output, for the losses of the early layers and for plots of convergence."""
        burst, state = self.start(y, codes)
        for index, layer in enumerate(self.layers):
            state, output = layer(burst.y, state, False)
            yield burst, output
            if index + 1 < len(self.layers):
                state = self.prepare(self.search_after[index], burst, state, output)

    def start(self, y: Tensor, codes: Tensor, table: Tensor | None = None) -> tuple[Burst, State]:
        """Find the shortlist, and scale the burst so that its typical device has unit gain, as the prior assumes."""
        variance_scale, noise_scale, mixture_scale = self.start_constants()
        burst = self.sensing.observe(y, codes, table)
        operator, w = self.sensing.no_slots(burst), no_w(burst)
        found = self.sensing.proposals(burst, burst.y, operator, operator.taps < 0, True)

        angle_power = power(burst.y).mean((1, 2, 3))
        noise = weakest_angles(angle_power, self.noise_floor)
        tap_power = power(found.signature).mean(-1)
        # Weighted toward the strong taps, and never so low that the prior could mistake noise for a device.
        typical = tap_power.pow(3).sum(1) / tap_power.square().sum(1).clamp(min=1e-20)
        typical = torch.maximum(typical, 0.5 * noise)
        if self.unit_gain:
            typical = burst.unit.mean(1).square().reciprocal()

        burst, signature = rescaled(burst, typical.sqrt()), found.signature * typical.rsqrt().view(-1, 1, 1)
        even: Tensor | None = None
        if not self.acquire_phi or self.keeps_all:  # share each angle's power evenly between the taps
            excess = torch.maximum(angle_power - noise[:, None], 0.02 * noise[:, None]) / typical[:, None]
            even = (excess * burst.y.shape[3] / found.score.shape[1])[:, None, None]

        shape = [self.mixture_logits.shape[0], y.shape[0], burst.codes.shape[0]]
        mixture = Mixture(
            self.mixture_logits.softmax(0).view(-1, 1, 1).expand(shape),
            torch.view_as_complex(self.mixture_mean).view(-1, 1, 1).expand(shape),
            (mixture_scale * self.mixture_log_variance.exp()).view(-1, 1, 1).expand(shape),
        )
        noise = (noise_scale * noise / typical).view(-1, 1, 1, 1, 1).expand(-1, 1, 1, 1, w.shape[4])
        held = Held(slots_of(operator), torch.zeros_like(found.score[:, :1]), w, burst.y)
        # On taps, the candidates that get no slot still count as interference in the first iteration.
        scores = [found.score] if operator.paths is not None else [torch.ones_like(found.score), found.score]
        states: list[State] = []
        for score in scores[: 1 if self.keeps_all else 2]:
            some = Found(found.device, found.delay, found.f, found.g, signature, score)
            operator, _, variance, _ = self.sensing.admit(burst, held, w.real[:, 0], some)
            variance = variance_scale * (variance if even is None else even.expand_as(variance))
            states.append(first_state(operator, variance, mixture, noise, self.alphabet_size))
        return burst, State(operator, states[-1].w, states[0].residual, states[-1].messages, mixture, noise)

    def prepare(self, searches: bool, burst: Burst, state: State, output: Output) -> State:
        """What follows a layer: a search that also lets idle slots go, or the operator's EM step."""
        operator, w, residual, messages, mixture, noise = state
        if not searches:
            if operator.paths is not None:
                operator = self.sensing.refine(burst, operator, mean_of(output))
            return State(operator, w, residual, messages, mixture, noise)
        # An energy over the noise, as a new path's score is, so that the two compete on equal terms.
        energy = tap_energy(w.mean.detach()) / noise.detach().flatten(1).mean(1, keepdim=True)
        priority = energy * ((energy > 1) & (operator.taps < empty_tap(burst)))
        shortlist = self.sensing.search_again(burst, operator, w.mean, w.variance, priority)

        # A new slot's variance is scaled as at the start, and its messages say nothing.
        is_new = (shortlist.order >= operator.taps.shape[1])[:, None, :, None]
        variance = shortlist.variance * torch.where(is_new, self.start_constants.get("start_variance"), 1.0)
        from_symbols = _take(messages.from_symbols.transpose(0, 1), 4, shortlist.order, 1.0).transpose(0, 1)
        messages = Messages(from_symbols.contiguous(), _take(messages.support, 3, shortlist.order, 0.0))
        return State(shortlist.operator, Gaussian(shortlist.w, variance), residual, messages, mixture, noise)

    def activity_logits(self, estimate: Estimate) -> Tensor:
        """The energy detector `detectA`, [B, U]: positive for an active device."""
        if self.energy_threshold > 0:  # as printed, over the M*Na that a device of unit gain has on average
            gain = device_energy(estimate, power(estimate.w).sum(3).mean((2, 3))) * estimate.unit.square()
            return 4 * (gain / self.energy_threshold + 1e-3).log()
        threshold = self.detector_constants.get("activity_threshold") * estimate.w.shape[2]
        return 4 * (device_energy(estimate, estimate.energy) / threshold + 1e-3).log()

    def map_logits(self, estimate: Estimate) -> Tensor:
        """The MAP rule's logits. The temperature changes no decision: it tempers their confidence."""
        return self.detector_constants.get("map_temperature") * estimate.symbol_logits


def _take(x: Tensor, axis: int, slots: Tensor, fresh: float) -> Tensor:
    """The `slots` [B, S] along an axis of x. Those beyond its end are `fresh`."""
    shape, view = list(x.shape), [1] * x.dim()
    shape[axis], view[0], view[axis] = slots.shape[1], slots.shape[0], slots.shape[1]
    joined = torch.cat([x, torch.full_like(x.narrow(axis, 0, 1), fresh)], axis)
    return joined.gather(axis, slots.clamp(max=x.shape[axis]).view(view).expand(shape))
