"""Count messages found, decoded and failed, each once, though it may be tried many times."""

from collections import Counter
from typing import NamedTuple

from unfold.link.message.format import RATE_HZ, SYMBOL_SAMPLES, MessageFormat
from unfold.receivers.common.listening import UNEXPLAINED, Stretch
from unfold.receivers.message import tuning

DECODED, FAILED = "decoded", "failed"
CLEAR_FAILURES = "clear failures"  # of those that failed, the ones that were strong enough to decode


class Attempt(NamedTuple):
    """One try at decoding."""

    arrival: float  # in the link's samples, from the recording's start
    data: bytes | None  # None if it failed
    snr: float  # of a QPSK symbol
    evidence: float  # that it is a message of this network

    def repeats(self, other: "Attempt") -> bool:
        """The same bytes at the same time: an echo, or what cancelling has left."""
        return self.data == other.data and abs(self.arrival - other.arrival) < tuning.ECHO_SYMBOLS * SYMBOL_SAMPLES


class Tally:
    def __init__(self, format: MessageFormat, stretch: Stretch) -> None:
        self.format, self.stretch = format, stretch
        self.open: list[Attempt] = []  # those in view
        self.counts = Counter[str]()  # within the stretch, since the last `close`

    def is_new(self, attempt: Attempt) -> bool:
        return not any(map(attempt.repeats, self.open))

    def add(self, attempt: Attempt) -> None:
        if attempt.data is None:
            if attempt.evidence > tuning.FOUND_EVIDENCE:  # the latest try stands
                self.open = [other for other in self.open if not attempt.repeats(other)] + [attempt]
        elif self.is_new(attempt):
            self.open.append(attempt)
            self.counts[DECODED] += self._ours(attempt.arrival)

    def close(self, starts: range, comb_sigmas: float) -> Counter[str]:
        """The counts of a step, after which `starts` are not tried again. `comb_sigmas` is their highest comb."""
        counts, self.counts = self.counts, Counter()
        if comb_sigmas > tuning.UNEXPLAINED_SIGMAS and not self.open:
            counts[UNEXPLAINED] += self._ours(starts.start) or self._ours(starts.stop)
        for one in self.open:
            due = one.data is None and one.arrival < starts.stop and self._ours(one.arrival)
            if due and not any(self._explains(other, one) for other in self.open):
                counts[FAILED] += 1
                counts[CLEAR_FAILURES] += one.snr > tuning.CLEAR_SNR
        # A decoded message stays for as long as its comb and its residue do.
        self.open = [one for one in self.open if one.arrival >= starts.stop - (self.format.samples if one.data else 0)]
        return counts

    def _ours(self, arrival: float) -> bool:
        return self.stretch.holds(arrival / RATE_HZ)

    def _explains(self, other: Attempt, failure: Attempt) -> bool:
        """A failure may be an early try at a message, or a sidelobe of a far stronger one that starts near it."""
        symbols = abs(other.arrival - failure.arrival) / SYMBOL_SAMPLES
        if other.data is not None and symbols < tuning.ECHO_SYMBOLS:
            return True
        return symbols < self.format.block_symbols and other.snr > tuning.SIDELOBE_SNR_RATIO * failure.snr
