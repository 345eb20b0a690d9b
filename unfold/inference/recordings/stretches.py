"""Cut a recording into overlapping stretches, and decode them in order: here, or shared among worker processes.

The cuts do not depend on the count of workers, so neither do the rows.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

from unfold.io.recordings.tuned import TunedRecording
from unfold.receivers.listening import Findings, Row, StreamListener, Stretch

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
    def numbered(cls, number: int, listener: StreamListener) -> "Span":
        seconds = (listener.stretch_s, listener.lead_s, listener.tail_s)
        own, lead, tail = (math.ceil(one * listener.band.rate_hz) for one in seconds)
        return cls(max(number * own - lead, 0), number * own, (number + 1) * own, (number + 1) * own + tail)


def decode_span(listener: StreamListener, span: Span, prior: Any, blocks: Iterable[np.ndarray]) -> Iterator[Findings]:
    """What a stretch answers for, with times from the recording's start."""
    rate_hz, seam_s = listener.band.rate_hz, SEAM_SYMBOLS * listener.band.scenario.symbol_s
    origin_s, end_s = span.start / rate_hz, (span.end - span.start) / rate_hz
    stretch = Stretch((span.first - span.start) / rate_hz if span.first else -math.inf, end_s, prior)
    steps = listener.findings((torch.from_numpy(block) for block in blocks), stretch)
    while True:
        with _one_thread():
            if (found := next(steps, None)) is None:
                return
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

    def ahead(self, count: int) -> Any:
        """That of the stretch `count` after the one at hand, or else the best guess."""
        return self.known[min(count, PRIOR_LAG - 1)]

    def add(self, findings: Findings) -> Findings:
        self.rows.extend(findings.rows)
        return findings

    def finish(self, span: Span) -> None:
        self.known.append(self.listener.next_prior(self.known[-1], self.rows, span.end / self.listener.band.rate_hz))
        self.known.popleft()


class Tape:
    """Reads a recording once from its start, shows each block to `watch`, and keeps those that are wanted again."""

    def __init__(self, recording: TunedRecording, watch: Callable[[np.ndarray], object]) -> None:
        self.source, self.watch = recording.blocks(), watch
        self.kept: deque[tuple[int, np.ndarray]] = deque()  # each with its first sample
        self.position = 0

    def read(self, start: int, stop: int, keep_from: int) -> Iterator[np.ndarray]:
        """The samples from `start` to `stop`, as they come. No later call may start before `keep_from`."""
        blocks = deque(self.kept)
        while self.kept and self.kept[0][0] + len(self.kept[0][1]) <= keep_from:
            self.kept.popleft()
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
        if (block := next(self.source, None)) is None:
            return False
        self.watch(block)
        blocks.append((self.position, block))
        self.position += len(block)
        if self.position > keep_from:
            self.kept.append(blocks[-1])
        return True


def in_this_process(listener: StreamListener, tape: Tape) -> Generator[Findings, None, None]:
    priors, number = Priors(listener), 0
    while True:
        span, following = Span.numbered(number, listener), Span.numbered(number + 1, listener)
        blocks = tape.read(span.start, span.stop, following.start)
        yield from map(priors.add, decode_span(listener, span, priors.ahead(0), blocks))
        if not tape.reaches(following.first, following.start):
            return
        priors.finish(span)
        number += 1


@contextmanager
def _one_thread() -> Iterator[None]:
    """These tensors are too small to share, and every count of threads rounds in its own way."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
