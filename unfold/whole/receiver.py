"""The `whole` receiver: rounds of a search and tracking layers, then the symbols."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from unfold.core.detection import Beliefs, Detection, decide
from unfold.core.interface import Receiver, Trace
from unfold.core.losses import belief_losses
from unfold.core.slots import fixed_shapes, used_first
from unfold.link.bursts import Truth
from unfold.link.scenario import Scenario
from unfold.numerics import padded, power, take
from unfold.whole.combs import Combs, Survey, among, find_combs, unchanged
from unfold.whole.config import WholeConfig
from unfold.whole.excision import clean
from unfold.whole.faint import with_faint_paths
from unfold.whole.grid import Codebook, Grid, codebook, grid_of, noise_peak
from unfold.whole.head import AmplitudeHead
from unfold.whole.identify import identify, running_sums
from unfold.whole.layer import Fit
from unfold.whole.packets import PacketReader, Packets, confidence
from unfold.whole.report import Paths, channel_on_taps, describe, paths_of
from unfold.whole.rounds import Round, disturbed, known, waveforms_in
from unfold.whole.tracks import Tracks, energy, from_sightings, is_echo, join, only, pick


class Result(NamedTuple):
    fit: Fit
    packets: Packets
    paths: Paths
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
        self.doppler_bins, self.symbol_s, self.lags = scenario.doppler_bins, scenario.symbol_s, 7
        self.rounds = nn.ModuleList(Round(config.layers, realigns=True) for _ in range(config.rounds))
        self.last = Round(config.last_layers, realigns=False)
        self.reader = PacketReader(config.devices, config.paths)
        self.head = None if config.head_widths is None else AmplitudeHead(config.head_widths)

    def forward(self, samples: Tensor, codes: Tensor, book: Codebook | None = None) -> Detection:
        if book is None:
            book = codebook(codes, self.lags)
        if torch.jit.is_scripting():
            return self.detect(self.run(samples, book), book)
        else:
            with self.fastest() as receiver:
                return self.detect(receiver.run(samples, book), book)

    def compile_kernels(self) -> None:
        self.script()

    def with_codes(self, codes: Tensor) -> Callable[[Tensor], Detection]:
        return partial(self, codes=codes, book=codebook(codes, self.lags))

    def beliefs(self, samples: Tensor, codes: Tensor) -> Beliefs:
        book = codebook(codes, self.lags)
        return self.beliefs_of(self.run(samples, book), book)

    def losses(self, samples: Tensor, codes: Tensor, truth: Truth) -> dict[str, Tensor]:
        book = codebook(codes, self.lags)
        return self._losses(self.run(samples, book), book, truth)

    def trace(self, samples: Tensor, codes: Tensor, truth: Truth) -> Trace:
        book = codebook(codes, self.lags)
        result = self.run(samples, book)
        return Trace(self._losses(result, book, truth), self.detect(result, book), None, [])

    def run(self, samples: Tensor, book: Codebook) -> Result:
        signal, gain = clean(samples, self.grid, self.carriers)
        fit, noise = self.nothing(signal, book), gain.new_ones(gain.shape[0])
        searching = torch.ones_like(noise, dtype=torch.bool)
        tried: Survey | None = None
        for layers in self.rounds:
            if fixed_shapes() or bool(searching.any()):
                survey = find_combs(fit.residual.detach(), known(fit.tracks), self.grid, self.combs, self.comb_sigmas)
                noise = torch.where(searching, survey.noise, noise)
                fit, new, tried = self.search(fit, survey, tried, searching, book)
                searching = new.any(1)
                if fixed_shapes() or bool(searching.any()):
                    chosen = (new | disturbed(fit.tracks, survey.combs, survey.sigmas, self.grid)) & searching[:, None]
                    fit = layers(signal, fit, chosen, book, self.grid)
                    searching = (new & (fit.tracks.device >= 0)).any(1)
        if fixed_shapes() or bool((fit.tracks.device >= 0).any()):
            fit = self.last(signal, fit, None, book, self.grid)
        tracks = with_faint_paths(fit, book, self.grid, self.device_slots)
        packets = self.read(tracks, book)
        paths = paths_of(tracks, packets, gain, book, self.grid, self.doppler_bins)
        return Result(fit, packets, paths, noise)

    def nothing(self, signal: Tensor, book: Codebook) -> Fit:
        """One free slot."""
        bursts, shifts, bins = signal.shape[0], 2 * self.grid.reach + 1, self.grid.bins
        zero = torch.zeros([bursts, 1], dtype=torch.long, device=signal.device)
        real = signal.real.new_zeros(bursts, 1, 1)
        tracks = Tracks(
            zero - 1,
            zero,
            real.expand(-1, -1, book.modes.shape[0]),
            real.expand(-1, -1, book.trends.shape[0]),
            signal.new_zeros(bursts, 1, signal.shape[1]),
            real.expand(-1, -1, shifts),
            signal.new_zeros(bursts, 1, shifts, bins),
            real.expand(-1, -1, bins) + 1,
        )
        return Fit(tracks, signal.new_zeros(bursts, 1, signal.shape[2]), signal)

    def search(
        self, fit: Fit, survey: Survey, tried: Survey | None, searching: Tensor, book: Codebook
    ) -> tuple[Fit, Tensor, Survey]:
        """Look into the clear combs. Faint ones are mostly noise and need more lags, so they wait till last.

        A comb that was `tried` on all the lags, and has not changed since, holds nothing new.
        """
        new, combs = torch.zeros_like(fit.tracks.device, dtype=torch.bool), survey.combs
        spent = torch.zeros_like(combs.used) if tried is None else unchanged(survey, tried)
        for sigmas, lags in [(6.0, 3), (-1e9, self.lags)]:
            chosen = (survey.sigmas > sigmas) & combs.used & ~spent & (searching & ~new.any(1))[:, None]
            if fixed_shapes() or bool(chosen.any()):
                few = among(combs, chosen)
                sums = running_sums(fit.residual.detach(), few, self.grid)
                fit, new = self.admit(fit, new, self.sight(sums, self.starts(few), few, book, lags), book)
            if lags == self.lags:
                spent = spent | chosen
        return fit, new, Survey(Combs(spent, combs.slope, combs.beam), survey.sigmas, survey.noise)

    def starts(self, combs: Combs) -> Tensor:
        """Three starts [B, C, 3], of which one is within a sixth of the prefix of any delay."""
        sixths = torch.arange(1, 6, 2, device=combs.used.device)
        return (sixths * (self.grid.length - self.grid.bins) // 6).expand(combs.used.shape[0], combs.used.shape[1], -1)

    def sight(self, sums: Tensor, starts: Tensor, combs: Combs, book: Codebook, lags: int) -> Tracks:
        seen = identify(sums, starts, combs, book, self.grid, lags)
        threshold = noise_peak(book, math.log(max(starts.shape[2] / 3, 1.0)))  # each start is another chance for noise
        return from_sightings(seen, combs.beam, threshold, book, self.grid, 3 * self.combs)

    def admit(self, fit: Fit, new: Tensor, found: Tracks, book: Codebook) -> tuple[Fit, Tensor]:
        """Give free slots to the tracks found, unless they are known; and add them to those marked `new` [B, D]."""
        tracks, before = join(fit.tracks, found), new.shape[1]
        old = torch.arange(tracks.device.shape[1], device=new.device) < before
        echo = is_echo(tracks, energy(tracks), book, self.grid)
        used = (tracks.device >= 0) & (old | ~echo)
        order = used_first(used, self.track_slots)
        waveforms = waveforms_in(fit.waveforms, order.clamp(max=before - 1)) * (order < before)[..., None]
        new = take(used & padded(new, used.shape[1], 1), order)
        return Fit(pick(only(tracks, used), order), waveforms, fit.residual), new

    def read(self, tracks: Tracks, book: Codebook, onsets: int = 1) -> Packets:
        """`onsets` counts the symbols at which a packet could have begun. Noise has that many more chances."""
        levels = self.levels
        levels = torch.view_as_complex(levels) if levels.dim() == 2 else torch.complex(levels, torch.zeros_like(levels))
        packets = self.reader(tracks, levels, book, self.grid, onsets)
        if self.head is not None:
            amplitudes, variance = self.head(packets, book.codes[packets.device])
            packets = self.reader.reread(packets, amplitudes, variance, levels)
        return packets

    def beliefs_of(self, result: Result, book: Codebook) -> Beliefs:
        packets, devices = result.packets, book.codes.shape[0]
        taps, channel = channel_on_taps(result.paths, packets.device, self.grid, 2 * self.device_slots)
        activity = by_device(packets.device, packets.activity_logits, devices, -30.0)
        return Beliefs(activity, by_device(packets.device, packets.symbol_logits, devices, 0.0), taps, channel)

    def detect(self, result: Result, book: Codebook) -> Detection:
        packets, devices = result.packets, book.codes.shape[0]
        report, delays = describe(result.paths, packets, self.grid, self.symbol_s, self.device_slots, self.path_slots)
        found, tracked = result.paths.listed.any(-1).sum(1), (result.fit.tracks.device >= 0).sum(1)
        saturated = ((found == self.device_slots) | (tracked == self.track_slots)) & (found < devices)
        detection = decide(self.beliefs_of(result, book), saturated, report)
        if not torch.jit.is_scripting():
            detection = detection._replace(
                confidence=by_device(packets.device, confidence(packets), devices, 0.0) * detection.active,
                unexplained_db=10 * ((power(result.fit.residual).mean((1, 2)) + 1e-12) / result.noise).log10(),
                paths=report._replace(path_delays=delays),
            )
        return detection

    def _losses(self, result: Result, book: Codebook, truth: Truth) -> dict[str, Tensor]:
        beliefs, packets = self.beliefs_of(result, book), result.packets
        losses = belief_losses(beliefs, truth)
        if self.levels.requires_grad:
            del losses["nmse"]  # an alphabet is judged by its symbols alone
        sent = take(truth.active, packets.device) & (packets.device >= 0)
        right = (packets.symbol_logits.argmax(-1) == take(truth.symbols, packets.device)).all(-1)[sent]
        odds = packets.confidence_logits[sent]
        calibration = binary_cross_entropy_with_logits(odds, right.to(odds.dtype), reduction="sum") / max(len(odds), 1)
        return losses | {"confidence": calibration}


def by_device(device: Tensor, values: Tensor, devices: int, default: float) -> Tensor:
    """From packet slots [B, E, ...] to devices [B, U, ...]. Of two slots with one device, the first counts."""
    owns = device[:, None] == torch.arange(devices, device=device.device)[:, None]
    present = owns.any(2).view([device.shape[0], devices] + [1] * (values.dim() - 2))
    return torch.where(present, take(values, owns.long().argmax(2)), default)
