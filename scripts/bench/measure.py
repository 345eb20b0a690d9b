"""Run jobs in this checkout and in a baseline, in turns, and print their ratios."""

import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from unfold.compile.allocator import keep_freed_memory

ROOT = Path(__file__).resolve().parents[2]
SETTINGS = {"OMP_NUM_THREADS": "1", "WANDB_MODE": "offline", "KINETO_LOG_LEVEL": "6"}  # the last quiets the profiler


class Timed(NamedTuple):
    seconds: float
    result: Any = None


class Checkout(subprocess.Popen[bytes]):
    """A process on one thread that imports `unfold` from `root`, and calls the functions that it is sent."""

    def __init__(self, root: Path, folder: str) -> None:
        paths = os.pathsep.join(map(str, (root, ROOT / "scripts")))
        environment = os.environ | SETTINGS | {"PYTHONPATH": paths}
        command = [sys.executable, "-W", "ignore", "-c", "from bench.measure import serve; serve()"]
        super().__init__(command, cwd=folder, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def __call__(self, job: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        assert self.stdin and self.stdout
        pickle.dump(partial(job, *arguments, **options), self.stdin)
        self.stdin.flush()
        return pickle.load(self.stdout)


def serve() -> None:
    """The other end of a `Checkout`. What the jobs print is dropped, since their results use that pipe."""
    keep_freed_memory()
    with os.fdopen(os.dup(1), "wb") as results:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        while sys.stdin.buffer.peek():  # type: ignore[union-attr]
            pickle.dump(pickle.load(sys.stdin.buffer)(), results)
            results.flush()


@contextmanager
def checkouts(folder: str) -> Iterator[list[Checkout]]:
    """This checkout, and then the one that BASELINE names, if any. Both work in `folder`."""
    roots = [ROOT, *([Path(baseline).resolve()] if (baseline := os.environ.get("BASELINE")) else [])]
    if not (roots[-1] / "unfold/__init__.py").exists():  # Python would import the installed package in its place
        sys.exit(f"BASELINE must be a checkout of this project, found {roots[-1]}")
    with ExitStack() as stack:
        yield [stack.enter_context(Checkout(root, folder)) for root in roots]


def timed(work: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> Timed:
    start = clock()
    result = work()
    return Timed(clock() - start, result)


def in_turns(jobs: Sequence[Callable[[Any], Timed]], inputs: Iterable[Any]) -> list[list[Timed]]:
    """Each job's runs, one for each input. A host's speed drifts, so the jobs take turns, in alternating order."""
    runs: list[list[Timed]] = [[] for _ in jobs]
    for number, given in enumerate(inputs):
        for job, own in list(zip(jobs, runs, strict=True))[:: -1 if number % 2 else 1]:
            own.append(job(given))
    return runs


def mean_s(runs: Sequence[Timed]) -> float:
    return sum(run.seconds for run in runs) / len(runs)


def speed_up(runs: Sequence[Timed], reference: Sequence[Timed] = ()) -> str:
    """The reference's time over that of `runs`, with the range of the rounds."""
    if not reference:
        return ""
    ratios = [theirs.seconds / ours.seconds for ours, theirs in zip(runs, reference, strict=True)]
    spread = f" ({min(ratios):.2f} to {max(ratios):.2f})" if len(ratios) > 1 else ""
    return f"{mean_s(reference) / mean_s(runs):.2f}{spread}"


def pair(counts: Iterable[float]) -> str:
    """This checkout's figure, and then the baseline's."""
    return " / ".join(f"{count:,.0f}" for count in counts)


def header(*names: str) -> None:
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells: Any) -> None:
    print("|", *(f"{cell:.1f} |" if isinstance(cell, float) else f"{cell} |" for cell in cells), flush=True)
