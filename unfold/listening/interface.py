"""What `listen` needs of a receiver that finds things in a recording, whatever they are."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from unfold.dsp.interference.gain import steadied
from unfold.dsp.interference.stream import Block, FrontEnd, Interference
from unfold.dsp.tuner import Dopplers, Tuner
from unfold.link.band import Band

Row = Any  # a named tuple with `time_s`, which is its start, and `doppler_hz`
UNEXPLAINED = "unexplained"  # the count of places with clear signal that gave no row


class Stretch(NamedTuple):
    """The part of its samples that one run of a listener answers for, in seconds from their first."""

    first_s: float
    end_s: float
    prior: Dopplers | None = None  # from `next_prior`

    def holds(self, time_s: float) -> bool:
        return self.first_s <= time_s < self.end_s


class Findings(NamedTuple):
    """Of one step through the samples. Times count from their first."""

    rows: list[Row]  # the caller drops those outside the stretch, and sorts the rest
    until_s: float  # no later step has a row that starts before this
    counts: Counter[str]  # of events within the stretch, by any names; the caller adds them up
    interference: list[Interference]  # of the blocks that the front end has cleaned since the step before


class SlidingDecoder(Protocol):
    """One pass over a stretch. It decodes a window of cleaned samples, and moves the window on."""

    front_end: FrontEnd

    def take_in(self, block: Block) -> Iterable[Findings]:
        """Add a block, and make the steps that it allows."""

    def finish(self) -> Iterable[Findings]:
        """The steps that are left when the samples have ended."""


class StreamListener(ABC):
    """A recording is decoded in overlapping stretches, each by one call of `findings`, in this process or in others.

    So a call must keep no state, and the listener must pickle. The rows are then the same for any count of workers.
    """

    noun: ClassVar[str]  # of one row, such as packet
    link_flags: ClassVar[str] = "--codes"  # those that must match the devices, or nothing is found
    formats: ClassVar[Mapping[str, str]]  # each field of a row, with its format in a table
    band: Band
    doppler_hz: float  # the largest that is searched
    airtime_s: float  # of the longest row's signal
    place_s: float  # the length of a place that counts as UNEXPLAINED
    stretch_s: float  # how much of the recording one call answers for,
    lead_s: float  # how much more it needs before that,
    tail_s: float  # and after

    def findings(self, blocks: Iterable[Tensor], stretch: Stretch) -> Iterator[Findings]:
        """From samples [time, Na] at the band's rate, cut in any way. It stops once it has passed the stretch."""
        steps = self._steps(blocks, stretch)
        while found := torch.inference_mode()(next)(steps, None):  # a block around a yield would reach the caller
            yield found
            if found.until_s >= stretch.end_s:
                return

    def rows(self, blocks: Iterable[Tensor]) -> Iterator[Row]:
        """Every row in blocks [time, Na], however doubtful, with all of them taken as one stretch."""
        for found in self.findings(blocks, Stretch(-math.inf, math.inf)):
            yield from sorted(found.rows)

    def _steps(self, blocks: Iterable[Tensor], stretch: Stretch) -> Iterator[Findings]:
        tuner, seen = Tuner(self.band, self.doppler_hz, stretch.prior), list[Interference]()
        decoder = self.decoder(tuner, stretch)
        samples = steadied(tuner.tune(blocks), self.band.scenario.delay_bins)
        for block in chain(decoder.front_end.blocks(samples), [None]):
            seen += [block.interference] if block and block.interference else []
            for found in decoder.take_in(block) if block else decoder.finish():
                yield found._replace(interference=seen)
                seen = []

    @abstractmethod
    def decoder(self, tuner: Tuner, stretch: Stretch) -> SlidingDecoder:
        """A new one. It tells the `tuner` which Dopplers to follow."""

    @abstractmethod
    def recent_dopplers(self, rows: Sequence[Row], time_s: float) -> list[float]:
        """Those that the tuner follows at a time, given the rows before it."""

    @abstractmethod
    def repeats(self, one: Row, other: Row) -> bool:
        """Whether two rows that start within an airtime are one transmission."""

    @abstractmethod
    def quality(self, row: Row) -> Any:
        """Of rows that repeat each other, the one with the highest is kept."""

    @abstractmethod
    def label(self, row: Row) -> str:
        """For a picture or an annotation. It must be safe to print."""

    def is_sure(self, row: Row) -> bool:
        """Whether it is written. The others are only counted."""
        return True

    def next_prior(self, prior: Dopplers | None, rows: Sequence[Row], time_s: float) -> Dopplers | None:
        """What a stretch is told, given what the one before it was and the `rows` in the seconds before `time_s`.

        Workers guess that it stays the same, and work again when it does not.
        """
        return Tuner(self.band, self.doppler_hz, prior).next_prior(self.recent_dopplers(rows, time_s))

    def cause(self, counts: Counter[str]) -> str:
        """A cause of losses that the receiver has observed, and its cure; or nothing. It replaces every guess."""
        return ""

    def doubt(self, counts: Counter[str]) -> str:
        """Why the recording may be misread, and which settings to check; or nothing."""
        return ""

    def advice(self, counts: Counter[str]) -> str:
        """What else the user should be warned of, whatever was found; or nothing."""
        return ""

    def totals(self, written: int, counts: Counter[str]) -> str:
        """For the closing line, given the count of rows."""
        return f"{written} {self.noun}s"
