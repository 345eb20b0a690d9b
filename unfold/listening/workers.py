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
from concurrent.futures import Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from ctypes import c_bool
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch

from unfold.compile.allocator import keep_freed_memory
from unfold.errors import InputError, InputWarning
from unfold.io.recordings.tuned import TunedRecording
from unfold.io.signals import STOP_SIGNALS
from unfold.listening.interface import Findings, StreamListener
from unfold.listening.stretches import Priors, Span, Tape, decode_span

MAX_WORKERS = 256
POLL_S = 0.1  # between looks at whether to stop

_worker: tuple[StreamListener, TunedRecording | None]  # in a worker's process


class Job(NamedTuple):
    span: Span
    samples: list[np.ndarray]  # none if the worker reads them
    prior: Any
    future: Future[list[Findings]]


class Workers:
    """Keeps one stretch more in hand than there are workers, so that none waits for the slowest."""

    def __init__(self, listener: StreamListener, tuned: TunedRecording, tape: Tape, count: int) -> None:
        # A fork starts at once, where a new interpreter takes seconds to import torch. A GPU does not survive one.
        forks = sys.platform == "linux" and multiprocessing.get_start_method(allow_none=True) != "spawn"
        context = multiprocessing.get_context("fork" if forks and not torch.cuda.is_initialized() else "spawn")
        self.listener, self.tape, self.count, self.closed = listener, tape, count, context.RawValue(c_bool, False)
        self.file = tuned if tuned.recording.shareable else None
        self.pool = ProcessPoolExecutor(count, context, _start, (listener, self.file, self.closed))

    def close(self) -> None:
        """It does not wait for a stretch that has begun."""
        self.closed.value = True
        self.pool.shutdown(cancel_futures=True)

    def findings(self, origin: int) -> Iterator[Findings]:
        """In their order, from a sample on."""
        priors, spans, jobs = Priors(self.listener), self._spans(origin), deque[Job]()
        try:
            while not self.tape.halted:
                is_ready = jobs and jobs[0].future.done()  # its rows do not wait for a pipe to fill more stretches
                if len(jobs) <= self.count and not is_ready and (following := next(spans, None)):
                    jobs.append(self._submit(*following, priors.ahead(len(jobs))))
                elif not jobs:
                    return
                elif wait([jobs[0].future], POLL_S).done:
                    yield from map(priors.add, jobs[0].future.result())
                    priors.finish(jobs.popleft().span)
                    jobs = deque(self._corrected(job, priors.ahead(index)) for index, job in enumerate(jobs))
        except BrokenProcessPool as error:
            raise InputError("a worker was killed, perhaps for lack of memory: lower --workers") from error

    def _spans(self, origin: int) -> Iterator[tuple[Span, list[np.ndarray]]]:
        """A file is read here too, for its faults, its warnings, the progress and the picture."""
        for number in count():
            span, following = (Span.numbered(number + step, self.listener, origin) for step in (0, 1))
            if self.file:
                self.tape.reaches(span.stop, math.inf)
            samples = [] if self.file else list(self.tape.read(span.start, span.stop, following.start))
            if span.first >= self.tape.position:
                return
            yield span._replace(stop=min(span.stop, self.tape.position)), samples

    def _submit(self, span: Span, samples: list[np.ndarray], prior: Any) -> Job:
        return Job(span, samples, prior, self.pool.submit(_decode, span, samples, prior))

    def _corrected(self, job: Job, prior: Any) -> Job:
        """A stretch whose prior was guessed wrongly is decoded again."""
        if job.prior == prior:
            return job
        job.future.cancel()
        return self._submit(job.span, job.samples, prior)


def _start(listener: StreamListener, file: TunedRecording | None, closed: c_bool) -> None:
    global _worker
    _worker = listener, file
    for number in STOP_SIGNALS:  # they reach the whole group, and the parent says when to stop
        signal.signal(number, signal.SIG_IGN)
    warnings.simplefilter("ignore", InputWarning)  # the parent gives them, once
    torch.set_num_threads(1)
    keep_freed_memory()
    threading.Thread(target=_end_with_parent, args=[closed], daemon=True).start()


def _end_with_parent(closed: c_bool) -> None:
    if parent := multiprocessing.parent_process():
        while parent.is_alive() and not closed.value:
            parent.join(POLL_S)
        os._exit(1)


def _decode(span: Span, samples: list[np.ndarray], prior: Any) -> list[Findings]:
    listener, file = _worker
    return list(decode_span(listener, span, prior, file.blocks(span.start, span.stop) if file else samples))
