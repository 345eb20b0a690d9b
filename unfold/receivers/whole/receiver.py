"""The `whole` receiver: cancellation stages of a search and tracking layers, then the demapper."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfold.dsp.grid import Grid, grid_of
from unfold.dsp.interference.bursts import clean
from unfold.dsp.interference.front_end import is_changed
from unfold.dsp.slots import fixed_shapes
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import power
from unfold.receivers.detection import Beliefs, Detection, decide
from unfold.receivers.interface import Receiver, Trace
from unfold.receivers.packets.beliefs import beliefs_of, by_device, complex_levels, packet_losses
from unfold.receivers.packets.decoder import PacketDecoder, Packets, confidence
from unfold.receivers.packets.head import AmplitudeHead
from unfold.receivers.packets.report import PacketPaths, describe, paths_of
from unfold.receivers.sizes import warn_of_few_chips
from unfold.receivers.whole.cancellation import CancellationStage, disturbed
from unfold.receivers.whole.config import WholeConfig
from unfold.sensing.paths.fit import TrackFit, empty_fit
from unfold.sensing.paths.search import CombSearch
from unfold.sensing.paths.tables import CodeTables, code_tables
from unfold.sensing.paths.tracks import Tracks
from unfold.sensing.paths.weak_paths import with_weak_paths


class Result(NamedTuple):
    fit: TrackFit
    packets: Packets
    paths: PacketPaths
    noise: Tensor  # [B]


class WholeReceiver(Receiver):
    """`(samples, codes) -> Detection`. It is told nothing of the noise, the gain or the array's calibration."""

    reads = "samples"
    takes_complex_alphabet = True
    grid: Grid

    def __init__(self, scenario: Scenario, config: WholeConfig) -> None:
        super().__init__(scenario)
        self.doppler_hz = max(config.doppler_hz, scenario.search_doppler_hz)
        self.grid = grid_of(scenario, self.doppler_hz)
        self.device_slots, self.track_slots, self.path_slots = config.devices, config.tracks, config.paths
        self.combs, self.comb_sigmas, self.carriers = config.combs, config.comb_sigmas, config.carriers
        self.doppler_bins, self.symbol_s = scenario.doppler_bins, scenario.symbol_s
        self.rounds = nn.ModuleList(CancellationStage(config.layers, realigns=True) for _ in range(config.rounds))
        self.last = CancellationStage(config.last_layers, realigns=False)
        self.reader = PacketDecoder(config.devices, config.paths)
        self.head = None if config.head_widths is None else AmplitudeHead(config.head_widths)

    def forward(self, samples: Tensor, codes: Tensor, tables: CodeTables | None = None) -> Detection:
        if tables is None:
            tables = code_tables(codes)
        if torch.jit.is_scripting():
            return self.detect(self.run(samples, tables), tables)
        else:
            with self.fastest() as receiver:
                return self.detect(receiver.run(samples, tables), tables)

    def compile_kernels(self) -> None:
        self.script()

    def with_codes(self, codes: Tensor) -> Callable[[Tensor], Detection]:
        warn_of_few_chips(*codes.shape[1:])
        return partial(self, codes=codes, tables=code_tables(codes))

    def beliefs(self, samples: Tensor, codes: Tensor) -> Beliefs:
        tables = code_tables(codes)
        return self.beliefs_of(self.run(samples, tables), tables)

    def losses(self, samples: Tensor, codes: Tensor, truth: Truth) -> dict[str, Tensor]:
        tables = code_tables(codes)
        return self._losses(self.run(samples, tables), tables, truth)

    def trace(self, samples: Tensor, codes: Tensor, truth: Truth) -> Trace:
        tables = code_tables(codes)
        result = self.run(samples, tables)
        return Trace(self._losses(result, tables, truth), self.detect(result, tables), None, [])

    def run(self, samples: Tensor, tables: CodeTables) -> Result:
        """Clean, cancel in stages, refit, add the weak paths, and decode."""
        signal, gain, response, suppressed = clean(samples, self.grid, self.carriers)
        noise = gain.new_ones(gain.shape[0])
        search = CombSearch(tables, self.grid, self.combs, self.comb_sigmas, self.track_slots, noise)
        fit = self.cancel(signal, empty_fit(signal, tables, self.grid), search)
        if fixed_shapes() or bool((fit.tracks.device >= 0).any()):
            fit = self.last(signal, fit, None, tables, self.grid)
        tracks = with_weak_paths(fit, fit.tracks.device >= 0, tables, self.grid, self.device_slots)
        packets = self.read(tracks, tables)
        changed = fixed_shapes() or bool(is_changed(suppressed).any())
        paths = paths_of(tracks, packets, gain, response if changed else None, tables, self.grid, self.doppler_bins)
        return Result(fit, packets, paths, search.noise)

    def cancel(self, signal: Tensor, fit: TrackFit, search: CombSearch) -> TrackFit:
        """Search the residual, refit the tracks that this disturbs and subtract them, until nothing new is found."""
        searching = torch.ones(signal.shape[0], dtype=torch.bool, device=signal.device)
        for stage in self.rounds:
            if fixed_shapes() or bool(searching.any()):
                fit, new, survey = search.run(fit, searching)
                searching = new.any(1)
                if fixed_shapes() or bool(searching.any()):
                    chosen = (new | disturbed(fit.tracks, survey.combs, survey.sigmas, search.grid)) & searching[
                        :, None
                    ]
                    fit = stage(signal, fit, chosen, search.tables, search.grid)
                    searching = (new & (fit.tracks.device >= 0)).any(1)
        return fit

    def read(self, tracks: Tracks, tables: CodeTables, onsets: int = 1) -> Packets:
        """`onsets` counts the symbols at which a packet could have begun. Noise has that many more chances."""
        levels = complex_levels(self.levels)
        packets = self.reader(tracks, levels, tables, self.grid, onsets)
        if self.head is not None:
            amplitudes, variance = self.head(packets, tables.codes[packets.device])
            packets = self.reader.reread(packets, amplitudes, variance, levels)
        return packets

    def beliefs_of(self, result: Result, tables: CodeTables) -> Beliefs:
        return beliefs_of(result.packets, result.paths, tables.codes.shape[0], self.grid, 2 * self.device_slots)

    def detect(self, result: Result, tables: CodeTables) -> Detection:
        packets, devices = result.packets, tables.codes.shape[0]
        report, delays = describe(result.paths, packets, self.grid, self.symbol_s, self.device_slots, self.path_slots)
        found, tracked = result.paths.listed.any(-1).sum(1), (result.fit.tracks.device >= 0).sum(1)
        saturated = ((found == self.device_slots) | (tracked == self.track_slots)) & (found < devices)
        detection = decide(self.beliefs_of(result, tables), saturated, report)
        if not torch.jit.is_scripting():
            detection = detection._replace(
                confidence=by_device(packets.device, confidence(packets), devices, 0.0) * detection.active,
                unexplained_db=10 * ((power(result.fit.residual).mean((1, 2)) + 1e-12) / result.noise).log10(),
                paths=report._replace(path_delays=delays),
            )
        return detection

    def _losses(self, result: Result, tables: CodeTables, truth: Truth) -> dict[str, Tensor]:
        confidence = by_device(result.packets.device, result.packets.confidence_logits, len(tables.codes), 0.0)
        return packet_losses(self.beliefs_of(result, tables), confidence, self.levels, truth)
