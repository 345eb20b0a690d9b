"""Cut a recording into overlapping stretches, and decode them in order: here, or shared among worker processes.

The cuts do not depend on the count of workers, so neither do the rows.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch

from unfold.errors import InputError
from unfold.io.recordings.tuned import TunedRecording
from unfold.listening.interface import Findings, Row, StreamListener, Stretch

PRIOR_LAG = 2  # stretches. A prior uses no later rows, so that two workers never have to guess it
PRIOR_ROWS = 256  # the latest, which a listener is shown
SEAM_SYMBOLS = 2  # a row this near a cut is taken from both sides, since they may time it differently


class Span(NamedTuple):
    """A stretch in samples of the recording: those it is given, and among them those it answers for."""

    start: int
    first: int
    end: int
    stop: int

    @classmethod
    def numbered(cls, number: int, listener: StreamListener, origin: int = 0) -> "Span":
        """Stretch 0 answers for the samples from `origin` on."""
        seconds = (listener.stretch_s, listener.lead_s, listener.tail_s)
        own, lead, tail = (math.ceil(one * listener.band.rate_hz) for one in seconds)
        first = origin + number * own
        return cls(max(first - lead, 0), first, first + own, first + own + tail)


def decode_span(listener: StreamListener, span: Span, prior: Any, blocks: Iterable[np.ndarray]) -> Iterator[Findings]:
    """What a stretch answers for, with times from the recording's start."""
    rate_hz, seam_s = listener.band.rate_hz, SEAM_SYMBOLS * listener.band.scenario.symbol_s
    origin_s, end_s = span.start / rate_hz, (span.end - span.start) / rate_hz
    stretch = Stretch((span.first - span.start) / rate_hz if span.first else -math.inf, end_s, prior)
    steps = listener.findings((torch.from_numpy(block) for block in blocks), stretch)
    while found := _on_one_thread(steps):
        rows = [row for row in found.rows if stretch.first_s - seam_s <= row.time_s < end_s + seam_s]
        blocks_seen = [one for one in found.interference if stretch.holds(one.time_s + one.seconds / 2)]
        yield Findings(
            [row._replace(time_s=origin_s + row.time_s) for row in rows],
            origin_s + min(found.until_s, end_s - seam_s),
            found.counts,
            [one._replace(time_s=origin_s + one.time_s) for one in blocks_seen],
        )


class Priors:
    """What each stretch is told of those before it."""

    def __init__(self, listener: StreamListener) -> None:
        self.listener, self.rows = listener, deque[Row](maxlen=PRIOR_ROWS)
        self.known: deque[Any] = deque([None] * PRIOR_LAG)  # of the stretch at hand, and of those after it

    def ahead(self, stretches: int) -> Any:
        """That of the stretch so many after the one at hand, or else the best guess."""
        return self.known[min(stretches, PRIOR_LAG - 1)]

    def add(self, findings: Findings) -> Findings:
        self.rows.extend(findings.rows)
        return findings

    def finish(self, span: Span) -> None:
        self.known.append(self.listener.next_prior(self.known[-1], self.rows, span.end / self.listener.band.rate_hz))
        self.known.popleft()


class Tape:
    """Reads a recording once from its start, shows each block to `watch`, and keeps those that are wanted again.

    To its readers it seems to end at a fault, and when a pipe falls quiet, so that they decode all that came before.
    """

    def __init__(self, tuned: TunedRecording, listener: StreamListener, watch: Callable[[np.ndarray], object]) -> None:
        self.recording, self.source, self.watch = tuned.recording, tuned.blocks(), watch
        self.kept: deque[tuple[int, np.ndarray]] = deque()  # each with its first sample
        self.history = math.ceil((listener.lead_s + listener.airtime_s) * listener.band.rate_hz) + 2  # always kept
        self.position = self.last_pause = 0
        self.paused = False
        self.error: InputError | None = None

    @property
    def halted(self) -> bool:
        """Whether to stop at once. Only a pipe is first decoded to its end, since it cannot be read again."""
        return self.recording.stopping.is_set() and self.recording.length is not None

    def read(self, start: int, stop: int, keep_from: int) -> Iterator[np.ndarray]:
        """The samples from `start` to `stop`, as they come. No later call may start before `keep_from`."""
        blocks = deque(self.kept)
        while blocks or (self.position < stop and self._advance(keep_from, blocks)):
            first, block = blocks.popleft()
            if len(part := block[max(start - first, 0) : max(stop - first, 0)]):
                yield part

    def reaches(self, sample: int, keep_from: float) -> bool:
        """Whether the recording has this sample."""
        while self.position <= sample and self._advance(keep_from, deque()):
            pass
        return self.position > sample

    def _advance(self, keep_from: float, blocks: deque[tuple[int, np.ndarray]]) -> bool:
        if self.paused or (block := self._next_block()) is None:
            return False
        self.watch(block)
        blocks.append((self.position, block))
        self.kept.append(blocks[-1])
        self.position += len(block)
        while self.kept[0][0] + len(self.kept[0][1]) <= min(keep_from, self.position - self.history):
            self.kept.popleft()
        return True

    def _next_block(self) -> np.ndarray | None:
        try:
            for block in self.source:
                if len(block):
                    return block
                if self.position > self.last_pause:
                    self.paused, self.last_pause = True, self.position
                    break
        except InputError as error:
            self.error = error
        return None


def across_pauses(listener: StreamListener, tape: Tape, run: Callable[[int], Iterator[Findings]]) -> Iterator[Findings]:
    """The findings of `run`, which decodes from a sample on until the tape ends or pauses.

    At a pause, every row that has arrived whole is given. The next run goes back for those that had only begun.
    """
    rate_hz, seam_s, origin = listener.band.rate_hz, SEAM_SYMBOLS * listener.band.scenario.symbol_s, 0
    while True:
        for found in run(origin):
            latest_s = tape.position / rate_hz - listener.airtime_s + seam_s if tape.paused else math.inf
            yield found._replace(rows=[row for row in found.rows if row.time_s < latest_s])
        if not tape.paused:
            return
        yield Findings([], math.inf, Counter(), [])
        origin, tape.paused = max(tape.position - math.ceil(listener.airtime_s * rate_hz), origin), False


def in_this_process(listener: StreamListener, tape: Tape, origin: int) -> Iterator[Findings]:
    priors = Priors(listener)
    for number in count():
        span, following = (Span.numbered(number + step, listener, origin) for step in (0, 1))
        for found in decode_span(listener, span, priors.ahead(0), tape.read(span.start, span.stop, following.start)):
            yield priors.add(found)
            if tape.halted:
                return
        if not tape.reaches(following.first, following.start):
            return
        priors.finish(span)


def _on_one_thread(steps: Iterator[Findings]) -> Findings | None:
    """The next step. These tensors are too small to share, and every count of threads rounds in its own way."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return next(steps, None)
    finally:
        torch.set_num_threads(threads)
