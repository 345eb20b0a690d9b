"""Work on several batches at once. Most tensors here are too small for torch to share one between threads."""

import copy
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_order(function: Callable[[Item], Result], items: Iterable[Item], most: int) -> Generator[Result, None, None]:
    """`map`, with torch's threads divided between at `most` so many workers. It keeps just ahead of its reader."""
    threads = torch.get_num_threads()
    workers = min(most, threads)
    if workers < 2:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(workers, initializer=_use_threads, initargs=(threads // workers,))
    try:
        torch.set_num_threads(1)  # for the reader, whose idle threads would spin
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def twin_of(module: Any) -> Any:
    """The same weights in other modules, so that threads do not share what a user's layer keeps on `self`."""
    twin = copy.copy(module)
    twin._buffers = dict(module._buffers)
    twin._modules = {name: None if part is None else twin_of(part) for name, part in module._modules.items()}
    return twin


def _use_threads(count: int) -> None:
    torch.get_num_threads()  # a thread's first call takes the count that was set last, by any thread
    torch.set_num_threads(count)
