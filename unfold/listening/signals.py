"""SIGINT, SIGTERM and SIGHUP. The rest of `listen` sees only an event, which says that it should stop."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
SAME_SIGNAL_S = 1.0  # `timeout` signals a process and then its group, which is one request to stop


@contextmanager
def stopping_gently(stopping: threading.Event) -> Iterator[None]:
    """A signal to stop sets the event, and has its usual effect only after the block. A second one does not wait."""
    received: list[tuple[int, float]] = []

    def stop(number: int, _: Any) -> None:
        received.append((number, time.monotonic()))
        if len(received) == 1:
            stopping.set()
        elif received[-1][1] - received[0][1] > SAME_SIGNAL_S:
            signal.signal(number, before[number])
            signal.raise_signal(number)

    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {one: signal.signal(one, stop) for one in numbers if signal.getsignal(one) not in (signal.SIG_IGN, None)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if received:
        sys.stdout.flush()  # SIGHUP ends the process at once
        signal.raise_signal(received[0][0])


def ignore_stop_signals() -> None:
    """For a worker. They reach the whole group, and its parent says when to stop."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
