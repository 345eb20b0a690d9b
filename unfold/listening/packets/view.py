"""The sliding search. Packets are tracked while they are in view, and reported and subtracted as they leave it."""

from collections import Counter, deque
from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.dsp import tuning as shared
from unfold.dsp.combs import comb_deviation
from unfold.dsp.interference.carriers import at_unit_peak
from unfold.dsp.interference.stream import Block, FrontEnd
from unfold.dsp.sliding import SlidingWindow
from unfold.dsp.slots import used_first
from unfold.dsp.tuner import Tuner
from unfold.listening.interface import UNEXPLAINED, Findings, Stretch
from unfold.listening.packets import tuning
from unfold.listening.packets.onsets import Onsets, Windows, find_candidates
from unfold.listening.packets.rows import OVERLOADED, Context, Heard, Packet, RowReader, is_one_packet
from unfold.listening.packets.search import Place, SlidingSearch
from unfold.numerics import power
from unfold.receivers.whole.receiver import WholeReceiver
from unfold.sensing.paths.fit import TrackFit, empty_fit, subtract
from unfold.sensing.paths.tables import CodeTables
from unfold.sensing.paths.tracks import combs_of, join, leading, no_tracks, only, pick, siblings


class PacketView(SlidingWindow):
    """The stages of `whole` on a few bursts' length of cleaned samples, which moves through one stretch."""

    def __init__(self, receiver: WholeReceiver, tables: CodeTables, tuner: Tuner, stretch: Stretch) -> None:
        self.receiver, self.tables, self.tuner, self.stretch = receiver, tables, tuner, stretch
        self.grid, self.scenario = receiver.grid, tuner.band.scenario
        self.burst = tables.codes.shape[1] * self.grid.length
        self.hop = tuning.HOP_BURSTS * self.burst
        self.size = self.hop + int(tuning.AHEAD_BURSTS * self.burst)
        super().__init__(tables.codes.new_zeros(self.scenario.antennas, self.size + self.burst).T)
        self.front_end = FrontEnd(self.scenario, self.burst, receiver.carriers, tables.codes.device)
        self.responses: list[Tensor | None] = []  # the front end's, for each burst's length in view
        self.scale = tables.gain.new_ones(self.scenario.antennas)
        self.tracks = no_tracks(self.samples.T[None], tables, self.grid)
        self.windows, self.reader = Windows(self.burst, self.grid), RowReader(receiver, tables, tuner)
        self.recent: deque[Heard] = deque(maxlen=tuning.REMEMBERED_PACKETS)
        self.quiet = False  # the view before held no track

    def take_in(self, block: Block) -> Iterator[Findings]:
        self.append(block.signal, block.signal.shape[1])
        self.responses.append(block.response if block.interference else None)
        if len(self) >= self.size:
            yield self._step(last=False)

    def finish(self) -> list[Findings]:
        return [self._step(last=True)] if len(self) else []

    def _step(self, last: bool) -> Findings:
        """Search the view, and move it on. The last step takes all that is left."""
        samples = self.samples[: self.size].T
        signal, hop = self._levelled(samples), len(self) if last else self.hop
        place = Place(first=self.first == 0, last=last, after_silence=self.quiet)
        search, counts, rows = SlidingSearch(self.receiver, self.tables, place, self._candidates), Counter[str](), []
        with self.receiver.fastest() as receiver:
            # The loop itself runs in Python, since a scripted one takes no search but its own.
            fit = WholeReceiver.cancel(receiver, signal, self._carried_over(receiver, signal), search)
        self.quiet = not (fit.tracks.device >= 0).any()
        due = leading(fit.tracks, self.grid) & (fit.tracks.start < hop)
        leaving = (siblings(fit.tracks, self.grid) & due[:, None]).any(2)
        if leaving.any():
            context = Context(self.first, self.scale, search.noise, self.responses)
            rows = self._new(self.reader.read(fit._replace(tracks=only(fit.tracks, leaving)), context), counts)
            samples[:, hop:] -= (fit.tracks.beam[leaving] * self.scale).T @ fit.waveforms[leaving][:, hop:]
        counts[UNEXPLAINED] = self._unexplained(search.candidates, hop)
        if counts[UNEXPLAINED] and self._is_overloaded(fit, search.candidates, hop):
            counts[OVERLOADED] = counts[UNEXPLAINED]

        self.advance(hop)
        del self.responses[: tuning.HOP_BURSTS]
        tracks = only(fit.tracks._replace(start=fit.tracks.start - hop), ~leaving & (fit.tracks.device >= 0))
        self.tracks = pick(tracks, used_first(tracks.device >= 0))
        now_s = self.first * self.scenario.sample_s
        self.tuner.follow(sure_dopplers([one.packet for one in self.recent], now_s))
        # A packet that began just before the view may yet be found.
        return Findings(rows, torch.inf if last else now_s - self.scenario.symbol_s, counts, [])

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

    def _carried_over(self, receiver: WholeReceiver, signal: Tensor) -> TrackFit:
        """The tracks of the view before. Those of which more is now in view are refitted."""
        if not (self.tracks.device >= 0).any():
            return empty_fit(signal, self.tables, self.grid)
        fit = subtract(signal, self.tracks, self.tables, self.grid)
        grown = (self.tracks.device >= 0) & (self.tracks.start + self.burst > self.size - self.hop)
        return receiver.rounds[0](signal, fit, grown, self.tables, self.grid) if grown.any() else fit

    def _candidates(self, fit: TrackFit) -> Onsets:
        familiar = fit.tracks
        for heard in list(self.recent)[-tuning.FAMILIAR_PACKETS :]:
            familiar = join(familiar, heard.track)
        windows = self.windows(fit.residual[0], self.first, self.scale)
        return find_candidates(windows, combs_of(familiar), self.burst, self.grid)

    def _new(self, heard: list[Heard], counts: Counter[str]) -> list[Packet]:
        """What a strong packet leaves behind at the edge of the view still has its code."""
        rows = []
        for one in heard:
            if not any(is_one_packet(one.packet, other.packet, self.scenario) for other in self.recent):
                self.recent.append(one)
                rows.append(one.packet)
                if self.stretch.holds(one.packet.time_s):
                    counts.update(one.counts)
        return rows

    def _is_overloaded(self, fit: TrackFit, left: Onsets, hop: int) -> bool:
        """Whether many devices were found, and a comb is left that is too strong to be only their residue."""
        used = fit.tracks.device >= 0
        if len(fit.tracks.device[used].unique()) < tuning.CROWDED_DEVICES:
            return False
        lines = self.tables.codes.shape[1] * self.grid.bins
        left_energy = left.sigmas[left.near < hop].max() * comb_deviation(self.burst, self.grid) * lines * left.noise
        return bool(left_energy > tuning.RESIDUE_SHARE * power(fit.waveforms[used]).sum(1).max())

    def _unexplained(self, left: Onsets, hop: int) -> int:
        """The bursts' lengths that leave the view with a clear comb."""
        firsts = set(left.near[(left.near < hop) & (left.sigmas > tuning.UNEXPLAINED_SIGMAS)].tolist())
        times = {(self.first + first // self.burst * self.burst) * self.scenario.sample_s for first in firsts}
        return sum(self.stretch.holds(time_s + self.scenario.symbol_s) for time_s in times)


def sure_dopplers(packets: list[Packet], now_s: float) -> list[float]:
    """Of the latest packets."""
    since_s = now_s - shared.DOPPLER_MEMORY_S
    latest = packets[-tuning.REMEMBERED_PACKETS :]
    return [one.doppler_hz for one in latest if one.confidence > tuning.DOPPLER_CONFIDENCE and one.time_s > since_s]
