"""Write each transmission once, and in time order."""

import statistics
from collections import deque
from collections.abc import Iterable

from unfold.listening.interface import Row, StreamListener
from unfold.listening.stretches import SEAM_SYMBOLS

REMEMBERED_LAGS = 1000


class RepeatFilter:
    """Holds each row for an airtime. Dropped samples, or channels that are out of step, make one signal start twice."""

    def __init__(self, listener: StreamListener) -> None:
        self.listener, self.held = listener, list[Row]()
        self.written = deque[Row]()  # the latest, since a pause in a pipe releases rows early
        self.count, self.lags_s = 0, deque[float](maxlen=REMEMBERED_LAGS)

    def add(self, rows: Iterable[Row]) -> None:
        listener = self.listener
        for row in rows:
            near = (one for one in (*self.held, *self.written) if abs(one.time_s - row.time_s) < listener.airtime_s)
            twin = next((one for one in near if listener.repeats(one, row)), None)
            if twin is None:
                self.held.append(row)
                continue
            if twin in self.held:
                self.held[self.held.index(twin)] = max(twin, row, key=listener.quality)
            if (lag_s := abs(twin.time_s - row.time_s)) >= SEAM_SYMBOLS * listener.band.scenario.symbol_s:
                self.count += 1
                self.lags_s.append(lag_s)

    def release(self, until_s: float) -> Row | None:
        """The earliest row, if none that starts from `until_s` on can repeat it."""
        first = min(self.held, key=lambda row: row.time_s, default=None)
        if first is None or first.time_s + self.listener.airtime_s > until_s:
            return None
        self.held.remove(first)
        if self.listener.is_sure(first):
            self.written.append(first)
        while self.written and self.written[0].time_s < first.time_s - self.listener.airtime_s:
            self.written.popleft()
        return first

    def warning(self, channels: int) -> str:
        if not self.count:
            return ""
        lag_s, noun = statistics.median_low(self.lags_s), self.listener.noun
        cause = "The recorder probably dropped that many samples, for example in a buffer overflow"
        return (
            f"{self.count} {noun}s appeared twice, typically {lag_s * self.listener.band.rate_hz:.0f} samples "
            f"({1e3 * lag_s:.3g} ms) apart, and each is written once. {cause}"
            + (", or some channels are delayed by that many samples" if channels > 1 else "")
        )
