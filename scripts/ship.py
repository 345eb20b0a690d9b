"""Copy a run's checkpoint for others to use, without the state that is needed only to resume training.

python scripts/ship.py runs/NAME/checkpoints/last.ckpt checkpoints/NAME.ckpt

If the target ends in .json, only the alphabet is written, in the format of the package's named alphabets.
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
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", type=Path, help="the checkpoint of a run")
    parser.add_argument("target", type=Path, help="the file to write, .ckpt or .json")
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
