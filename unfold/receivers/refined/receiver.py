"""The `refined` receiver: searches and refinement layers, unrolled."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from unfold.dsp.observation import observe, observe_codes
from unfold.dsp.residual_power import unexplained_db
from unfold.dsp.slots import fixed_shapes, slots_needed
from unfold.errors import require_count
from unfold.link.array import antenna_positions, to_angles, to_antennas
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.nn.bounded import Bounded, Range
from unfold.numerics import power
from unfold.receivers.confidence import Evidence, leftover_share, tempered
from unfold.receivers.detection import Beliefs, Detection, PathReport, decide
from unfold.receivers.interface import Receiver, Trace
from unfold.receivers.losses import belief_losses, nmse
from unfold.receivers.refined.layer import RefinementLayer, match, symbol_amplitudes
from unfold.receivers.refined.report import channel_on_taps, describe
from unfold.receivers.refined.search import as_devices, drop_weak, merge_paths, propose_paths
from unfold.receivers.refined.signal import AntennaBurst, Devices, detached, joined, listen, render, select, with_paths
from unfold.receivers.sizes import warn_of_few_chips
from unfold.sensing.taps.acquisition import Acquisition

# The strongest path of an active device exceeds log(cells searched) by the margin. Its floor keeps noise out even if
# training meets too few empty bursts to learn that.
DETECTOR_CONSTANTS = {"activity_margin": Range(28, 25, 50), "activity_slope": Range(8, 2, 20)}
SURE_SCORE = 36.0  # of a candidate that counts as real when a search decides to go on: near the detector's threshold
USUAL_DEVICES = 24  # the least slots in a result, so that ordinary bursts have one shape


@dataclass(frozen=True)
class PathConfig:
    """The settings of `refined`.

    Args:
        layers: The number of refinement layers.
        devices: The most devices in one burst. By default there is no limit, but a `.pt2` holds 24 for every 40 codes.
        paths: P, the largest number of paths of one device.
        candidates: The number of devices that a search measures at a time. It goes on while most of them are real.
        find_devices_before: Before these layers, the residual is searched for more devices. There is always a search
            before the first layer.
        find_paths_before: Before these layers, the beam of each device is searched for more paths.
    """

    layers: int = 12
    devices: int | None = None
    paths: int = 6
    candidates: int = 12
    find_devices_before: tuple[int, ...] = (3, 6)
    find_paths_before: tuple[int, ...] = (2, 4, 7, 9)

    def __post_init__(self) -> None:
        for name in ("layers", "paths", "candidates"):
            require_count(f"paths.{name}", getattr(self, name), 1, 1000)
        if self.devices is not None:
            require_count("paths.devices", self.devices, 1, 1000)
        for name in ("find_devices_before", "find_paths_before"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
            for layer in getattr(self, name):
                require_count(f"an entry of paths.{name}", layer, 2)


class RefinedReceiver(Receiver):
    """`(y, codes) -> Detection`, with each device's direction and paths. It assumes few paths and a known array."""

    def __init__(self, scenario: Scenario, config: PathConfig) -> None:
        super().__init__(scenario)
        self.most_devices, self.path_slots, self.candidates = config.devices or 0, config.paths, config.candidates
        self.usual_devices, self.sure_score = config.devices or USUAL_DEVICES, SURE_SCORE
        self.find_devices = [index + 1 in config.find_devices_before for index in range(config.layers)]
        self.find_paths = [index + 1 in config.find_paths_before for index in range(config.layers)]
        self.array_z, self.array_y = scenario.array_z, scenario.array_y
        self.delay_bins, self.doppler_bins = scenario.delay_bins, scenario.doppler_bins
        self.symbol_samples, self.symbol_s = scenario.symbol_samples, scenario.symbol_s
        self.acquisition = Acquisition(scenario)
        self.layers = nn.ModuleList(RefinementLayer(scenario) for _ in range(config.layers))
        self.constants = Bounded(DETECTOR_CONSTANTS)
        warn_of_few_chips(scenario.frames, scenario.doppler_bins, scenario.delay_bins)

    def forward(self, y: Tensor, codes: Tensor, table: Tensor | None = None) -> Detection:
        if not torch.jit.is_scripting() and not fixed_shapes():
            with self.fastest() as receiver:
                beliefs, saturated, report, left = receiver.run(y, codes, table)
            return decide(beliefs, saturated, PathReport(*report))._replace(unexplained_db=unexplained_db(left))
        problem, steps = self.refine(y, codes, table)
        return decide(*self.findings(problem, steps[-1]))

    @torch.jit.export
    def run(self, y: Tensor, codes: Tensor, table: Tensor | None) -> tuple[Beliefs, Tensor, PathReport, Tensor]:
        """The `findings`, and what the active devices leave of y."""
        problem, steps = self.refine(y, codes, table)
        beliefs, saturated, report = self.findings(problem, steps[-1])
        return beliefs, saturated, report, render(problem, drop_weak(steps[-1], self.threshold(problem))).residual

    def compile_kernels(self) -> None:
        self.script()

    def with_codes(self, codes: Tensor) -> Callable[[Tensor], Detection]:
        warn_of_few_chips(*codes.shape[1:])
        return partial(self, codes=codes, table=self.acquisition.code_table(observe_codes(codes)[0]))

    def beliefs(self, y: Tensor, codes: Tensor) -> Beliefs:
        problem, steps = self.refine(y, codes)
        return self.beliefs_of(problem, steps[-1])

    def trace(self, y: Tensor, codes: Tensor, truth: Truth) -> Trace:
        problem, steps = self.refine(y, codes)
        beliefs = [self.beliefs_of(problem, devices) for devices in steps[1:]]
        by_layer = [nmse(each.taps, each.channel, truth) for each in beliefs]
        return Trace(belief_losses(beliefs[-1], truth), decide(*self.findings(problem, steps[-1])), None, by_layer)

    def refine(self, y: Tensor, codes: Tensor, table: Tensor | None = None) -> tuple[AntennaBurst, list[Devices]]:
        """The burst, and its devices: straight from acquisition, and then after each layer."""
        seen = observe(y, codes)
        signal = to_antennas(seen.signal, self.array_z)
        positions = antenna_positions(self.array_z, self.array_y, signal.real)
        rows = seen.codes.mT.flatten(0, 1)
        energy = torch.view_as_real(rows).square().sum((1, 2))
        if table is None:
            table = self.acquisition.code_table(seen.codes)
        signal, positions = signal.transpose(1, 2).flatten(1, 2), positions - positions.mean(0)
        problem = AntennaBurst(signal, rows, energy, positions, seen.unit, table)
        steps = [self.strongest(problem, self.candidates_in(problem, signal, torch.zeros_like(seen.unit) > 0))]
        for index, layer in enumerate(self.layers):
            steps.append(layer(problem, self.search(problem, steps[-1], index)))
        return problem, steps

    def search(self, problem: AntennaBurst, devices: Devices, index: int) -> Devices:
        """The searches that are due before a layer."""
        if self.find_devices[index]:
            devices = drop_weak(devices, 0.7 * self.threshold(problem))
            known = self.by_device(problem, devices, devices.paths.used.any(-1).to(problem.unit.dtype)) > 0
            found = self.candidates_in(problem, render(problem, detached(devices)).residual, known)
            devices = self.strongest(problem, joined(devices, found))
        if self.find_paths[index]:
            frequencies = self.acquisition.frequencies(self.delay_bins, self.levels)
            devices = with_paths(
                devices, merge_paths(devices.paths, propose_paths(problem, detached(devices), frequencies, 2))
            )
        return devices

    def candidates_in(self, problem: AntennaBurst, residual: Tensor, known: Tensor) -> Devices:
        """The likeliest devices in a residual, other than those `known` [B, U]."""
        signal = residual.unflatten(1, (self.delay_bins, -1)).transpose(1, 2)
        beams = self.acquisition.strongest_beams(signal)
        height, beam = self.acquisition.scan(beams, problem.table)
        height = height.unflatten(1, (-1, self.delay_bins))
        is_best = torch.arange(self.delay_bins, device=height.device) == height.argmax(-1, keepdim=True)
        height = height.masked_fill(known[..., None] | ~is_best, -math.inf).flatten(1)
        codes, threshold = problem.codes.unflatten(0, (-1, self.delay_bins)).mT, self.threshold(problem)
        count = self.room(problem) if fixed_shapes() else self.candidates
        found = self.acquisition.measure_ranked(signal, beams, codes, height, beam, count, self.sure_score)
        grid, admitted = self.acquisition.directions(4, self.levels), found.score > 0.5 * threshold
        return as_devices(found, admitted, grid, problem.positions, self.levels, self.delay_bins, self.path_slots)

    def room(self, problem: AntennaBurst) -> int:
        """The most devices that a burst can hold."""
        if self.most_devices > 0:
            return self.most_devices
        devices = problem.unit.shape[1]
        return max(self.usual_devices, 3 * devices // 5) if fixed_shapes() else devices

    def strongest(self, problem: AntennaBurst, devices: Devices) -> Devices:
        """The devices by their strength, in as few slots as they need."""
        strength = devices.paths.strength.amax(-1)
        count = slots_needed(strength > 0, self.room(problem))
        return select(devices, strength.argsort(dim=1, descending=True, stable=True)[:, :count])

    def threshold(self, problem: AntennaBurst) -> Tensor:
        """The strength above which a device is active. Noise peaks grow as the logarithm of the cells searched."""
        return self.constants.get("activity_margin") + math.log(problem.codes.numel())

    def by_device(self, problem: AntennaBurst, devices: Devices, values: Tensor) -> Tensor:
        """From slots [B, D, ...] to devices [B, U, ...]; zero for a device without a slot."""
        trailing = list(values.shape[2:])
        shape = list(devices.identity.shape) + [1] * len(trailing)
        index = devices.identity.view(shape).expand_as(values)
        present = devices.paths.used.any(-1).view(shape)
        return values.new_zeros(list(problem.unit.shape) + trailing).scatter_add(1, index, values * present)

    def listed_paths(self, problem: AntennaBurst, devices: Devices) -> Tensor:
        """The paths [B, D, P] of active devices that stand above the last layer's threshold."""
        strength = devices.paths.strength
        active = strength.amax(-1, keepdim=True) > self.threshold(problem)
        return active & (strength > self.layers[-1].path_threshold())  # type: ignore[operator]

    def beliefs_of(self, problem: AntennaBurst, devices: Devices) -> Beliefs:
        listed = self.listed_paths(problem, devices)
        strength = self.by_device(problem, devices, devices.paths.strength.amax(-1))
        activity = self.constants.get("activity_slope") * (strength.clamp(min=1.0) / self.threshold(problem)).log()
        slots = 3 * max(self.usual_devices, listed.shape[1])
        taps, channel = channel_on_taps(problem, devices, listed, self.doppler_bins, self.array_z, slots)
        logits = devices.symbol_logits if self.training else self.checked_logits(problem, devices)
        return Beliefs(activity, self.by_device(problem, devices, logits), taps, channel)

    def checked_logits(self, problem: AntennaBurst, devices: Devices) -> Tensor:
        """The last layer's symbol logits, made no surer than the signal allows."""
        paths, rendered = devices.paths, render(problem, devices)
        heard, noise = listen(rendered)
        amplitude, energy = symbol_amplitudes(match(rendered, heard, paths.gain), rendered, paths.gain, paths.tap)
        own_power = power(to_angles(rendered.beam, self.array_z)) * power(rendered.waveform).mean(-1, keepdim=True)
        leftover = leftover_share(power(to_angles(rendered.residual, self.array_z)).mean(1), own_power)
        return tempered(devices.symbol_logits, Evidence(amplitude, 0.5 * noise / energy, leftover), self.levels)

    def findings(self, problem: AntennaBurst, devices: Devices) -> tuple[Beliefs, Tensor, PathReport]:
        """The beliefs, whether each burst filled every slot, and the paths."""
        listed = self.listed_paths(problem, devices)
        slots = max(self.usual_devices, listed.shape[1])
        report = describe(problem, devices, listed, self.symbol_samples, self.symbol_s, slots)
        found = listed.any(-1).sum(1)
        saturated = (found == self.room(problem)) & (found < problem.unit.shape[1])
        return self.beliefs_of(problem, devices), saturated, report
