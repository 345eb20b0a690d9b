"""A GPU against the CPU: the decisions, and the bursts a second at each batch size."""

from functools import partial

import torch
from torch import Tensor

from bench.measure import header, row, spread, timings
from unfold import load_model, simulate
from unfold.detecting.decoding import decode
from unfold.link.bursts import Truth
from unfold.link.tasks import TASKS
from unfold.receivers.detection import Detection
from unfold.receivers.interface import Receiver

CASES = (("unrolled", "paper"), ("soft-ic", "set3"), ("soft-ic", "set3-crowded"))  # a model, and its task
BATCH_SIZES = (1, 8, 64, 256, None)  # None leaves the choice to `detect`
BURSTS = 256
TIMED_BATCHES = 4  # or as many as the bursts fill
CPU_BURSTS = 8


def case(model: str, task: str, count: int) -> tuple[Receiver, Tensor, Tensor, Truth]:
    """A receiver on the CPU, with the signal that it reads, the codes and the truth."""
    receiver = load_model(model, **TASKS[task].keys)
    return receiver, *simulate(TASKS[task].scenario, count, samples=receiver.reads == "samples")


def lost(detection: Detection, truth: Truth) -> int:
    return int((truth.active & (detection.symbols != truth.symbols).any(-1)).sum())


def gpu_decisions(_: int) -> None:
    """A packet differs if its activity or any of its symbols does."""
    header("receiver", "task", "packets", "lost on the CPU", "lost on the GPU", "packets that differ")
    for model, task in CASES:
        receiver, signal, codes, truth = case(model, task, TASKS[task].bursts)
        on_cpu, on_gpu = (decode(receiver.to(device), receiver.reads, signal, codes) for device in ("cpu", "cuda"))
        differ = int((on_cpu.symbols != on_gpu.symbols).any(-1).sum())
        row(f"`{model}`", f"`{task}`", int(truth.active.sum()), lost(on_cpu, truth), lost(on_gpu, truth), differ)


def gpu_speed(rounds: int) -> None:
    """The times include the copies to the GPU and back."""
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}\n")
    header("receiver", "task", "hardware", "batch", "bursts a second", "peak GPU MB")
    for model, task in CASES:
        receiver, signal, codes, _ = case(model, task, BURSTS)
        names, threads = (f"`{model}`", f"`{task}`"), torch.get_num_threads()
        torch.set_num_threads(1)
        row(*names, "one core", "default", rate(receiver, signal[:CPU_BURSTS], codes, None, rounds), "")
        torch.set_num_threads(threads)
        for size in BATCH_SIZES:
            torch.cuda.reset_peak_memory_stats()
            speed = rate(receiver.cuda(), signal[: TIMED_BATCHES * (size or BURSTS)], codes, size, rounds)
            row(*names, "GPU", size or "default", speed, torch.cuda.max_memory_allocated() >> 20)


def rate(receiver: Receiver, signal: Tensor, codes: Tensor, batch_size: int | None, rounds: int) -> str:
    job = partial(decode, receiver, receiver.reads, signal, codes, batch_size)
    return spread([1e3 / ms for ms in timings({"decode": (job, len(signal))}, rounds)["decode"]])
