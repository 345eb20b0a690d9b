"""The work that is measured. A baseline runs this file too, so it uses only what the last release has."""

import itertools
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.overrides import TorchFunctionMode

import unfold
from bench.measure import Timed, timed
from unfold.cli import main

# On a GPU, the host waits for these calls: it reads a value, a size that depends on values, or an error code.
SYNCS = {
    *("__bool__", "__float__", "__index__", "__int__", "item", "tolist", "numpy", "equal"),
    *("nonzero", "argwhere", "unique", "unique_consecutive", "masked_select", "bincount"),
    *("linalg_cholesky", "linalg_eigh", "linalg_eigvalsh", "linalg_inv", "linalg_solve", "linalg_svd"),
}


class Batch(NamedTuple):
    link: Mapping[str, Any]
    signal: Tensor
    codes: Tensor
    symbols: Tensor  # as sent, and -1 for a silent device


def decode(model: str, batch: Batch, compile: bool = False) -> Timed:
    """The result is the number of packets lost."""
    seconds, found = timed(_detector(model, batch, compile))
    return Timed(seconds, int(((found.symbols != batch.symbols).any(-1) & (batch.symbols[..., 0] >= 0)).sum()))


def errors(model: str, batch: Batch) -> tuple[int, int]:
    """The packets lost, and the false devices."""
    found, sent = _detector(model, batch)(), batch.symbols[..., 0] >= 0
    return int(((found.symbols != batch.symbols).any(-1) & sent).sum()), int((found.active & ~sent).sum())


def decode_by_wall_clock(model: str, threads: int, batch: Batch) -> Timed:
    detect = _detector(model, batch)
    torch.set_num_threads(threads)
    seconds = timed(detect, time.perf_counter).seconds
    torch.set_num_threads(1)
    return Timed(seconds)


def decode_exported(path: str, batch_size: int, batch: Batch) -> Timed:
    module, codes = torch.jit.load(path), torch.view_as_real(batch.codes)
    parts = torch.view_as_real(batch.signal).split(batch_size)
    with torch.inference_mode(), torch.jit.optimized_execution(False):
        module(parts[0][:1], codes)
        return Timed(timed(lambda: [module(part, codes) for part in parts]).seconds)


def count_calls(model: str, batch: Batch) -> tuple[float, float]:
    """The calls from Python to torch for each burst, decoded alone, and the host syncs among them."""
    detect = _detector(model, batch)
    with CallCounter() as counter:
        detect(batch_size=1)
    return counter.calls / len(batch.signal), counter.syncs / len(batch.signal)


def peak_mb(model: str, batch: Batch) -> float:
    """Of the tensors that decoding makes, its result included. Unlike a process's size, this repeats exactly."""
    detect = _detector(model, batch)
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        detect()
    assert profile.kineto_results
    changes = sorted((one.start_ns(), one.nbytes()) for one in profile.kineto_results.events() if one.nbytes())
    return max(itertools.accumulate(size for _, size in changes)) / 2**20


def listen(function: str, options: dict[str, Any]) -> Timed:
    """The result has each row as a dict. Opening the file and the model is not timed."""
    seconds, rows = timed(partial(list, getattr(unfold, function)(**options)))
    return Timed(seconds, [row._asdict() for row in rows])


def fit(flags: list[str], seed: int) -> Timed:
    """The mean time from one step of the optimiser to the next, so with the drawing and Lightning's own work."""
    ends: list[float] = []
    hook = register_optimizer_step_post_hook(lambda *_: ends.append(time.process_time()))
    with tempfile.TemporaryDirectory() as folder, hook:
        command(["fit", *flags, f"--data.seed={seed}", f"--trainer.default_root_dir={folder}"])
    return Timed((ends[-1] - ends[0]) / (len(ends) - 1))


def command(arguments: list[str]) -> None:
    if status := main(arguments):
        raise RuntimeError(f"unfold {' '.join(arguments)} ended with status {status}")


def new_process(arguments: list[str], status: int = 0) -> Timed:
    """Python with these arguments, in an empty folder below the working one."""
    with tempfile.TemporaryDirectory(dir=".") as folder:
        run = partial(subprocess.run, [sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
        seconds, done = timed(run, lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]))
    if done.returncode != status:
        raise RuntimeError(f"{' '.join(arguments)} ended with status {done.returncode}: {done.stderr}")
    return Timed(seconds)


class CallCounter(TorchFunctionMode):
    calls = syncs = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.__name__
        index = args[1] if name in ("__getitem__", "__setitem__") else ()
        parts = index if isinstance(index, tuple) else (index,)
        is_masked = any(isinstance(part, Tensor) and part.dtype == torch.bool for part in parts)
        self.calls += name != "__get__"  # an attribute, such as the shape
        self.syncs += name in SYNCS or is_masked
        return function(*args, **(kwargs or {}))


def _detector(model: str, batch: Batch, compile: bool = False) -> Callable[..., Any]:
    """Libraries set themselves up on first use, so one burst is decoded beforehand."""
    receiver = unfold.load_model(model, compile=compile, **batch.link)
    detect = partial(unfold.detect, codes=batch.codes, model=receiver, check=False)
    detect(batch.signal[:1])
    return partial(detect, batch.signal)
