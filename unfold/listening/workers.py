"""Share the stretches of a recording among worker processes. Each reads a file itself, or is sent the samples."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from ctypes import c_int
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch

from unfold.compile.allocator import keep_freed_memory
from unfold.errors import InputError, InputWarning
from unfold.io.recordings.tuned import TunedRecording
from unfold.listening.interface import Findings, StreamListener
from unfold.listening.stretches import Priors, Span, Tape, decode_span

MAX_WORKERS = 256
STOP_WAIT_S = 10.0  # for a worker to end its step, and give what it has found
POLL_S = 0.2  # between looks at whether to stop
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
WORK, STOP, EXIT = range(3)  # what the parent tells its workers: STOP ends a job after its step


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
    order: c_int


_worker: Worker  # in a worker's process


class Workers:
    """Keeps one stretch more in hand than there are workers, so that none waits for the slowest."""

    def __init__(self, listener: StreamListener, recording: TunedRecording, tape: Tape, count: int) -> None:
        # A fork starts at once, where a new interpreter takes seconds to import torch. A GPU does not survive one.
        forks = sys.platform == "linux" and not torch.cuda.is_initialized()
        context = multiprocessing.get_context("fork" if forks else "spawn")
        self.listener, self.tape, self.count, self.order = listener, tape, count, context.RawValue(c_int, WORK)
        self.file = recording if recording.can_reopen else None
        self.pool = ProcessPoolExecutor(count, context, _start, (Worker(listener, self.file, self.order),))
        self.priors, self.jobs = Priors(listener), deque[StretchJob]()

    def close(self) -> None:
        self.order.value = max(self.order.value, STOP)
        self.pool.shutdown(cancel_futures=True)

    def findings(self, origin: int) -> Iterator[Findings]:
        """In their order, from a sample on. If it is stopped, it first yields those that follow on without a gap."""
        self.priors, spans = Priors(self.listener), self._spans(origin)
        try:
            while self._top_up(spans):
                outcome = self._first_outcome()
                span = self.jobs.popleft().span
                yield from map(self.priors.add, outcome.findings)
                if outcome.error and not self.tape.error:
                    raise outcome.error
                if not outcome.complete or (self.tape.error and span.end >= self.tape.position):
                    return
                self.priors.finish(span)
                self._correct_guesses()
        except BrokenProcessPool as error:
            self.order.value = EXIT  # the pool would end the others by SIGTERM, which they ignore
            raise InputError("a worker was killed, perhaps for lack of memory: lower --workers") from error
        except (KeyboardInterrupt, SystemExit):
            if self.tape.recording.stopping.is_set():  # a second signal, which does not wait
                self.order.value = EXIT
            else:
                self.order.value = STOP
                yield from self._found_so_far()
            raise

    def _spans(self, origin: int) -> Iterator[tuple[Span, list[np.ndarray] | None]]:
        """Each with its samples, unless the workers read them."""
        for number in count():
            span, following = (Span.numbered(number + step, self.listener, origin) for step in (0, 1))
            samples = None if self.file else list(self.tape.read(span.start, span.stop, following.start))
            if span.first >= (self.file.length if self.file else self.tape.position):
                return
            yield span, samples

    def _top_up(self, spans: Iterator[tuple[Span, list[np.ndarray] | None]]) -> bool:
        """Whether any stretch is left. Rows that are ready do not wait for a pipe to fill more stretches."""
        while len(self.jobs) <= self.count and not self.tape.halted:
            is_ready = not self.file and self.jobs and self.jobs[0].future.done()
            if is_ready or (following := next(spans, None)) is None:
                break
            self.jobs.append(self._submit(following[0], self.priors.ahead(len(self.jobs)), following[1]))
        return bool(self.jobs)

    def _first_outcome(self) -> Outcome:
        span, _, _, future = self.jobs[0]
        if self.file:  # it is read here too, for its checksum, its warnings, the progress and the picture
            self.tape.reaches(span.stop, math.inf)
        while not wait([future], POLL_S).done:
            if self.tape.halted:
                self.order.value = STOP
        return future.result()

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
    for number in STOP_SIGNALS:  # they reach the whole group, and the parent says when to stop
        signal.signal(number, signal.SIG_IGN)
    warnings.simplefilter("ignore", InputWarning)  # the parent gives them, once
    torch.set_num_threads(1)
    keep_freed_memory()
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        while parent.is_alive() and _worker.order.value != EXIT:
            parent.join(POLL_S)
        os._exit(1)


def _decode(span: Span, prior: Any, samples: list[np.ndarray] | None) -> Outcome:
    listener, file, order = _worker
    findings, errors = list[Findings](), list[InputError]()

    def blocks() -> Iterator[np.ndarray]:
        try:
            yield from file.blocks(span.start, span.stop) if file else samples or []
        except InputError as error:  # what came before it is still decoded
            errors.append(error)

    steps = decode_span(listener, span, prior, blocks())
    while order.value == WORK:
        if (found := next(steps, None)) is None:
            return Outcome(findings, True, *errors)
        findings.append(found)
    return Outcome(findings, False, *errors)
