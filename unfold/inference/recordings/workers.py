"""Share the stretches of a recording among worker processes. Each reads a file itself, or is sent the samples."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing.synchronize import Event
from typing import Any, NamedTuple

import numpy as np
import torch

from unfold.compile.allocator import keep_freed_memory
from unfold.errors import InputError, InputWarning
from unfold.inference.recordings.stretches import Priors, Span, Tape, decode_span
from unfold.io.recordings.tuned import TunedRecording
from unfold.receivers.listening import Findings, StreamListener

MAX_WORKERS = 256
STOP_WAIT_S = 10.0  # for a worker to end its step, and give what it has found


class Outcome(NamedTuple):
    findings: list[Findings]
    complete: bool
    error: InputError | None = None


class StretchJob(NamedTuple):
    span: Span
    prior: Any
    samples: list[np.ndarray] | None  # unless the worker reads them
    future: Future[Outcome]


class Worker(NamedTuple):
    listener: StreamListener
    recording: TunedRecording | None
    stopping: Event


_worker: Worker  # in a worker's process


class Workers:
    """Keeps one stretch more in hand than there are workers, so that none waits for the slowest."""

    def __init__(self, listener: StreamListener, recording: TunedRecording, tape: Tape, count: int) -> None:
        # A fork starts at once, where a new interpreter takes seconds to import torch. A GPU does not survive one.
        forks = sys.platform == "linux" and not torch.cuda.is_initialized()
        context = multiprocessing.get_context("fork" if forks else "spawn")
        self.listener, self.tape, self.count, self.stopping = listener, tape, count, context.Event()
        self.file = recording if recording.can_reopen else None
        self.pool = ProcessPoolExecutor(count, context, _start, (Worker(listener, self.file, self.stopping),))
        self.priors, self.jobs, self.submitted = Priors(listener), deque[StretchJob](), 0
        self.misread: InputError | None = None  # met while reading ahead, and raised once its turn comes

    def findings(self) -> Generator[Findings, None, None]:
        """In their order. If it is stopped, it first yields those that follow on without a gap."""
        try:
            while self._top_up():
                outcome = self._first_outcome()
                span = self.jobs.popleft().span
                yield from map(self.priors.add, outcome.findings)
                if outcome.error:
                    raise outcome.error
                self.priors.finish(span)
                self._correct_guesses()
            if self.misread:
                raise self.misread
        except BrokenProcessPool as error:
            raise InputError("a worker was killed, perhaps for lack of memory: lower --workers") from error
        except (KeyboardInterrupt, SystemExit):
            self.stopping.set()
            yield from self._found_so_far()
            raise
        finally:
            self.stopping.set()
            self.pool.shutdown(cancel_futures=True)

    def _top_up(self) -> bool:
        """Whether any stretch is left."""
        while len(self.jobs) <= self.count and (self.file or not self.misread):
            span, following = (Span.numbered(self.submitted + step, self.listener) for step in (0, 1))
            samples = None if self.file else self._read_ahead(span, following)
            if span.first >= (self.file.length if self.file else self.tape.position):
                break
            self.jobs.append(self._submit(span, self.priors.ahead(len(self.jobs)), samples))
            self.submitted += 1
        return bool(self.jobs)

    def _read_ahead(self, span: Span, following: Span) -> list[np.ndarray]:
        samples: list[np.ndarray] = []
        try:
            samples.extend(self.tape.read(span.start, span.stop, following.start))
        except InputError as error:
            self.misread = error
        return samples

    def _first_outcome(self) -> Outcome:
        if self.file:  # it is read here too, for its checksum, its warnings, the progress and the picture
            try:
                self.tape.reaches(self.jobs[0].span.end, math.inf)
            except InputError as error:
                self.misread = error
        return self.jobs[0].future.result()

    def _submit(self, span: Span, prior: Any, samples: list[np.ndarray] | None) -> StretchJob:
        return StretchJob(span, prior, samples, self.pool.submit(_decode, span, prior, samples))

    def _correct_guesses(self) -> None:
        for index, job in enumerate(list(self.jobs)):
            if job.prior != self.priors.ahead(index):
                job.future.cancel()
                self.jobs[index] = self._submit(job.span, self.priors.ahead(index), job.samples)

    def _found_so_far(self) -> Iterator[Findings]:
        with suppress(BrokenProcessPool, CancelledError, TimeoutError):
            for job in self.jobs:
                outcome = job.future.result(STOP_WAIT_S)
                yield from outcome.findings
                if not outcome.complete:
                    return


def _start(worker: Worker) -> None:
    global _worker
    _worker = worker
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the parent says when to stop
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    warnings.simplefilter("ignore", InputWarning)  # the parent gives them, once
    torch.set_num_threads(1)
    keep_freed_memory()
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _decode(span: Span, prior: Any, samples: list[np.ndarray] | None) -> Outcome:
    listener, file, stopping = _worker
    findings: list[Findings] = []
    try:
        steps = decode_span(listener, span, prior, file.blocks(span.start, span.stop) if file else samples or [])
        while not stopping.is_set():
            if (found := next(steps, None)) is None:
                return Outcome(findings, complete=True)
            findings.append(found)
    except InputError as error:
        return Outcome(findings, complete=False, error=error)
    return Outcome(findings, complete=False)
