"""What the commands' parsers share. Nothing here imports torch, so a mistyped flag is refused at once."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import ActionConfigFile, ArgumentError, ArgumentParser, Namespace

from unfold.errors import InputError, one_line, warn
from unfold.io.arrays import require_suffix
from unfold.io.config import load_yaml, read_config
from unfold.io.files import require_writable
from unfold.link.idle_keys import idle_keys
from unfold.link.message.format import MessageFormat
from unfold.link.scenario import Scenario

if TYPE_CHECKING:
    from unfold.io.recordings.recording import RawFormat


class _ConfigFile(ActionConfigFile):
    """The parser's own reader knows no shipped config and no format version, and lets a repeated key pass."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        super().__call__(parser, namespace, json.dumps(read_config(Path(values)), default=str, ensure_ascii=False))


def new_parser(command: str, description: str) -> ArgumentParser:
    parser = ArgumentParser(prog=f"unfold {command}", description=description, exit_on_error=False)
    parser.add_argument("--config", action=_ConfigFile, help="A YAML file with values for any of these flags.")
    return parser


def add_model_arguments(parser: ArgumentParser, default: str | None = "refined") -> None:
    parser.add_argument(
        "--model", type=str | None, default=default, help="A shipped model, a checkpoint or a run's folder."
    )
    parser.add_argument(
        "--slots",
        type=int | None,
        help="The most slots that a burst may fill: devices for `refined`, and taps or paths for the other models. "
        "If not set, the model keeps its own limit.",
    )
    add_import_switch(parser)
    parser.add_class_arguments(Scenario, "scenario")


def add_band_arguments(parser: ArgumentParser, datatype: str | None = "cf32") -> None:
    """How a recording is written. With no default `datatype`, the file's suffix may give it."""
    parser.add_argument(
        "--rate_hz",
        type=float | None,
        help="The sample rate, in Hz. If not set, it is M times the subcarrier spacing (480 kHz in the default "
        "scenario).",
    )
    parser.add_argument("--offset_hz", type=float, default=0.0, help="The baseband frequency of subcarrier 0, in Hz.")
    parser.add_argument(
        "--datatype",
        type=str if datatype else str | None,
        default=datatype,
        help="The complex sample format of the recording, such as cf32, ci16 or ci8."
        + ("" if datatype else " If not set, it follows from the suffix of --out, or else is cf32."),
    )


def add_raw_format_arguments(parser: ArgumentParser, default_channels: str = "If not set, it is 1.") -> None:
    """How a recording is read that does not describe itself."""
    add = parser.add_argument
    add(
        "--rate_hz",
        type=float | None,
        help="The sample rate, in Hz. If not set, it is read from the recording or its file name.",
    )
    add(
        "--datatype",
        type=str | None,
        help="The sample format of a headerless recording, such as cu8, cs16 or cf32. If not set, it follows from "
        "the file's suffix.",
    )
    add(
        "--channels",
        type=int | None,
        help=f"The number of channels in a headerless recording, interleaved sample by sample. {default_channels}",
    )


def raw_format(args: Namespace) -> "RawFormat":
    from unfold.io.recordings.recording import RawFormat

    return RawFormat(args.datatype, args.channels, args.rate_hz)


def add_accelerator_argument(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--accelerator", type=str, default="cpu", help="The hardware to use: cpu, gpu, auto, or one GPU such as cuda:1."
    )


def add_import_switch(parser: ArgumentParser) -> None:
    add_switch(parser, "--allow_import", "Import the classes that a checkpoint names. This runs their code.")


def add_compile_switch(parser: ArgumentParser) -> None:
    add_switch(
        parser,
        "--compile",
        "Compile the receiver before decoding. It then runs faster, with the same decisions. See docs/speed.md.",
    )


def add_switch(parser: ArgumentParser, name: str, description: str) -> None:
    """A flag that is true alone, and takes a value in a config."""
    parser.add_argument(name, type=bool, nargs="?", const=True, default=False, help=description)


def parse(
    parser: ArgumentParser, arguments: list[str], defaults: bool = True, collections: Collection[str] = ()
) -> Namespace:
    """Parse all but the first argument, which names the command.

    The flags in `collections` take a name, a list or labels. The parser would take a mistyped list for one name, and
    keep only the last of two equal labels.
    """
    for before, argument in pairwise(arguments):
        flag, _, text = (argument if argument.startswith("--") else f"{before}={argument}").partition("=")
        if flag[2:] in collections and text.startswith(("[", "{")):
            try:
                load_yaml(text)
            except InputError as error:
                advice = "Put a space after each colon, and quotes around a name with brackets or a leading sign"
                raise InputError(f"{flag}={text}: {error}. {advice}") from error
    try:
        return parser.parse_args(arguments[1:], defaults=defaults)
    except ArgumentError as error:
        raise InputError(one_line(error)) from error


def given_scenario(parser: ArgumentParser, arguments: list[str]) -> dict[str, Any]:
    """Only the --scenario.KEY settings that the user gave; a model brings the rest."""
    given = parse(parser, arguments, defaults=False)
    return {
        field.name: given[f"scenario.{field.name}"] for field in fields(Scenario) if f"scenario.{field.name}" in given
    }


def out_and_plot(args: Namespace, suffixes: Collection[str], inputs: Sequence[Path | None]) -> tuple[Path, Path | None]:
    """The paths of `--out` and `--plot`, checked before any work is done."""
    out = Path(args.out)
    require_suffix(out, suffixes)
    require_writable(out, inputs=inputs)
    return out, plot_path(args, out, inputs)


def plot_path(args: Namespace, beside: Path | None, inputs: Sequence[Path | None]) -> Path | None:
    if args.plot is None:
        return None
    if not (name := args.plot or (beside and beside.with_suffix(".png"))):
        raise InputError("with --out=-, --plot needs the name of a file")
    require_suffix(Path(name), (".png", ".pdf", ".svg"))
    require_writable(Path(name), inputs=inputs)
    return Path(name)


def add_format_arguments(parser: ArgumentParser) -> None:
    parser.add_class_arguments(MessageFormat, "format")


def message_format(args: Namespace) -> MessageFormat:
    return MessageFormat(**args.format.as_dict())


def refuse_given(parser: ArgumentParser, args: Namespace, keys: Collection[str], reason: str) -> None:
    """A flag that would be ignored is an error. A key may name a whole section."""
    defaults = parser.get_defaults()
    for key, value in args.items():
        if key.partition(".")[0] in keys and value != defaults.get(key):
            raise InputError(f"--{key} {reason}")


def warn_of_idle_scenario(scenario: Scenario, given: Mapping[str, Any]) -> None:
    for key, reason in idle_keys(scenario).items():
        if given.get(key) is not None:
            warn(f"scenario.{key} has no effect: {reason}")
