"""The `unfold` command. It imports torch only once a command needs it, and Lightning only to train or sweep."""

import os
import sys
from importlib import import_module

from unfold import __version__
from unfold.errors import InputError
from unfold.runtime import keep_freed_memory

COMMANDS = {
    "simulate": ("unfold.commands.simulate", "write a capture of random bursts"),
    "detect": ("unfold.commands.detect", "find the devices in a capture, with their channels and symbols"),
    "export": ("unfold.commands.export", "write a model as TorchScript (.pt) or with torch.export (.pt2)"),
    "sweep": ("unfold.commands.sweep", "compare receivers over SNR, frames or activity"),
    "fit": ("unfold.training.cli", "train a receiver"),
    "validate": ("unfold.training.cli", "measure a checkpoint on the validation bursts"),
    "test": ("unfold.training.cli", "measure a checkpoint on the test bursts"),
}
USAGE = "\n".join(
    ["usage: unfold COMMAND [--help] ...", ""] + [f"  {name:<10}{summary}" for name, (_, summary) in COMMANDS.items()]
)


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    command = arguments[0] if arguments else "--help"
    if command in ("-h", "--help", "--version"):
        print(f"leo-unfold {__version__}" if command == "--version" else USAGE)
        return 0
    try:
        if command not in COMMANDS:
            raise InputError(f"unknown command {command!r}; the commands are {', '.join(COMMANDS)}")
        keep_freed_memory()
        import_module(COMMANDS[command][0]).run(arguments)
    except InputError as error:
        print(f"unfold: error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    return 0
