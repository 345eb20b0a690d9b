"""Signals that ask a command to stop."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
SAME_SIGNAL_S = 1.0  # `timeout` signals a process and then its group, which is one request to stop


@contextmanager
def handling(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[dict[int, Any]]:
    """Handle the signals that are not ignored, if this is the main thread. Yield their usual handlers."""
    numbers = numbers if threading.current_thread() is threading.main_thread() else ()
    usual = {one: signal.signal(one, handler) for one in numbers if signal.getsignal(one) not in (signal.SIG_IGN, None)}
    try:
        yield usual
    finally:
        for number, before in usual.items():
            signal.signal(number, before)


@contextmanager
def stopping_gently(stopping: threading.Event) -> Iterator[None]:
    """A signal to stop sets the event, and has its usual effect only after the block. A second one does not wait."""
    received: list[tuple[int, float]] = []

    def stop(number: int, _: Any) -> None:
        received.append((number, time.monotonic()))
        stopping.set()
        if received[-1][1] - received[0][1] > SAME_SIGNAL_S:
            signal.signal(number, usual[number])
            signal.raise_signal(number)

    with handling(STOP_SIGNALS, stop) as usual:
        yield
    if received:
        sys.stdout.flush()  # SIGHUP ends the process at once
        signal.raise_signal(received[0][0])
