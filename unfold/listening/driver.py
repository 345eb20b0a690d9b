"""Run a listener over a recording, and say what it could not explain."""

import math
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import ExitStack, closing
from copy import deepcopy
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.compile.accelerator import device_for
from unfold.dsp.interference.stream import Interference
from unfold.errors import InputError, require_count, warn
from unfold.io.captures.codebook import Codebook, as_codebook
from unfold.io.captures.variables import settings_of
from unfold.io.checkpoint import load_receiver
from unfold.io.recordings.source import Recording
from unfold.io.recordings.tuned import TunedRecording
from unfold.link.band import Band
from unfold.link.payload import from_hex, payload_of
from unfold.link.scenario import Scenario
from unfold.listening.interface import UNEXPLAINED, Findings, Row, StreamListener
from unfold.listening.interference import HARMFUL, NOTICEABLE, InterferenceTally
from unfold.listening.packets.listener import Listener, Packet
from unfold.listening.repeats import RepeatFilter
from unfold.listening.stretches import Span, Tape, across_pauses, in_this_process
from unfold.listening.workers import MAX_WORKERS, Workers
from unfold.receivers.interface import Receiver

DEFAULT_MODEL = "soft-ic"


class Listening:
    """One pass of any listener over a recording. All that can be checked before it is checked here."""

    def __init__(
        self, recording: Recording, listener: StreamListener, *, swap_iq: bool = False, workers: int = 1
    ) -> None:
        require_count("workers", workers, 1, MAX_WORKERS)
        self.recording, self.listener, self.band = recording, listener, listener.band
        self.tuned, self.workers = TunedRecording(recording, self.band, swap_iq), workers
        self.notes: dict[str, Any] = {"offset_hz": self.band.offset_hz}  # for a SigMF file, to be heard the same way
        self.samples = self.reported = self.doubtful = 0
        self.counts, self.interference = Counter[str](), InterferenceTally()
        self.as_written: Callable[[Row], Row] = lambda row: row
        self.heard = False  # anything but zeros
        self.repeats = RepeatFilter(listener)
        if recording.length is not None:
            self._require_half_an_airtime(recording.length)
            self.workers = min(workers, math.ceil(recording.length / Span.numbered(0, listener).end))
        if gaps := [segment.start for segment in recording.segments if segment.follows is False]:
            warn(f"{recording.name}: has {len(gaps)} gaps, the first at sample {gaps[0]}; time_s leaves them out")
        self.tuned.warn_of_lost_band()

    @property
    def seconds(self) -> float:
        return self.samples / self.band.rate_hz

    @property
    def suppressed(self) -> str:
        """What the front end has taken out so far, in words."""
        return self.interference.words(self.seconds)

    def rows(
        self,
        watch: Callable[[np.ndarray], object] | None = None,
        mark: Callable[[Interference], object] | None = None,
    ) -> Generator[Row, None, None]:
        """The sure rows in time order. `watch` sees each block as it is read, and `mark` what was suppressed.

        If the recording turns out to be damaged, the rows found so far still come first.
        """
        tape = Tape(self.tuned, self.listener, lambda block: self._watch(block, watch))
        try:
            with ExitStack() as workers:
                run: Callable[[int], Iterator[Findings]] = partial(in_this_process, self.listener, tape)
                if self.workers > 1:
                    run = workers.enter_context(
                        closing(Workers(self.listener, self.tuned, tape, self.workers))
                    ).findings
                for findings in across_pauses(self.listener, tape, run):
                    self.repeats.add(findings.rows)
                    self.counts.update(findings.counts)
                    for block in findings.interference:
                        self.interference.add(block.amounts, block.seconds)
                        if mark:
                            mark(block)
                    yield from self._released(findings.until_s)
            if tape.error:
                raise tape.error
        except InputError:
            yield from self._released(math.inf)
            raise
        yield from self._released(math.inf)
        self._conclude()

    def _watch(self, block: np.ndarray, watch: Callable[[np.ndarray], object] | None) -> None:
        self.samples, self.heard = self.samples + len(block), self.heard or bool(block.any())
        if watch:
            watch(block)

    def _released(self, until_s: float) -> Iterator[Row]:
        while (row := self.repeats.release(until_s)) is not None:
            if self.listener.is_sure(row):
                self.reported += 1
                yield self.as_written(row)
            else:
                self.doubtful += 1

    def _require_half_an_airtime(self, samples: int) -> None:
        if samples < (needed := self.listener.airtime_s * self.band.rate_hz) / 2:
            cause = f"holds {samples} samples, but one {self.listener.noun} needs {needed:.0f}"
            raise InputError(f"{self.recording.name}: {cause}{self._reading()}")

    def _conclude(self) -> None:
        if not self.recording.stopping.is_set():
            self._require_half_an_airtime(self.samples)
        cause, advice = self.listener.cause(self.counts), self.listener.advice(self.counts)
        if not cause and (doubt := self._doubt()):
            cause = doubt + self._reading()
        for warning in filter(None, (cause, self.repeats.warning(self.recording.channels), advice)):
            warn(f"{self.recording.name}: {warning}")

    def _reading(self) -> str:
        """A sentence to add, for samples that had no header."""
        flags = self.recording.assumptions
        return flags and f". It was read as {self.recording.description}: if that is wrong, give {flags}"

    def _doubt(self) -> str:
        if not self.heard:
            return "holds only zeros"
        doubt, noun, sentences = self.listener.doubt(self.counts), self.listener.noun, []
        if self.reported and not doubt:
            return ""
        # Interference may leave some signal in the two places that it overlaps.
        lost_s = max(self.counts[UNEXPLAINED] * self.listener.place_s, self.listener.airtime_s)
        disturbed_s = self.interference.seconds_over[HARMFUL if doubt else NOTICEABLE]
        is_misread = self.listener.doubt(Counter({**self.counts, UNEXPLAINED: 0}))  # even without that signal
        if 2 * disturbed_s >= min(lost_s, self.seconds) and not is_misread:
            sentences.append(
                f"interference is the likely reason why {'so few' if self.reported else 'no'} {noun}s were found. "
                f"Suppressed: {self.suppressed}. Use --plot to see the interference. Try another frequency, a filter "
                "or less gain"
            )
        elif doubt:
            return doubt
        if not self.reported and (self.recording.files or self.recording.assumptions):
            flags = f"--offset_hz (now {self.band.offset_hz:g}), --swap_iq and {self.listener.link_flags}"
            sentences = [*(sentences or [f"no {noun} was found"]), f"If there should be some, check {flags}"]
        return ". ".join(sentences)


def band_of(recording: Recording, scenario: Scenario, rate_hz: float | None, offset_hz: float | None) -> Band:
    """Where a link lies in a recording. Unset, the rate and the offset are the recording's."""
    if recording.channels != scenario.antennas:
        raise InputError(
            f"{recording.name}: has {recording.channels} channels, but the array has {scenario.antennas} antennas: "
            "give --scenario.array_z and --scenario.array_y"
        )
    if (rate_hz := recording.rate_hz if rate_hz is None else rate_hz) is None and recording.files:
        raise InputError(f"{recording.name}: the sample rate is not stored in the recording: give --rate_hz")
    return Band.of(scenario, rate_hz, recording.notes.get("offset_hz", 0.0) if offset_hz is None else offset_hz)


def array_keys(recording: Recording, given: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario keys that make one channel, or one radio's row of them, the array, unless the user gave that."""
    if recording.channels > 1 and not recording.is_line:
        return {}
    return {
        "array_z": given.get("array_z", 1 if "array_y" in given else recording.channels),
        "array_y": given.get("array_y", 1),
    }


def listening_for_packets(
    recording: Recording,
    codes: str | Path | Tensor | np.ndarray | Codebook,
    given: Mapping[str, Any],
    *,
    model: str | Path | Receiver = DEFAULT_MODEL,
    slots: int | None = None,
    rate_hz: float | None = None,
    offset_hz: float | None = None,
    swap_iq: bool = False,
    min_confidence: float = 0.5,
    compile: bool = False,
    workers: int = 1,
    accelerator: str | None = None,
    allow_import: bool = False,
) -> Listening:
    """The user's settings outrank the codes file's, and those the recording's. A loaded model brings its own."""
    device = None if accelerator is None else device_for(accelerator)
    stored = settings_of(Path(recording.name), recording.notes)
    if isinstance(model, Receiver):
        stored = stored | asdict(model.scenario)
    book = codes if isinstance(codes, Codebook) else as_codebook(codes, given, stored)
    receiver = load_receiver(model, slots, allow_import=allow_import, **book.settings | array_keys(recording, given))[0]
    if device is None and isinstance(model, Receiver):
        device = model.levels.device
    if device not in (None, receiver.levels.device):
        receiver = deepcopy(receiver).to(device)  # it may be the user's own
    receiver.scenario.warn_if_ambiguous()
    listener = Listener(receiver, book.codes, band_of(recording, receiver.scenario, rate_hz, offset_hz), min_confidence)
    listening = Listening(recording, listener, swap_iq=swap_iq, workers=workers)
    listening.as_written = partial(_unscrambled, scenario=receiver.scenario, scrambler=book.scrambler)
    if compile:
        receiver.compile_kernels()
    return listening


def _unscrambled(row: Packet, scenario: Scenario, scrambler: Tensor | None) -> Packet:
    """A listener gives all M symbols as they were sent."""
    symbols = torch.tensor(from_hex(row.payload, scenario.delay_bins, len(scenario.alphabet)))
    return row._replace(payload=payload_of(symbols, scenario, scrambler, row.device))
