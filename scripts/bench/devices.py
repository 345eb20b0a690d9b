"""Compare a GPU with one core of the CPU: the decisions, and the bursts a second at each batch size.

python scripts/bench/devices.py [--accelerator=cuda:1]
"""

import argparse
import statistics
import timeit

import torch
from tabulate import tabulate
from torch import Tensor

from unfold import load_model, simulate
from unfold.compile.accelerator import device_for
from unfold.detecting.decoding import decode
from unfold.errors import InputError
from unfold.link.tasks import TASKS
from unfold.receivers.interface import Receiver

CASES = (("unrolled", "paper"), ("soft-ic", "set3"), ("soft-ic", "set3-crowded"))  # a model, and a task's link
BATCH_SIZES = (1, 8, 64, 256)
TIMED_BATCHES = 4  # or as many as the bursts fill
CPU_BURSTS = 8


def rate(receiver: Receiver, signal: Tensor, codes: Tensor, batch_size: int | None, rounds: int) -> str:
    """Bursts a second, after a round of warming up. It includes the copies to the GPU and back."""
    times = timeit.repeat(
        lambda: decode(receiver, receiver.reads, signal, codes, batch_size), number=1, repeat=rounds + 1
    )
    rates = [len(signal) / seconds for seconds in times[1:]]
    return f"{statistics.median(rates):.1f} ({min(rates):.1f} to {max(rates):.1f})"


def measure(model: str, task: str, device: torch.device, bursts: int, rounds: int) -> None:
    """A packet differs if its activity or any of its symbols does."""
    receiver, compared = load_model(model, **TASKS[task].keys), min(TASKS[task].bursts, bursts)
    signal, codes, truth = simulate(TASKS[task].scenario, bursts, samples=receiver.reads == "samples")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    rows = [("one core", "default", rate(receiver, signal[:CPU_BURSTS], codes, None, rounds))]
    torch.set_num_threads(threads)
    here, there = (decode(receiver.to(to), receiver.reads, signal[:compared], codes).symbols for to in ("cpu", device))
    sent, active = truth.symbols[:compared], truth.active[:compared]
    lost_here, lost_there = (int((symbols != sent).any(-1)[active].sum()) for symbols in (here, there))
    print(
        f"\n`{model}` on `{task}`: of {int(active.sum())} packets, the CPU loses {lost_here} and {device} loses "
        f"{lost_there}. {int((here != there).any(-1).sum())} differ.\n"
    )
    for size in [*(size for size in BATCH_SIZES if size <= bursts), None]:  # None leaves the choice to `detect`
        timed = signal[: TIMED_BATCHES * (size or bursts)]
        rows.append((str(device), str(size or "default"), rate(receiver, timed, codes, size, rounds)))
    print(tabulate(rows, ("hardware", "batch", "bursts a second"), "github"), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--accelerator", default="gpu", help="the hardware to compare with the CPU")
    parser.add_argument("--bursts", type=int, default=256, help="the number of bursts to simulate")
    parser.add_argument("--rounds", type=int, default=3, help="the number of timing runs")
    args = parser.parse_args()
    try:
        device = device_for(args.accelerator)
    except InputError as error:
        parser.error(str(error))
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{name}, torch {torch.__version__}. Medians of {args.rounds} rounds, with their range.")
    for model, task in CASES:
        measure(model, task, device, args.bursts, args.rounds)


if __name__ == "__main__":
    main()
