"""Copy a run's checkpoint for others to use, without what only resuming needs.

python scripts/ship.py runs/NAME/checkpoints/last.ckpt checkpoints/NAME.ckpt

A target that ends in .json gets only the alphabet, in the form that the package's named alphabets have.
"""

import argparse
import json
from pathlib import Path

import torch

from unfold.io.checkpoint import read_checkpoint
from unfold.io.files import atomic
from unfold.link.alphabet import FORMAT_VERSION

KEPT = ("unfold", "state_dict", "epoch", "global_step", "pytorch-lightning_version")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("target", type=Path)
    args = parser.parse_args()
    checkpoint = read_checkpoint(args.source)
    with atomic(args.target) as partial, partial.open("wb") as file:
        if args.target.suffix == ".json":
            levels = checkpoint["unfold"]["spec"]["scenario"]["alphabet"]
            file.write(json.dumps({"format_version": FORMAT_VERSION, "levels": levels}, indent=1).encode() + b"\n")
        else:
            torch.save({key: checkpoint[key] for key in KEPT}, file)


if __name__ == "__main__":
    main()
