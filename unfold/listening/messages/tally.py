"""Count messages found, decoded and failed, each once, though it may be tried many times."""

import math
from collections import Counter
from typing import NamedTuple

from unfold.link.message.format import SYMBOL_SAMPLES, MessageFormat
from unfold.listening.interface import UNEXPLAINED, Stretch
from unfold.listening.messages import tuning
from unfold.listening.messages.search import one_signal

DECODED, FAILED = "decoded", "failed"
CLEAR_FAILURES = "clear failures"  # of those that failed, the ones that were strong enough to decode
DRIFTING = "drifting at "  # and then the Doppler rate in Hz/s, of a decoded message that lies beyond the search


class Attempt(NamedTuple):
    """One try at decoding."""

    arrival: float  # in the link's samples, from the recording's start
    frequency_hz: float
    strength: float  # the power of a QPSK symbol
    noise: float  # on it
    evidence: float  # that it is a message of this network
    data: bytes | None  # None if it failed
    bent: bool  # whether its Doppler was taken as a curve, of which other tries may have seen any part


class MessageTally:
    def __init__(self, format: MessageFormat, stretch: Stretch) -> None:
        self.format, self.stretch = format, stretch
        self.open: list[Attempt] = []  # those in view
        self.end = math.inf  # of the samples, once it is known. A message that they cut short has not failed
        self.counts = Counter[str]()  # within the stretch, since the last `close`

    def twin(self, attempt: Attempt) -> Attempt | None:
        """The earlier try that decoded the same message, if any."""
        return next((other for other in self.open if self.repeats(attempt, other)), None)

    def repeats(self, attempt: Attempt, other: Attempt) -> bool:
        """The same bytes again, from an echo or from what cancelling has left, and not from another device."""
        if attempt.data != other.data:
            return False
        echo = abs(attempt.arrival - other.arrival) < tuning.ECHO_SAMPLES
        return echo or self._one_signal(attempt, other) or self._is_sidelobe(attempt, other)

    def add(self, attempt: Attempt) -> None:
        if attempt.data is None:
            if attempt.evidence > tuning.FOUND_EVIDENCE:  # the latest try stands
                kept = [other for other in self.open if other.data or not self._one_signal(attempt, other)]
                self.open = [*kept, attempt]
        elif self.twin(attempt) is None:
            self.open.append(attempt)
            self.counts[DECODED] += self._ours(attempt.arrival)

    def add_drifting(self, arrival: float, rate_hz_per_s: float) -> None:
        self.counts[f"{DRIFTING}{rate_hz_per_s:.0f}"] += self._ours(arrival)

    def close(self, starts: range, comb_sigmas: float) -> Counter[str]:
        """The counts of a step, after which `starts` are not tried again. `comb_sigmas` is their highest comb."""
        counts, self.counts = self.counts, Counter()
        if comb_sigmas > tuning.UNEXPLAINED_SIGMAS and not self.open:
            counts[UNEXPLAINED] += self._ours(starts.start) or self._ours(starts.stop)
        for one in self.open:
            due = one.data is None and one.arrival < starts.stop and self._ours(one.arrival)
            is_whole = one.arrival + self.format.samples <= self.end + SYMBOL_SAMPLES
            if due and is_whole and not any(self._explains(other, one) for other in self.open):
                counts[FAILED] += 1
                counts[CLEAR_FAILURES] += one.strength > tuning.CLEAR_SNR * one.noise
        # A decoded message stays for as long as its comb and its residue do.
        self.open = [one for one in self.open if one.arrival >= starts.stop - (self.format.samples if one.data else 0)]
        return counts

    def _ours(self, arrival: float) -> bool:
        return self.stretch.holds(arrival / self.format.rate_hz)

    def _one_signal(self, one: Attempt, other: Attempt) -> bool:
        """A poor try can be off by part of a symbol, and by multiples of 1/Tsym."""
        apart_hz = 0 if one.bent or other.bent else one.frequency_hz - other.frequency_hz
        return one_signal((one.arrival - other.arrival) / 2, apart_hz, self.format)

    def _explains(self, other: Attempt, failure: Attempt) -> bool:
        """A failure may be an early try at a message that was then decoded."""
        return (other.data is not None and self._one_signal(failure, other)) or self._is_sidelobe(failure, other)

    def _is_sidelobe(self, weak: Attempt, strong: Attempt) -> bool:
        """A message also shows, faintly, at any start within half a block of its own."""
        near = abs(weak.arrival - strong.arrival) < self.format.block_symbols * SYMBOL_SAMPLES / 2
        return near and weak.strength < tuning.SIDELOBE_STRENGTH * strong.strength
