"""The stages, on a view that slides along a recording:

    survey -> search -> synchronise -> demap <-> decode -> cancel
      ^------------------------------------------------------'

Each step first tries the starts that have just come into view. It then tries again the oldest ones, now that the
messages which overlap them are cancelled, and goes on for as long as that reveals more.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch

from unfold.dsp.grid import Grid, grid_of
from unfold.dsp.interference.stream import Block, FrontEnd
from unfold.dsp.tuner import Tuner
from unfold.link.message.format import MessageFormat
from unfold.link.scenario import Scenario
from unfold.listening.interface import Findings, Stretch
from unfold.listening.messages import tuning
from unfold.listening.messages.cancel import cancel
from unfold.listening.messages.decode import Decoder
from unfold.listening.messages.demap import Despread
from unfold.listening.messages.report import Decoded, describe, recent_dopplers, recorded_halves
from unfold.listening.messages.search import GUARD, PERIODS, Hit, StartSearch, distinct
from unfold.listening.messages.survey import Cancelled, Familiar, SectorSurvey, crowded_combs
from unfold.listening.messages.synchronise import MARGIN, Synchronised, Synchroniser
from unfold.listening.messages.tally import Attempt, MessageTally
from unfold.listening.messages.view import SLOT, Layout, MessageView
from unfold.numerics import power

Rates = tuple[float, float]  # the lowest and the highest Doppler rate, in Hz/s


class MessageStages(NamedTuple):
    grid: Grid
    survey: SectorSurvey
    search: StartSearch
    synchronise: Synchroniser
    decode: Decoder
    rates: Rates  # those that are searched

    @classmethod
    def of(cls, format: MessageFormat, scenario: Scenario, doppler_hz: float, rates: Rates) -> "MessageStages":
        grid = grid_of(scenario, doppler_hz)
        reach_hz = min(doppler_hz + tuning.CRYSTAL_PPM * 1e-6 * scenario.carrier_hz, format.rate_hz / 2)
        return cls(
            grid,
            SectorSurvey(format, grid),
            StartSearch(format, rates),
            Synchroniser(format, grid, reach_hz, scenario.carrier_hz),
            Decoder(format),
            rates,
        )


class SlidingReceiver:
    """One pass over a stretch of a recording."""

    def __init__(self, stages: MessageStages, tuner: Tuner, stretch: Stretch) -> None:
        self.grid, self.survey, self.search, self.synchronise, self.decode, self.rates = stages
        self.format, self.tuner = stages.decode.format, tuner
        self.layout, self.tally = Layout.of(self.format), MessageTally(self.format, stretch)
        self.front_end = FrontEnd(tuner.band.scenario, SLOT)
        self.view = MessageView(tuner.band.scenario.antennas, self.layout)
        self.untried = SLOT  # the first start in the view that has not been searched
        self.failures: list[Hit] = []  # to be tried again
        self.cancelled: list[Cancelled] = []  # in the latest step
        self.waiting: dict[Attempt, Decoded] = {}  # by the first try that decoded each
        self.recent: deque[Decoded] = deque(maxlen=tuning.FAMILIAR_MESSAGES)
        self.probes_left = tuning.PROBES

    def take_in(self, block: Block) -> Iterator[Findings]:
        self.view.add_slot(block)
        if self.view.full:
            yield self._step(last=False)

    def finish(self) -> Iterator[Findings]:
        self.tally.end = self.view.first + len(self.view)
        for _ in range(self.layout.silent):
            yield from self.take_in(self.view.silence)
        yield self._step(last=True)

    def _step(self, last: bool) -> Findings:
        view, hop = self.view, self.layout.hop * SLOT
        stop = len(view) - self.format.samples - GUARD - MARGIN
        oldest = range(SLOT, stop if last else SLOT + hop)
        view.level()
        self._resolve(range(self.untried, stop), oldest, range(SLOT, stop))
        comb_sigmas = float(self.survey.sigmas(view, oldest).max()) if oldest else 0.0
        if comb_sigmas > tuning.PROBE_SIGMAS and self.probes_left:
            self._probe(oldest)
        closed = range(view.first + oldest.start, view.first + (len(view) if last else oldest.stop))
        counts = self.tally.close(closed, comb_sigmas)

        # A message that is found later may arrive a little before the first start that is searched.
        until_s = (closed.stop - SLOT // 2) / self.format.rate_hz
        due = [attempt for attempt, one in self.waiting.items() if one.row.time_s < until_s]
        rows = sorted(self.waiting.pop(attempt).finished(view, self.format) for attempt in due)
        if not last:
            view.advance(hop)
            self.untried = stop - hop
            self.failures = [hit._replace(start=hit.start - hop) for hit in self.failures if hit.start >= oldest.stop]
            self.tuner.follow(recent_dopplers((one.row for one in self.recent), until_s))
        return Findings(rows, until_s, counts, [])

    def _resolve(self, new: range, oldest: range, every: range) -> None:
        cold, earlier = not self._familiar(new), self.cancelled
        self.cancelled = self._try(self._search(new))
        removed = earlier + self.cancelled
        if cold and removed:  # the first messages show where to look
            self.cancelled += self._again(every, None)
            removed = self.cancelled
        starts = oldest
        for _ in range(tuning.MOST_ROUNDS):
            if not removed or not (revealed := self._again(starts, removed)):
                break
            self.cancelled += revealed
            starts, removed = every, self.cancelled if starts is oldest else revealed

    def _again(self, starts: range, removed: list[Cancelled] | None) -> list[Cancelled]:
        """Search anew, and retry what failed."""
        retried = [hit for hit in self.failures if hit.start in starts]
        self.failures = [hit for hit in self.failures if hit.start not in starts]
        return self._try(distinct(self._search(starts, removed) + retried, self.format))

    def _search(self, starts: range, cancelled: list[Cancelled] | None = None) -> list[Hit]:
        """Everywhere, or only in the combs in which these messages may have hidden others."""
        crowded = None if cancelled is None else crowded_combs(cancelled, self.format)
        if not starts or (crowded is not None and not len(crowded[0])):
            return []
        sectors = self.survey.sectors(self.survey.sigmas(self.view, starts), self._familiar(starts))
        sectors = [sector.near(*crowded, self.format) for sector in sectors] if crowded else sectors
        return self.search(self.view, [sector for sector in sectors if len(sector.offsets_hz)], starts)

    def _probe(self, starts: range) -> None:
        """Count the messages in the strongest comb that is left, if their Doppler rates lie beyond the search."""
        self.probes_left -= 1
        reach = tuning.PROBE_LINES / (self.format.symbol_s * self.format.airtime_s)
        search = StartSearch(self.format, (-reach, reach))
        hits = search(self.view, [self.survey.strongest(self.survey.sigmas(self.view, starts))], starts)
        for hit in hits[: tuning.PROBE_HITS]:
            if one := self.synchronise(self.view, search.refined(hit)):
                rate = one.timing.rate_hz_per_s
                data = None if self.rates[0] <= rate <= self.rates[1] else self.decode(one.despread)[0]
                if data and all(data != other.data for other in self.tally.open):
                    self.tally.add_drifting(self.view.first + one.timing.arrival, rate)

    def _try(self, hits: list[Hit]) -> list[Cancelled]:
        """Decode and cancel hits, strongest first. Returns the new messages."""
        new: list[Cancelled] = []
        while hits:
            # Far weaker hits wait until these are cancelled, since many are only their sidelobes.
            count = sum(hit.height >= tuning.BATCH_RANGE * hits[0].height for hit in hits[: tuning.BATCH])
            found = [(hit, self.synchronise(self.view, self.search.refined(hit))) for hit in hits[:count]]
            if batch := [(hit, one) for hit, one in found if one]:
                new += self._decode_and_cancel(batch)
            hits = hits[count:]
        return new

    def _decode_and_cancel(self, batch: list[tuple[Hit, Synchronised]]) -> Iterator[Cancelled]:
        done: list[Attempt] = []
        received = Despread(*map(torch.cat, zip(*(one.despread for _, one in batch), strict=True)))
        levels = torch.stack([received.strength, received.noise.mean(1)], dim=1).tolist()
        for (hit, one), level, data in zip(batch, levels, self.decode(received), strict=True):
            arrival, (signal, noise) = self.view.first + one.timing.arrival, level
            attempt = Attempt(arrival, one.timing.frequency_hz, signal, noise, one.evidence, data)
            if data is None:
                self.failures.append(hit)
            # A second copy in a batch was measured before the first was cancelled.
            elif not any(self.tally.repeats(attempt, other) for other in done):
                done.append(attempt)
                yield from self._cancel(one, data, attempt)
            self.tally.add(attempt)

    def _cancel(self, message: Synchronised, data: bytes, attempt: Attempt) -> Iterator[Cancelled]:
        """Subtract it, and keep its row unless it repeats one that was measured better."""
        recorded = recorded_halves(self.view, self.format, message)
        channel = cancel(self.view, self.synchronise, message, data)
        strength = float(power(channel.gain[recorded]).mean())
        chip_snr = PERIODS * strength / max(message.noise, strength / tuning.HIGHEST_SNR)
        if chip_snr > tuning.MASKING_SNR:
            self.view.forget_combs(message.timing.start, message.timing.start + self.format.samples)
        twin = self.tally.twin(attempt)
        if twin is None or (twin in self.waiting and strength > self.waiting[twin].strength):
            row = describe(self.view, self.format, self.grid, channel, data)
            self.recent.append(Decoded(row, channel.beam, self.view.scale, strength, self.tuner.noise_gain, recorded))
            self.waiting[twin or attempt] = self.recent[-1]
            yield Cancelled(row.time_s, channel.timing.frequency_hz, chip_snr)

    def _familiar(self, starts: range) -> list[Familiar]:
        now_s = (self.view.first + (starts.start + starts.stop + self.format.samples) / 2) / self.format.rate_hz
        return [
            Familiar(beam, row.doppler_hz + row.doppler_rate_hz_per_s * (now_s - row.time_s))
            for row, beam, *_ in self.recent
            if now_s - row.time_s < tuning.FAMILIAR_S
        ]
