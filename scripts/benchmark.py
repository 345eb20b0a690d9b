"""Measure speed and memory, as ratios within one run. Print the results as Markdown.

python scripts/benchmark.py [PART ...]
"""

import argparse
import warnings

import torch

from bench.compiling import agreement, compiling
from bench.measure import in_new_process, peak_mb
from bench.messages import messages
from bench.real_link import real_link
from bench.speed import listening, speed, unfolded
from bench.training import memory, training
from unfold.compile.allocator import keep_freed_memory

PARTS = {
    part.__name__: part
    for part in (
        speed,
        unfolded,
        real_link,
        listening,
        messages,
        training,
        memory,
        compiling,
        agreement,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--rounds", type=int, default=5, help="the number of timing runs")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}; there are {', '.join(PARTS)}")
    warnings.filterwarnings("ignore", ".*torch.jit.* is deprecated")
    keep_freed_memory()
    in_new_process(peak_mb)  # starts the fork server while this process is still small
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads. Medians, with the range over the rounds.")
    for name in args.parts:
        print()
        PARTS[name](args.rounds)


if __name__ == "__main__":
    main()
