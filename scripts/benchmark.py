"""Measure what users wait for, and print the tables of docs/speed.md.

    [BASELINE=CHECKOUT] python scripts/benchmark.py [PART ...]

BASELINE is another checkout of this project. It runs the same inputs, in turns with this one.
"""

import argparse
import contextlib
import tempfile

import torch

from bench.bursts import calls, dead_antennas, decoding, forms, scaling, training
from bench.commands import commands, typos
from bench.measure import checkouts
from bench.recordings import listening

PARTS = {
    part.__name__: part
    for part in (decoding, dead_antennas, calls, scaling, forms, listening, training, commands, typos)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--rounds", type=int, default=3, help="the number of turns that each side takes")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}; there are {', '.join(PARTS)}")
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    torch.set_num_threads(1)  # idle threads would spin beside the jobs
    print(f"torch {torch.__version__}. A ratio is that of all {args.rounds} rounds, with the range of single rounds.")
    with tempfile.TemporaryDirectory() as folder, checkouts(folder) as sides, contextlib.chdir(folder):
        for name in args.parts:
            print()
            PARTS[name](sides, args.rounds)


if __name__ == "__main__":
    main()
