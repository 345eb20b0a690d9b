"""The readout of the operators `paths` and `samples`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from unfold.dsp.grid import Grid
from unfold.dsp.observation import symbol_index, weakest_angles
from unfold.dsp.slots import fixed_shapes
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import phasor, power, take
from unfold.receivers.packets.beliefs import beliefs_of, by_device, complex_levels, packet_losses
from unfold.receivers.packets.decoder import PacketDecoder, Packets, confidence, log_odds
from unfold.receivers.packets.head import AmplitudeHead
from unfold.receivers.packets.report import describe, paths_of
from unfold.receivers.readouts.interface import Reading, Readout
from unfold.sensing.interface import PATHS_PER_DEVICE, Burst
from unfold.sensing.operator import SensingOperator
from unfold.sensing.paths import tuning
from unfold.sensing.paths.measuring import for_readout, on_antennas
from unfold.sensing.paths.operator import PathOperator
from unfold.sensing.paths.sensing import tables_of
from unfold.sensing.paths.tables import CodeTables
from unfold.sensing.paths.tracks import Tracks, energy, join, only, strength, worth_keeping
from unfold.sensing.paths.weak_paths import weak_paths


class PathReadout(Readout):
    """The readout of `paths` and `samples`. It takes any alphabet, and reports each device's paths.

    Each slot is measured on the residual plus its own signal, so the shrinkage of a prior does not bias it. Slots that
    hold noise, or residue of a stronger path, are dropped. A device's paths are then combined, and demapped.

    Args:
        scenario: The link.
        slots: The largest number of devices in a burst.
        head_widths: The widths of a complex ResNet that corrects the amplitudes of each packet. Untrained, it changes
            nothing. With `[]` the head has no ResNet, and with None there is no head.
    """

    def __init__(self, scenario: Scenario, slots: int | None = None, head_widths: Sequence[int] | None = None) -> None:
        super().__init__(scenario)
        self.decoder = PacketDecoder(scenario, PATHS_PER_DEVICE)
        self.head = None if head_widths is None else AmplitudeHead(tuple(head_widths))
        self.slots, self.symbol_s = slots, scenario.symbol_s
        self.doppler_bins = scenario.doppler_bins

    def forward(self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor) -> Reading:
        """Call `read`. Override this method, and call `read` from it, because TorchScript has no `super()`."""
        return self.read(burst, operator, w, levels)

    def read(self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor) -> Reading:
        """Read a batch of bursts. The arguments are those of `Readout.forward`."""
        paths, tables = operator.real_paths(), tables_of(burst)
        grid, samples, devices = paths.grid, paths.link.symbol_samples, tables.codes.shape[0]
        # Noise has as many chances in y as in the samples, since the search on y also tries every frequency.
        held = paths.amplitudes_of(w)
        residual = paths.residual(paths.by_period(burst.y), held)
        tracks, packets = self.heard(burst, paths, residual, held, complex_levels(levels), samples // grid.length)
        found = paths_of(tracks, packets, burst.gain, burst.response, tables, paths.link, self.doppler_bins)
        limit = self.slots
        slots = max(packets.device.shape[1], min(devices, tuning.LEAST_REPORTED if limit is None else limit))
        report = describe(found, packets, grid, self.symbol_s, slots, self.decoder.paths, grid.length == samples)
        overloaded = is_overloaded(burst, paths, residual, packets)
        odds = by_device(packets.device, crowd_odds(paths, packets, overloaded), devices, 0.0)
        beliefs = beliefs_of(packets, found, devices, grid)
        return Reading(beliefs, odds, report, overloaded)

    def heard(
        self, burst: Burst, paths: PathOperator, residual: Tensor, held: Tensor, levels: Tensor, onsets: int
    ) -> tuple[Tracks, Packets]:
        """Return the tracks, with their beams on the antennas, and their packets. A packet has so many `onsets`."""
        tables, grid, found = paths.tables, paths.grid, paths.measure(residual, held)
        tracks = for_readout(paths, found, on_antennas(burst, paths, found), grid)
        tracks = only(tracks, worth_keeping(tracks, tuning.KEEP_MARGIN_NATS, tables, grid, 1))
        packets = self.packets(tracks, levels, tables, grid, onsets)
        wanted = in_need(paths, tracks, packets)
        if grid.span > grid.bins and (fixed_shapes() or bool(wanted.any())):
            weak = paths.on_tracks(weak_paths(paths, residual, found.amplitudes, wanted))
            if fixed_shapes() or bool((weak.tracks.device >= 0).any()):
                found = weak.measure(residual, torch.zeros_like(weak.tracks.amplitudes[:, :, 0]))
                more = for_readout(weak, found, on_antennas(burst, weak, found), grid)
                tracks = join(tracks, only(more, more.device >= 0))
                packets = self.packets(tracks, levels, tables, grid, onsets)
        return tracks, packets

    def packets(self, tracks: Tracks, levels: Tensor, tables: CodeTables, grid: Grid, onsets: int) -> Packets:
        """Combine each packet's paths, demap them, and apply the head."""
        packets = self.decoder(tracks, levels, tables, grid, onsets)
        if self.head is not None:
            codes = tables.codes[packets.device] * math.sqrt(tables.codes.shape[1])
            packets = self.decoder.corrected(packets, self.head(packets, codes), levels)
        return packets

    def losses(
        self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor, truth: Truth
    ) -> dict[str, Tensor]:
        """Return `belief_losses`, the cross-entropy of the `confidence`, and the `channel_loss` as `w`."""
        reading = self(burst, operator, w, levels)
        losses = packet_losses(reading.beliefs, reading.confidence_logits, levels, truth)
        return losses if levels.requires_grad else losses | {"w": self.channel_loss(burst, operator, w, levels, truth)}

    def channel_loss(self, burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor, truth: Truth) -> Tensor:
        """Return the mean log NMSE of W itself. The reported channel is measured anew, and hardly depends on W."""
        with torch.no_grad():
            target = ideal_w(burst, operator, w, complex_levels(levels), truth)
        energy = power(target).flatten(1).sum(1)
        ratios = power(w - target).flatten(1).sum(1)[energy > 0] / energy[energy > 0]
        return (ratios + 1e-9).log().sum() / max(len(ratios), 1)


def in_need(paths: PathOperator, tracks: Tracks, packets: Packets) -> Tensor:
    """[B, S]: the main paths of the packets that are in doubt, and that a weak path could help."""
    doubtful = (packets.device >= 0) & (confidence(packets) < tuning.DOUBTFUL_CONFIDENCE)
    slots = torch.arange(tracks.device.shape[1], device=doubtful.device)
    wanted = ((packets.slots[..., :1] == slots) & doubtful[..., None]).any(1)
    weak = strength(tracks) < tuning.AMPLE_SYMBOL_SNR * paths.grid.bins
    return wanted & weak & (paths.load()[..., 0] < tuning.WEAK_PATH_LOAD)


def crowd_odds(paths: PathOperator, packets: Packets, overloaded: Tensor) -> Tensor:
    """The confidence logits [B, E], less what no variance shows: slots in one comb confirm each other's errors."""
    load = take(pad(paths.load()[..., 0], [0, tuning.MOST_WEAK_PATHS]), packets.slots[..., 0])
    doubt = (tuning.LOAD_DOUBT * load.clamp(max=1.0) ** 4).maximum(tuning.OVERLOAD_DOUBT * overloaded[:, None])
    return log_odds(logsigmoid(packets.confidence_logits) + (-doubt).log1p())


def is_overloaded(burst: Burst, paths: PathOperator, residual: Tensor, packets: Packets) -> Tensor:
    """[B]: whether the burst has the power of a crowd, of which much is left or many packets are in doubt.

    Strong signal in which nobody is found counts too, although unknown codes would look the same.
    """
    levels, noise = power(burst.y.detach()).flatten(1, 3).mean(1), burst.noise
    if noise is None:
        noise = weakest_angles(levels, 0.0)
    floor, size = noise * (levels > 0).sum(1), burst.y[0, :, :, :, 0].numel()
    signal, left = levels.sum(1) - floor, power(residual.detach()).flatten(1).sum(1) / size - floor
    slots = (paths.tracks.device >= 0).sum(1)
    typical = energy(paths.tracks).sum(1) / slots.clamp(min=1) * paths.grid.bins / size
    doubtful = ((packets.device >= 0) & (confidence(packets) < 0.5)).sum(1)
    confused = (doubtful > tuning.OVERLOAD_DOUBTFUL * slots) & (paths.load().amax((1, 2)) > tuning.OVERLOAD_LOAD)
    stuck = (left > tuning.OVERLOAD_LEFT * signal) & (left > tuning.OVERLOAD_LEFT * floor)
    return (signal > tuning.CROWD_DEVICES * typical) & (stuck | confused)


def ideal_w(burst: Burst, operator: SensingOperator, w: Tensor, levels: Tensor, truth: Truth) -> Tensor:
    """W on these slots if the symbols were known: each is its symbols times one response, by joint least squares."""
    slots, bins = operator.taps.shape[1], w.shape[2]
    symbols = (
        pad(truth.symbols, [0, 0, 0, 1], value=-1).flatten(1).gather(1, symbol_index(operator.taps, bins).flatten(1))
    )
    sent = (levels[symbols] * (symbols >= 0)).unflatten(1, (slots, bins)).mT
    # A slot may be a multiple of the spacing off in Doppler, which turns the phase along l.
    matched = (w + operator.adjoint(burst.y - operator.forward(w)))[:, 0] * sent.conj()[..., None]
    turns = power(torch.fft.fft(matched, dim=1)).sum(3).argmax(1, keepdim=True)
    sent = sent * phasor(turns * torch.arange(bins, device=w.device)[:, None] / bins)
    alone = pad(torch.diag_embed(sent)[:, None], [0, 0, 0, 0, 0, 0, 0, w.shape[1] - 1])
    columns = operator.forward(alone).flatten(1, 3)
    gram = columns.mH @ columns + 1e-3 * torch.eye(slots, device=w.device)
    return alone @ torch.linalg.solve(gram, columns.mH @ burst.y.flatten(1, 3))[:, None, None]
