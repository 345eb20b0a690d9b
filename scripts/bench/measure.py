"""Clocks and memory gauges."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from unfold.compile.allocator import keep_freed_memory

Job = tuple[Callable[[], Any], float]  # what to time, and the bursts that it covers


def timings(
    jobs: Mapping[Any, Job], rounds: int, warm_up: int = 1, clock: Callable[[], float] = time.perf_counter
) -> dict[Any, list[float]]:
    """Milliseconds per burst. The jobs take turns, so that a busy machine slows all of them alike."""
    results = defaultdict(list)
    for number in range(-warm_up, rounds):
        for name, (job, bursts) in jobs.items():
            start = clock()
            job()
            if number >= 0:
                results[name].append(1e3 * (clock() - start) / bursts)
    return results


def spread(values: list[float]) -> str:
    return f"{statistics.median(values):.1f} ({min(values):.1f} to {max(values):.1f})"


def header(*names: str) -> None:
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells: Any) -> None:
    print("|", *(f"{cell:.1f} |" if isinstance(cell, float) else f"{cell} |" for cell in cells), flush=True)


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("forkserver").Pool(1, keep_freed_memory) as pool:
        result = pool.apply(function, arguments)
        pool.close()
        pool.join()
    return result
