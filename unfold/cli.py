"""The `unfold` command. It imports torch only once a command needs it, and Lightning only to train or sweep."""

import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from unfold import __version__
from unfold.compile.allocator import keep_freed_memory
from unfold.errors import InputError, InputWarning
from unfold.io.files import disk_error
from unfold.io.signals import handling

COMMANDS = {
    "budget": ("budget", "compute the link budget, the delays and Doppler shifts, and a suitable message format"),
    "simulate": ("simulate", "simulate bursts, or a recording with packets at random times"),
    "send": ("send", "write a message or a packet as a recording that a radio can play"),
    "detect": ("detect", "find the active devices in aligned bursts, with their channels and symbols"),
    "listen": ("listen", "find the messages or packets in a recording, at any start times"),
    "export": ("export", "write a model as TorchScript (.pt) or with torch.export (.pt2)"),
    "compare": ("experiments", "measure receivers on standard tasks, and write a table with their cost"),
    "sweep": ("experiments", "compare receivers while one numeric key of the scenario varies"),
    "fit": ("train", "train a receiver"),
    "validate": ("train", "evaluate a checkpoint on the validation bursts"),
    "test": ("train", "evaluate a checkpoint on the test bursts"),
}
ERASE_LINE = "\r\x1b[K"  # on a terminal, a progress bar may be there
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
    status, callers_run, received = 1, _wandb_run(), list[int]()

    def stop(number: int, _: Any) -> None:
        """SIGTERM unwinds as Ctrl-C does, so that partial files are removed."""
        received.append(number)
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    with _warnings_as_lines(), handling((signal.SIGINT, signal.SIGTERM), stop):
        try:
            status = _run(command, arguments)
        except BaseException as error:
            if isinstance(error, SystemExit) and isinstance(error.code, int):
                status = error.code
            if not received:  # else a library has turned the signal's exception into another
                raise
        finally:
            status = 128 + received[0] if received else status
            if (run := _wandb_run()) not in (None, callers_run):
                run.finish(exit_code=status)  # left to itself, wandb records 0, and a sweep counts the run as finished
    return status


def _wandb_run() -> Any:
    return getattr(sys.modules.get("wandb"), "run", None)


def _run(command: str, arguments: list[str]) -> int:
    try:
        if command not in COMMANDS:
            raise InputError(f"unknown command {command!r}; the commands are {', '.join(COMMANDS)}")
        keep_freed_memory()
        import_module(f"unfold.commands.{COMMANDS[command][0]}").run(arguments)
    except InputError as error:
        shown = (one if one.isprintable() or one == "\n" else f"<U+{ord(one):04X}>" for one in str(error))
        print(f"unfold: error: {''.join(shown)}", file=sys.stderr)  # an invisible character may be the cause
        return 2
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if (cause := disk_error(error)) is None:
            raise
        print(f"unfold: error: {cause.filename or 'a file cannot be used'}: {cause.strerror}", file=sys.stderr)
        return 2
    return 0


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Print each different InputWarning once, as one line."""
    shown, show_other = set[str](), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        if not issubclass(category, InputWarning):
            show_other(message, category, *place, **options)
        elif (line := " ".join(str(message).split())) not in shown:
            shown.add(line)
            with suppress(OSError):  # a log that has closed must not end the work
                print(f"{ERASE_LINE * sys.stderr.isatty()}unfold: warning: {line}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        yield
