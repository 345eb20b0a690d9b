"""The sliding search. Packets are tracked while they are in view, and reported and subtracted as they leave it."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.core.interface import Receiver
from unfold.core.slots import used_first
from unfold.errors import InputError
from unfold.link.band import Band
from unfold.link.payload import to_hex
from unfold.numerics import power
from unfold.stream.onsets import Leads, Windows, find_leads, likely_starts
from unfold.stream.resampling import Tuner, reblocked
from unfold.whole.combs import Combs
from unfold.whole.excision import clean
from unfold.whole.grid import codebook
from unfold.whole.identify import running_sums
from unfold.whole.layer import Fit, subtract
from unfold.whole.packets import confidence
from unfold.whole.receiver import WholeReceiver
from unfold.whole.report import paths_of
from unfold.whole.rounds import disturbed, known
from unfold.whole.tracks import Tracks, join, leading, only, pick, siblings


class Packet(NamedTuple):
    """A row of `listen`'s output."""

    time_s: float  # the arrival of the first sample of the first prefix, from the recording's start
    device: int
    payload: str
    doppler_hz: float
    cos_z: float
    cos_y: float
    ebn0_db: float
    confidence: float


class Effort(NamedTuple):
    """How hard one pass of a search looks."""

    sigmas: float
    combs: int
    starts: int
    lags: int
    waits: bool  # it leaves the newest window to the next view


# Each is tried only if those before it found nothing. Packets that overlap in one comb hide each other's onsets, so the
# second tries every start.
EFFORTS = (Effort(7.0, 8, 12, 3, False), Effort(8.0, 2, 10_000, 3, True), Effort(3.7, 5, 18, 6, True))
CLEAR_SIGMAS = 15.0


class Listener:
    """Its view is two and a half bursts long, and moves by one. So when a packet leaves, at least half of every packet
    that overlaps it has been seen, and is subtracted.
    """

    def __init__(self, receiver: Receiver, codes: Tensor, band: Band) -> None:
        if not isinstance(receiver, WholeReceiver):
            raise InputError(f"listening needs a model of the kind `whole`, found {type(receiver).__name__}")
        self.receiver, self.grid, self.scenario = receiver, receiver.grid, band.scenario
        self.book = codebook(codes.to(receiver.levels.device), receiver.lags)
        self.symbols = self.book.codes.shape[1]
        self.burst = self.symbols * self.grid.length
        self.search_hz = min(receiver.doppler_hz, band.width_hz / 2)
        self.tuner = Tuner(band, self.search_hz)
        self.view = self.book.codes.new_zeros(self.scenario.antennas, 0)  # less the packets that have left
        self.windows = Windows(self.burst, self.grid)
        self.first = 0  # the view's first sample
        self.scale = self.book.gain.new_ones(self.scenario.antennas)
        self.tracks = receiver.nothing(self.view[None], self.book).tracks
        self.recent: deque[tuple[Packet, Tracks]] = deque(maxlen=32)
        self.quiet = False  # the view before held no track
        self.sure = self.misread = 0  # packets; the second are strong, yet fit no payload
        self.unexplained = 0  # views that began with clear signal which no packet explained

    def packets(self, blocks: Iterable[Tensor]) -> Iterator[Packet]:
        """Every packet found in blocks [time, Na], in time order, however doubtful its payload."""
        waiting: list[Packet] = []
        ahead = self.burst * 5 // 2
        pieces = reblocked(self.tuner.tune(blocks), self.burst)
        while True:
            with torch.inference_mode():  # never across a yield, where it would reach the caller
                piece = next(pieces, None)
                if piece is not None:
                    self._take_in(piece)
                while self.view.shape[1] >= (ahead if piece is not None else 1):
                    waiting += self._step(min(ahead, self.view.shape[1]), piece is None and self.view.shape[1] <= ahead)
            # A packet that began just before the view may yet be overtaken by one just inside it.
            settled = (self.first - self.grid.length) * self.scenario.sample_s if piece is not None else torch.inf
            yield from sorted(packet for packet in waiting if packet.time_s < settled)
            waiting = [packet for packet in waiting if packet.time_s >= settled]
            if piece is None:
                return

    def _take_in(self, piece: Tensor) -> None:
        piece = piece.to(self.view.device)
        if len(piece) > 4 * self.grid.length:  # any less is no measure of a carrier
            signal, gain = clean(piece[None], self.grid, self.receiver.carriers)
            torch.view_as_real(signal).mul_(gain[..., None, None])
            self.view = torch.cat([self.view, signal[0]], dim=1)
        elif self.first or self.view.shape[1]:
            self.view = torch.cat([self.view, torch.zeros_like(piece.T)], dim=1)

    def _step(self, length: int, last: bool) -> list[Packet]:
        signal = self._levelled(self.view[:, :length])
        with self.receiver.fastest() as receiver:
            fit, leads = self._fit(receiver, signal, last)
        tracks, hop = fit.tracks, length if last else self.burst
        self.quiet = not (tracks.device >= 0).any()
        due = leading(tracks, self.grid) & (tracks.start < hop)
        leaving = (siblings(tracks, self.grid) & due[:, None]).any(2)
        self.unexplained += bool(((leads.near == 0) & (leads.sigmas > CLEAR_SIGMAS)).any())
        found = []
        if leaving.any():
            found = self._read(only(tracks, leaving), leads.noise)
            self.view[:, :length] -= (tracks.beam[leaving] * self.scale).T @ fit.waveforms[leaving]
            self.windows.kept.clear()
        self.view, self.first = self.view[:, hop:], self.first + hop
        tracks = only(tracks._replace(start=tracks.start - hop), ~leaving & (tracks.device >= 0))
        self.tracks = pick(tracks, used_first(tracks.device >= 0))
        self._narrow_band()
        return found

    def _levelled(self, view: Tensor) -> Tensor:
        """The view [1, Na, time] with unit power on each antenna. The tracks follow the change of scale."""
        pairs = torch.view_as_real(view).flatten(1)
        peak = torch.maximum(pairs.amax(1), -pairs.amin(1))
        scale = torch.where(peak > 0, peak, self.scale)
        pairs = pairs / scale[:, None]
        rms = torch.where(peak > 0, pairs.norm(dim=1) / view.shape[1] ** 0.5, 1.0)
        beam = self.tracks.beam * (self.scale / (scale * rms)).clamp(1e-6, 1e6)
        norm = beam.norm(dim=2, keepdim=True).clamp(min=1e-6)
        amplitudes, variance = self.tracks.amplitudes * norm[..., None], self.tracks.variance * norm.square()
        self.tracks = self.tracks._replace(beam=beam / norm, amplitudes=amplitudes, variance=variance)
        self.scale = scale * rms
        return torch.view_as_complex(pairs.div_(rms[:, None]).view(1, len(view), -1, 2))

    def _fit(self, receiver: WholeReceiver, signal: Tensor, last: bool) -> tuple[Fit, Leads]:
        book, grid = self.book, self.grid
        if (self.tracks.device >= 0).any():
            fit = receiver.rounds[0](signal, subtract(signal, self.tracks, book, grid), None, book, grid)
        else:
            fit = self.receiver.nothing(signal, book)
        for layers in receiver.rounds:
            familiar = fit.tracks
            for _, tracks in list(self.recent)[-4:]:
                familiar = join(familiar, tracks)
            windows = self.windows(fit.residual[0], self.first, self.scale, not (fit.tracks.device >= 0).any())
            leads = find_leads(windows, known(familiar), self.burst, grid, 6)
            fit, new = self._search(receiver, fit, leads, last)
            if new.any():
                chosen = new | disturbed(fit.tracks, leads.combs, leads.sigmas[None], grid)
                fit = layers(signal, fit, chosen, book, grid)
            if not (new & (fit.tracks.device >= 0)).any():
                break
        return fit, leads

    def _search(self, receiver: WholeReceiver, fit: Fit, leads: Leads, last: bool) -> tuple[Fit, Tensor]:
        """Packets of which half or more is in view. Those that began before it have had their turn."""
        new, half = torch.zeros_like(fit.tracks.device, dtype=torch.bool), self.burst // 2
        span = range(half if self.first else 0, max(fit.residual.shape[2], half + 1))
        for effort in EFFORTS:
            # With one period to a symbol there is no comb, and energy alone may show nothing.
            wanted = (leads.sigmas > effort.sigmas) | (effort.starts > 100 and self.grid.span == self.grid.bins)
            if effort.waits and not last:
                wanted &= leads.near < fit.residual.shape[2] - self.burst
            if effort.waits and self.quiet:  # the oldest window was looked into then, and is as it was
                wanted &= leads.near > 0
            chosen = wanted.nonzero()[: effort.combs, 0]
            if len(chosen) and not new.any():
                combs = Combs(*(part[:, chosen] for part in leads.combs))
                sums = running_sums(fit.residual, combs, self.grid, half)
                starts = likely_starts(sums[0], leads.near[chosen] + half, span, self.symbols, self.grid, effort.starts)
                found = receiver.sight(sums, starts[None], combs, self.book, effort.lags)
                found = found._replace(start=found.start - half)
                fit, new = receiver.admit(fit, new, found, self.book)
        return fit, new

    def _read(self, tracks: Tracks, noise: Tensor) -> list[Packet]:
        scenario, found = self.scenario, []
        packets = self.receiver.read(tracks, self.book, self.symbols)
        paths = paths_of(tracks, packets, self.scale[None], self.book, self.grid, 1)
        energy = power(packets.gains * paths.listed).sum(2) * self.burst * self.tuner.noise_gain / noise
        for slot in paths.listed[0, :, 0].nonzero().flatten().tolist():
            packet = Packet(
                (self.first + int(paths.start[0, slot, 0]) + float(paths.fraction[0, slot, 0])) * scenario.sample_s,
                int(packets.device[0, slot]),
                to_hex(packets.symbol_logits[0, slot].argmax(-1).tolist(), len(scenario.alphabet)),
                float(paths.turns[0, slot, 0]) / scenario.symbol_s,
                float(paths.cosines[0, slot, 0]),
                float(paths.cosines[0, slot, 1]),
                10 * float((energy[0, slot] / scenario.packet_bits).log10()),
                float(confidence(packets)[0, slot]),
            )
            # What a strong packet leaves behind at the edge of the view still has its code.
            if not any(self._same(packet, other) for other, _ in self.recent):
                self.recent.append((packet, pick(tracks, packets.slots[:, slot, :1])))
                found.append(packet)
                self.sure += packet.confidence > 0.5
                self.misread += packet.confidence < 0.5 and bool(packets.misfit[0, slot] > 3)
        return found

    def _same(self, one: Packet, other: Packet) -> bool:
        return one.device == other.device and abs(one.time_s - other.time_s) < 2 * self.scenario.symbol_s

    def _narrow_band(self) -> None:
        """Once the last seconds show which Dopplers the sky has, keep out the noise beyond them."""
        now = self.first * self.scenario.sample_s
        seen = [packet.doppler_hz for packet, _ in self.recent if packet.confidence > 0.9 and now - packet.time_s < 5]
        self.tuner.doppler_hz = (min(seen), max(seen)) if len(seen) >= 16 else (-self.search_hz, self.search_hz)
