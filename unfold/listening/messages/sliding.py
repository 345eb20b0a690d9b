"""The stages, on a view that slides along a recording:

    survey -> search -> synchronise -> demap <-> decode -> cancel
      ^------------------------------------------------------'

Each step first tries the starts that have just come into view. It then tries again the oldest ones, now that the
messages which overlap them are cancelled, and goes on for as long as that reveals more. A clear hit that fails, and
a comb that is left, are tried as messages whose Doppler bends.
"""

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.dsp.grid import grid_of
from unfold.dsp.interference.stream import Block, FrontEnd
from unfold.dsp.tuner import Tuner
from unfold.dsp.tuning import DOPPLER_MEMORY_S
from unfold.link.message.coding import all_symbols
from unfold.link.message.format import MessageFormat
from unfold.listening.interface import Findings, Stretch
from unfold.listening.messages import tuning
from unfold.listening.messages.bends import BendSearch
from unfold.listening.messages.cancel import cancel, measure, rebuilt, sketched
from unfold.listening.messages.decode import Decoder, Despread
from unfold.listening.messages.report import Decoded, describe, finished, recorded_halves, response_of
from unfold.listening.messages.search import GUARD, PERIODS, Hit, Sector, StartSearch, distinct
from unfold.listening.messages.survey import SectorSurvey
from unfold.listening.messages.synchronise import MARGIN, Synchronised, Synchroniser
from unfold.listening.messages.tally import Attempt, MessageTally
from unfold.listening.messages.view import SLOT, Layout, MessageView
from unfold.numerics import power

Rates = tuple[float, float]  # the lowest and the highest Doppler rate, in Hz/s


class SlidingReceiver:
    """One pass over a stretch of a recording."""

    def __init__(self, format: MessageFormat, rates: Rates, tuner: Tuner, stretch: Stretch) -> None:
        scenario, self.format, self.rates, self.tuner = tuner.band.scenario, format, rates, tuner
        self.grid, self.layout = grid_of(scenario, tuner.search_hz), Layout(format)
        self.front_end, self.view = FrontEnd(scenario, SLOT), MessageView(self.grid, self.layout)
        self.survey, self.search = SectorSurvey(format, self.grid), StartSearch(format, rates)
        reach_hz = min(tuner.search_hz + tuning.CRYSTAL_PPM * 1e-6 * scenario.carrier_hz, format.rate_hz / 2)
        self.synchronise, self.decode = Synchroniser(format, reach_hz, scenario.carrier_hz), Decoder(format)
        self.bends, self.tally = BendSearch(format), MessageTally(format, stretch)
        self.untried = SLOT  # the first start in the view that has not been searched
        self.failures: list[Hit] = []  # to be tried again
        self.cancelled: list[Decoded] = []  # in the latest step
        self.waiting: dict[Attempt, Decoded] = {}  # by the first try that decoded each
        self.recent: deque[Decoded] = deque(maxlen=tuning.FAMILIAR_MESSAGES)

    def take_in(self, block: Block) -> Iterator[Findings]:
        self.view.add_slot(block)
        if len(self.view.slots) == self.layout.slots:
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
        while self.recent and view.first / self.format.rate_hz - self.recent[0].row.time_s > tuning.FAMILIAR_S:
            self.recent.popleft()
        self._face()
        if oldest:
            self._resolve(range(self.untried, stop), oldest, range(SLOT, stop))
        comb_sigmas = float(self.survey.sigmas(view, oldest).max()) if oldest else 0.0
        closed = range(view.first + oldest.start, view.first + (len(view) if last else oldest.stop))
        counts = self.tally.close(closed, comb_sigmas)

        # A message that is found later may arrive a little before the first start that is searched.
        until_s = (closed.stop - SLOT // 2) / self.format.rate_hz
        due = [attempt for attempt, one in self.waiting.items() if one.row.time_s < until_s]
        rows = finished(view, self.format, self.grid, [self.waiting.pop(attempt) for attempt in due]) if due else []
        if not last:
            view.advance(hop)
            self.untried = stop - hop
            self.failures = [hit._replace(start=hit.start - hop) for hit in self.failures if hit.start >= oldest.stop]
            self.tuner.follow([row.doppler_hz for row, *_ in self.recent if until_s - row.time_s < DOPPLER_MEMORY_S])
        return Findings(rows, until_s, counts, [])

    def _face(self) -> None:
        """Turn the view to where most of the recent messages came from."""
        self.view.face(self.survey.around(self.recent, 0)[0][0] if self.recent else None)

    def _resolve(self, new: range, oldest: range, every: range) -> None:
        cold, earlier, self.cancelled = not self.recent, self.cancelled, []
        self._try(new)
        if cold and self.cancelled:  # the first messages show where to look
            self._try(every)
        starts, removed = oldest, earlier + self.cancelled
        for _ in range(tuning.MOST_ROUNDS):
            if not (revealed := (removed and self._try(starts, removed)) or self._try_leftover(oldest, every)):
                break
            starts, removed = every, list(self.cancelled) if starts is oldest else revealed

    def _try(self, starts: range, removed: list[Decoded] | None = None) -> list[Decoded]:
        """Search, and then decode the hits and the earlier failures, strongest first. Returns the new messages."""
        before, retried = len(self.cancelled), [hit for hit in self.failures if hit.start in starts]
        self.failures = [hit for hit in self.failures if hit.start not in starts]
        hits = distinct(self._search(starts, removed) + retried, self.format)
        while hits:
            # Far weaker hits wait until these are cancelled, since many are only their sidelobes.
            count = sum(hit.height >= tuning.BATCH_RANGE * hits[0].height for hit in hits[: tuning.BATCH])
            cold, failed, hits = not self.recent, self._decode(hits[:count], bent=False), hits[count:]
            self._decode([hit for hit in failed if hit.sigmas > tuning.BEND_SIGMAS], bent=True)
            if cold and self.recent:
                self._face()
        return self.cancelled[before:]

    def _try_leftover(self, oldest: range, every: range) -> list[Decoded]:
        """Take the highest comb that is left for a message whose Doppler bends too much to give a hit."""
        before, (sigmas, sector) = len(self.cancelled), self.survey.leftover(self.view, oldest)
        if sigmas > tuning.BEND_COMB_SIGMAS:
            self._decode([self.bends.likeliest(self.view, sector, every)], bent=True)
        return self.cancelled[before:]

    def _search(self, starts: range, removed: list[Decoded] | None) -> list[Hit]:
        """Everywhere, or only in the combs in which these messages may have hidden others."""
        wanted = self.survey.crowded(removed) if removed else self.survey.offsets_hz
        if not starts or not len(wanted):
            return []
        now_s = (self.view.first + (starts.start + starts.stop + self.format.samples) / 2) / self.format.rate_hz
        sectors = self.survey.sectors(self.survey.sigmas(self.view, starts), self.recent, now_s)
        sectors = [Sector(beam, offsets[torch.isin(offsets, wanted)]) for beam, offsets in sectors]
        return self.search(self.view, [sector for sector in sectors if len(sector.offsets_hz)], starts)

    def _decode(self, hits: list[Hit], bent: bool) -> list[Hit]:
        """Synchronise, decode and cancel a batch. Returns the hits that gave no message."""
        dopplers = (self.bends.curve(self.view, hit) if bent else self.search.straight(hit) for hit in hits)
        found = [(hit, self.synchronise(self.view, hit, doppler)) for hit, doppler in zip(hits, dopplers, strict=True)]
        batch, failed = [(hit, one) for hit, one in found if one], [hit for hit, one in found if not one]
        if not batch:
            return failed
        done: list[Attempt] = []
        received = Despread(*map(torch.cat, zip(*(one.despread for _, one in batch), strict=True)))
        levels = torch.stack([received.strength, received.noise.mean(1)], dim=1).tolist()
        words = self.decode(received)
        good = [data for data in words if data]
        symbols = dict(zip(good, all_symbols(self.format, good), strict=True)) if good else {}
        for (hit, one), (signal, noise), data in zip(batch, levels, words, strict=True):
            arrival = self.view.first + one.timing.arrival
            attempt = Attempt(arrival, float(one.timing.doppler[-1]), signal, noise, one.evidence, data, bent)
            if data is None:
                failed.append(hit)
                if not bent:
                    self.failures.append(hit)
            # A second copy in a batch was measured before the first was cancelled.
            elif not any(self.tally.repeats(attempt, other) for other in done):
                done.append(attempt := self._cancel(hit, one, data, symbols[data], attempt))
            self.tally.add(attempt)
        return failed

    def _cancel(self, hit: Hit, message: Synchronised, data: bytes, symbols: Tensor, attempt: Attempt) -> Attempt:
        """Subtract it, and keep its row unless it repeats one that was measured better."""
        view = self.view
        timing, weights, gain = measure(self.synchronise, message, symbols)
        # A line that fits only part of a message may decode it, but cannot cancel it.
        is_patchy = not attempt.bent and power(gain).min() < tuning.PATCHY_LEVEL * power(gain).mean()
        if is_patchy and (curve := self.synchronise(view, hit, self.bends.curve(view, hit))):
            other = measure(self.synchronise, curve, symbols)
            if power(other[2]).sum() > tuning.CURVE_GAIN * power(gain).sum():
                message, (timing, weights, gain), attempt = curve, other, attempt._replace(bent=True)
        recorded = recorded_halves(message)
        strength = float(power(gain[recorded]).mean())
        chip_snr = PERIODS * strength / max(message.noise, strength / tuning.HIGHEST_SNR)
        build = sketched if chip_snr * (1 + abs(timing.drift)) < tuning.SKETCH_LIMIT else rebuilt
        cancel(view, *build(self.synchronise, timing, gain, symbols), weights)
        if chip_snr > tuning.MASKING_SNR:
            view.forget_combs(timing.start, timing.start + self.format.samples)
        twin = self.tally.twin(attempt)
        if twin is None or (twin in self.waiting and strength > self.waiting[twin].strength):
            row = describe(view, self.format, timing, data)
            beam, response = (
                view.axes[:, : len(weights)] @ weights,
                response_of(view, self.format, self.grid, timing, weights),
            )
            combiner = beam / view.scale / self.tuner.noise_gain**0.5
            self.waiting[twin or attempt] = decoded = Decoded(
                row, beam, response, combiner, strength, chip_snr, recorded
            )
            self.recent.append(decoded)
            self.cancelled.append(decoded)
            rate, (low, high) = row.doppler_rate_hz_per_s, self.rates
            if attempt.bent and max(low - rate, rate - high) > self.search.rate_resolution / 2:
                self.tally.add_drifting(attempt.arrival, rate)
        return attempt
