"""The sliding search. Packets are tracked while they are in view, and reported and subtracted as they leave it."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.link.band import Band
from unfold.link.payload import to_hex
from unfold.numerics import power
from unfold.receivers.common.interface import Receiver
from unfold.receivers.common.slots import used_first
from unfold.receivers.whole.excision import at_unit_peak, clean
from unfold.receivers.whole.grid import code_tables
from unfold.receivers.whole.layer import Fit, empty_fit, subtract
from unfold.receivers.whole.packets import Packets, confidence
from unfold.receivers.whole.receiver import WholeReceiver
from unfold.receivers.whole.report import paths_of
from unfold.receivers.whole.stream import tuning
from unfold.receivers.whole.stream.onsets import Candidates, Windows, find_candidates
from unfold.receivers.whole.stream.resampling import Tuner, reblocked
from unfold.receivers.whole.stream.search import Place, SlidingSearch
from unfold.receivers.whole.tracks import Tracks, combs_of, join, leading, no_tracks, only, pick, siblings
from unfold.receivers.whole.tuning import PACKET_SYMBOLS
from unfold.receivers.whole.weak_paths import with_weak_paths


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


class Listener:
    """The stages of `whole` on a view that moves by one burst at a time."""

    def __init__(self, receiver: Receiver, codes: Tensor, band: Band) -> None:
        if not isinstance(receiver, WholeReceiver):
            raise InputError(f"listening needs a model of the kind `whole`, found {type(receiver).__name__}")
        self.receiver, self.grid, self.scenario = receiver, receiver.grid, band.scenario
        self.tables = code_tables(codes.to(receiver.levels.device))
        self.symbols = self.tables.codes.shape[1]
        self.burst = self.symbols * self.grid.length
        self.search_hz = min(receiver.doppler_hz, band.width_hz / 2)
        self.tuner = Tuner(band, self.search_hz)
        self.view = self.tables.codes.new_zeros(self.scenario.antennas, 0)  # less the packets that have left
        self.windows = Windows(self.burst, self.grid)
        self.first = 0  # the view's first sample
        self.scale = self.tables.gain.new_ones(self.scenario.antennas)
        self.tracks = no_tracks(self.view[None], self.tables, self.grid)
        self.recent: deque[tuple[Packet, Tracks]] = deque(maxlen=tuning.REMEMBERED_PACKETS)
        self.quiet = False  # the view before held no track
        self.sure = self.misread = 0  # packets; the second are strong, yet fit no payload
        self.unexplained = 0  # views that began with clear signal which no packet explained

    def packets(self, blocks: Iterable[Tensor]) -> Iterator[Packet]:
        """Every packet found in blocks [time, Na], in time order, however doubtful its payload."""
        waiting: list[Packet] = []
        ahead = int(tuning.VIEW_BURSTS * self.burst)
        pieces = reblocked(self.tuner.tune(blocks), self.burst)
        while True:
            with torch.inference_mode():  # never across a yield, where it would reach the caller
                piece = next(pieces, None)
                if piece is not None:
                    self._take_in(piece)
                while self.view.shape[1] >= (ahead if piece is not None else 1):
                    waiting += self._step(min(ahead, self.view.shape[1]), piece is None and self.view.shape[1] <= ahead)
            # A packet that began just before the view may yet be overtaken by one just inside it.
            final = (self.first - self.grid.length) * self.scenario.sample_s if piece is not None else torch.inf
            yield from sorted(packet for packet in waiting if packet.time_s < final)
            waiting = [packet for packet in waiting if packet.time_s >= final]
            if piece is None:
                return

    def _take_in(self, piece: Tensor) -> None:
        piece = piece.to(self.view.device)
        if len(piece) > tuning.MIN_CLEANED_SYMBOLS * self.grid.length:
            signal, gain = clean(piece[None], self.grid, self.receiver.carriers)
            torch.view_as_real(signal).mul_(gain[..., None, None])
            self.view = torch.cat([self.view, signal[0]], dim=1)
        elif self.first or self.view.shape[1]:
            self.view = torch.cat([self.view, torch.zeros_like(piece.T)], dim=1)

    def _step(self, length: int, last: bool) -> list[Packet]:
        signal, hop = self._levelled(self.view[:, :length]), length if last else self.burst
        place = Place(first=self.first == 0, last=last, after_silence=self.quiet)
        search, found = SlidingSearch(self.receiver, self.tables, place, self._candidates), []
        with self.receiver.fastest() as receiver:
            # The loop itself runs in Python, since a scripted one takes no search but its own.
            fit = WholeReceiver.cancel(receiver, signal, self._carried_over(receiver, signal), search)
        self.quiet = not (fit.tracks.device >= 0).any()
        due = leading(fit.tracks, self.grid) & (fit.tracks.start < hop)
        leaving = (siblings(fit.tracks, self.grid) & due[:, None]).any(2)
        if leaving.any():
            found = self._rows(*self._decoded(fit._replace(tracks=only(fit.tracks, leaving))), search.noise)
            self.view[:, :length] -= (fit.tracks.beam[leaving] * self.scale).T @ fit.waveforms[leaving]
            self.windows.kept.clear()
        left = search.candidates
        self.unexplained += bool(((left.near == 0) & (left.sigmas > tuning.UNEXPLAINED_SIGMAS)).any())
        self.view, self.first = self.view[:, hop:], self.first + hop
        tracks = only(fit.tracks._replace(start=fit.tracks.start - hop), ~leaving & (fit.tracks.device >= 0))
        self.tracks = pick(tracks, used_first(tracks.device >= 0))
        self._narrow_band()
        return found

    def _levelled(self, view: Tensor) -> Tensor:
        """The view [1, Na, time] with unit power on each antenna. The tracks follow the change of scale."""
        pairs, peak = at_unit_peak(view)
        rms = pairs.flatten(1).norm(dim=1) / view.shape[1] ** 0.5
        scale = torch.where(rms > 0, peak * rms, self.scale)
        beam = self.tracks.beam * (self.scale / scale).clamp(1e-6, 1e6)
        norm = beam.norm(dim=2, keepdim=True).clamp(min=1e-6)
        amplitudes, variance = self.tracks.amplitudes * norm[..., None], self.tracks.variance * norm.square()
        self.tracks = self.tracks._replace(beam=beam / norm, amplitudes=amplitudes, variance=variance)
        self.scale = scale
        return torch.view_as_complex(pairs.div_(torch.where(rms > 0, rms, 1.0)[:, None, None]))[None]

    def _carried_over(self, receiver: WholeReceiver, signal: Tensor) -> Fit:
        """The tracks of the view before, refitted now that more of their packets is in view."""
        if not (self.tracks.device >= 0).any():
            return empty_fit(signal, self.tables, self.grid)
        fit = subtract(signal, self.tracks, self.tables, self.grid)
        return receiver.rounds[0](signal, fit, None, self.tables, self.grid)

    def _candidates(self, fit: Fit) -> Candidates:
        familiar = fit.tracks
        for _, tracks in list(self.recent)[-tuning.FAMILIAR_PACKETS :]:
            familiar = join(familiar, tracks)
        windows = self.windows(fit.residual[0], self.first, self.scale, not (fit.tracks.device >= 0).any())
        return find_candidates(windows, combs_of(familiar), self.burst, self.grid)

    def _decoded(self, fit: Fit) -> tuple[Tracks, Packets]:
        """Weak paths are sought only for packets in doubt, since the search costs a fifth of a step.

        The last layers of `whole` are not run: each view has refitted these tracks already.
        """
        tracks, packets = fit.tracks, self.receiver.read(fit.tracks, self.tables, self.symbols)
        doubted = packets.device[(packets.device >= 0) & (confidence(packets) < tuning.CERTAIN_CONFIDENCE)]
        if len(doubted):
            wanted = (tracks.device[..., None] == doubted).any(-1)
            tracks = with_weak_paths(fit, wanted, self.tables, self.grid, self.receiver.device_slots)
        if (tracks.device >= 0).sum() > (fit.tracks.device >= 0).sum():
            packets = self.receiver.read(tracks, self.tables, self.symbols)
        return tracks, packets

    def _rows(self, tracks: Tracks, packets: Packets, noise: Tensor) -> list[Packet]:
        scenario, found = self.scenario, []
        paths = paths_of(tracks, packets, self.scale[None], self.tables, self.grid, 1)
        energy = power(packets.gains * paths.listed).sum(2) * self.burst * self.tuner.noise_gain / noise
        for slot in paths.listed[0, :, 0].nonzero().flatten().tolist():
            packet = Packet(
                (self.first + int(paths.start[0, slot, 0]) + float(paths.fraction[0, slot, 0])) * scenario.sample_s,
                int(packets.device[0, slot]),
                to_hex(packets.symbol_logits[0, slot].argmax(-1).tolist(), len(scenario.alphabet)),
                float(paths.doppler_cycles[0, slot, 0]) / scenario.symbol_s,
                float(paths.cosines[0, slot, 0]),
                float(paths.cosines[0, slot, 1]),
                10 * float((energy[0, slot] / scenario.packet_bits).log10()),
                float(confidence(packets)[0, slot]),
            )
            # What a strong packet leaves behind at the edge of the view still has its code.
            if not any(self._same(packet, other) for other, _ in self.recent):
                self.recent.append((packet, pick(tracks, packets.slots[:, slot, :1])))
                found.append(packet)
                self.sure += packet.confidence > tuning.SURE_CONFIDENCE
                strong = bool(packets.level_error[0, slot] > tuning.MISREAD_LEVEL_ERROR)
                self.misread += strong and packet.confidence < tuning.SURE_CONFIDENCE
        return found

    def _same(self, one: Packet, other: Packet) -> bool:
        return one.device == other.device and abs(one.time_s - other.time_s) < PACKET_SYMBOLS * self.scenario.symbol_s

    def _narrow_band(self) -> None:
        """Once the last seconds show which Dopplers the traffic has, keep out the noise beyond them."""
        since = self.first * self.scenario.sample_s - tuning.DOPPLER_MEMORY_S
        seen = [
            one.doppler_hz
            for one, _ in self.recent
            if one.confidence > tuning.DOPPLER_CONFIDENCE and one.time_s > since
        ]
        known = len(seen) >= tuning.DOPPLER_PACKETS
        self.tuner.doppler_hz = (min(seen), max(seen)) if known else (-self.search_hz, self.search_hz)
