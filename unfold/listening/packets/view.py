"""The sliding search. Packets are tracked while they are in view, and reported and subtracted as they leave it."""

from collections import Counter, deque
from collections.abc import Iterator
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.compile.threads import twin_of
from unfold.dsp import tuning as shared
from unfold.dsp.combs import comb_deviation, covariance_by_offset, offsets_of, under_lines
from unfold.dsp.interference.carriers import at_unit_peak
from unfold.dsp.interference.stream import Block, FrontEnd
from unfold.dsp.sliding import SlidingWindow
from unfold.dsp.slots import used_first
from unfold.dsp.tuner import Tuner
from unfold.listening.interface import UNEXPLAINED, Findings, Stretch
from unfold.listening.packets import tuning
from unfold.listening.packets.onsets import Onsets, window_covariances, window_starts
from unfold.listening.packets.rows import OVERLOADED, Context, Heard, Packet, RowReader, is_one_packet
from unfold.listening.packets.search import Place, SlidingSearch
from unfold.numerics import power, take
from unfold.receivers.unfolded import Iterate, UnfoldedReceiver
from unfold.sensing.interface import Burst
from unfold.sensing.paths.basis import beam_basis
from unfold.sensing.paths.operator import PathOperator
from unfold.sensing.paths.sensing import PathSensing, basis_of
from unfold.sensing.paths.tables import CodeTables
from unfold.sensing.paths.tracks import Tracks, energy, join, leading, only, pick, siblings, tracks_at


class PacketView(SlidingWindow):
    """A receiver on a few bursts' length of cleaned samples, which moves through one stretch.

    To the receiver a view is one long burst, in which each slot has its own first symbol. Between views, the `tracks`
    have their beams on the antennas and their amplitudes as the layers left them, in the recording's units.
    """

    def __init__(
        self, receiver: UnfoldedReceiver, tables: CodeTables, table: Tensor, tuner: Tuner, stretch: Stretch
    ) -> None:
        self.receiver, self.tables, self.table = twin_of(receiver), tables, table  # the copy gets a search of ours
        self.tuner, self.stretch, self.sensing = tuner, stretch, cast(PathSensing, self.receiver.sensing)
        self.grid, self.scenario, symbols = self.sensing.grid, tuner.band.scenario, tables.codes.shape[1]
        self.burst = symbols * self.grid.length
        self.hop = tuning.HOP_BURSTS * self.burst
        self.size = self.hop + int(tuning.AHEAD_BURSTS * symbols) * self.grid.length
        super().__init__(tables.codes.new_zeros(self.scenario.antennas, self.size + self.burst).T)
        self.front_end = FrontEnd(self.scenario, self.burst, self.sensing.carriers, tables.codes.device)
        self.responses: list[Tensor | None] = []  # the front end's, for each burst's length in view
        self.scale, zero = tables.gain.new_ones(self.scenario.antennas), tables.gain.new_zeros(1, 1)
        self.none = tracks_at(zero.long() - 1, zero, zero, zero, self.memory[None, :1] * 0, tables, self.grid)
        self.tracks, self.reader = self.none, RowReader(receiver, tuner)
        self.recent: deque[Heard] = deque(maxlen=tuning.REMEMBERED_PACKETS)
        self.halves: list[Tensor] = []  # the covariances of the view before, which this one partly shares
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
        samples, hop = self.samples[: self.size].T, len(self) if last else self.hop
        familiar = self.none
        for heard in list(self.recent)[-tuning.FAMILIAR_PACKETS :]:
            track = heard.track
            familiar = join(
                familiar, track._replace(frequencies=track.frequencies[..., :1], amplitudes=track.amplitudes[:, :, :1])
            )
        burst = self._observed(samples, familiar)
        place = Place(first=self.first == 0, last=last, after_silence=self.quiet)
        self.sensing.search = search = SlidingSearch(self.scenario, self.grid, place, _in_beams(familiar, burst))
        paths, held = self._decoded(burst)

        tracks, counts, rows = paths.tracks, Counter[str](), []
        due = leading(tracks, self.grid) & (tracks.start < hop)
        leaving = (siblings(tracks, self.grid) & due[:, None]).any(2)
        if leaving.any():
            order, residual = used_first(leaving), paths.residual(paths.by_period(burst.y), held)
            some, amplitudes = paths.on_tracks(pick(tracks, order)), take(held, order)
            context = Context(self.first, self.scale, search.candidates.noise[None], self.responses)
            heard_now, responses = self.reader.read(burst, some, residual, amplitudes, context)
            rows = self._new(heard_now, counts)
            waveforms = some.placement.waveforms(some.periods(amplitudes[:, :, None, None])[:, :, 0])[0]
            samples[:, hop:] -= (responses * self.scale).T @ waveforms[:, hop : samples.shape[1]]
        counts[UNEXPLAINED] = self._unexplained(search.candidates, hop)
        if counts[UNEXPLAINED] and self._is_overloaded(tracks, search.candidates, hop):
            counts[OVERLOADED] = counts[UNEXPLAINED]

        self.advance(hop)
        del self.responses[: tuning.HOP_BURSTS]
        self.quiet, staying = not (tracks.device >= 0).any(), ~leaving & (tracks.device >= 0)
        beam = tracks.beam @ basis_of(burst).mT * self.scale
        tracks = only(tracks._replace(start=tracks.start - hop, beam=beam, amplitudes=held[:, :, None]), staying)
        self.tracks = pick(tracks, used_first(staying))
        now_s = self.first * self.scenario.sample_s
        self.tuner.follow(sure_dopplers([one.packet for one in self.recent], now_s))
        # A packet that began just before the view may yet be found.
        return Findings(rows, torch.inf if last else now_s - self.scenario.symbol_s, counts, [])

    def _observed(self, view: Tensor, familiar: Tracks) -> Burst:
        """A view [Na, time] with unit power on each antenna, in beams that hold its combs and the known packets."""
        pairs, peak = at_unit_peak(view)
        rms = pairs.flatten(1).norm(dim=1) / view.shape[1] ** 0.5
        before, self.scale = self.scale, torch.where(rms > 0, peak * rms, self.scale)
        signal = torch.view_as_complex(pairs.div_(torch.where(rms > 0, rms, 1.0)[:, None, None]))
        if spare := -signal.shape[1] % self.grid.length:
            signal = pad(signal, [0, spare])

        firsts, half = window_starts(signal.shape[1], self.burst)
        change = before / self.scale
        known_halves = self.halves if view.shape[1] == self.size and self.hop % half == 0 else []
        halves = [one * (change[:, None] * change) for one in known_halves[self.hop // half :]]
        for first in firsts[len(halves) :]:
            halves.append(covariance_by_offset(signal[None, :, first : first + half], self.grid)[0])
        self.halves = halves
        covariance = under_lines(window_covariances(halves), offsets_of(half, self.grid, rms)[1]).flatten(0, 1)[None]
        carried = self.tracks.beam / self.scale
        known = torch.cat([carried / carried.norm(dim=2, keepdim=True).clamp(min=1e-30), familiar.beam], dim=1)
        known = known * (torch.cat([self.tracks.device, familiar.device], dim=1) >= 0)[..., None]
        deviation = comb_deviation(2 * half, self.grid)
        basis = beam_basis(covariance, deviation, known, self.sensing.beams, self.grid, tuning.BASIS_MARGIN_SIGMAS)
        return self.sensing.of_samples(signal[None], self.scale[None], None, basis, self.tables, self.table)

    def _decoded(self, burst: Burst) -> tuple[PathOperator, Tensor]:
        """Run the receiver from the tracks of the view before. Return its slots, and their amplitudes [1, S, M]."""
        _, problem, state = self.receiver.start(burst)
        if (self.tracks.device >= 0).any():
            tracks = _in_beams(self.tracks._replace(beam=self.tracks.beam / self.scale), burst)
            operator = self.sensing.on_tracks(burst, tracks, torch.zeros_like(tracks.start))
            w = operator.from_beams(tracks.amplitudes[:, :, 0])
            problem, state = problem._replace(operator=operator), Iterate(w, power(w[:, 0]), state.memory)
        operator, w = self.receiver.run(burst, problem, state, None, False)[0][-1]
        paths = operator.real_paths()
        return paths, paths.amplitudes_of(torch.view_as_complex(torch.view_as_real(w).nan_to_num(0.0, 0.0, 0.0)))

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

    def _is_overloaded(self, tracks: Tracks, left: Onsets, hop: int) -> bool:
        """Whether many devices were found, and a comb is left that is too strong to be only their residue."""
        used = tracks.device >= 0
        if len(tracks.device[used].unique()) < tuning.CROWDED_DEVICES:
            return False
        lines = self.tables.codes.shape[1] * self.grid.bins
        left_energy = left.sigmas[left.near < hop].max() * comb_deviation(self.burst, self.grid) * lines * left.noise
        return bool(left_energy > tuning.RESIDUE_SHARE * self.grid.bins * energy(tracks).max())

    def _unexplained(self, left: Onsets, hop: int) -> int:
        """The bursts' lengths that leave the view with a clear comb."""
        firsts = set(left.near[(left.near < hop) & (left.sigmas > tuning.UNEXPLAINED_SIGMAS)].tolist())
        times = {(self.first + first // self.burst * self.burst) * self.scenario.sample_s for first in firsts}
        return sum(self.stretch.holds(time_s + self.scenario.symbol_s) for time_s in times)


def _in_beams(tracks: Tracks, burst: Burst) -> Tracks:
    """From beams of any norm on the antennas to unit ones in the burst's basis."""
    beam = tracks.beam @ basis_of(burst).conj()
    norm = beam.norm(dim=2, keepdim=True).clamp(min=1e-12)
    return tracks._replace(beam=beam / norm, amplitudes=tracks.amplitudes * norm[..., None])


def sure_dopplers(packets: list[Packet], now_s: float) -> list[float]:
    """Of the latest packets."""
    since_s = now_s - shared.DOPPLER_MEMORY_S
    latest = packets[-tuning.REMEMBERED_PACKETS :]
    return [one.doppler_hz for one in latest if one.confidence > tuning.DOPPLER_CONFIDENCE and one.time_s > since_s]
