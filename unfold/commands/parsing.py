"""What the commands' parsers share."""

from collections.abc import Collection, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser, Namespace

from unfold.errors import InputError
from unfold.io.arrays import require_suffix
from unfold.io.config import inline_configs
from unfold.io.files import require_writable
from unfold.link.scenario import Scenario


def new_parser(command: str, description: str) -> ArgumentParser:
    parser = ArgumentParser(prog=f"unfold {command}", description=description, exit_on_error=False)
    parser.add_argument("--config", action="config", help="A YAML file of these settings.")
    return parser


def add_model_arguments(parser: ArgumentParser, default: str | None = "refined") -> None:
    parser.add_argument("--model", type=str | None, default=default, help="whole, refined, unrolled, or a checkpoint.")
    parser.add_argument("--slots", type=int | None, help="For crowded bursts: refined's devices, or unrolled's taps.")
    add_import_switch(parser)
    parser.add_class_arguments(Scenario, "scenario")


def add_band_arguments(parser: ArgumentParser) -> None:
    """How a SigMF recording is written."""
    parser.add_argument("--rate_hz", type=float | None, help="The sample rate. Unset, M times the spacing.")
    parser.add_argument("--offset_hz", type=float, default=0.0, help="Where subcarrier 0 lies.")
    parser.add_argument("--datatype", type=str, default="cf32", help="Any complex one of SigMF, such as ci16 or ci8.")


def add_import_switch(parser: ArgumentParser) -> None:
    add_switch(parser, "--allow_import", "Import the classes that a checkpoint names. This runs their code.")


def add_compile_switch(parser: ArgumentParser) -> None:
    add_switch(parser, "--compile", "Compile the receiver first: the same decisions, faster. See docs/speed.md.")


def add_switch(parser: ArgumentParser, name: str, description: str) -> None:
    """A flag that is true alone, and takes a value in a config."""
    parser.add_argument(name, type=bool, nargs="?", const=True, default=False, help=description)


def parse(parser: ArgumentParser, arguments: list[str], defaults: bool = True) -> Namespace:
    """Parse all but the first argument, which names the command."""
    try:
        return parser.parse_args(inline_configs(arguments[1:], parser), defaults=defaults)
    except ArgumentError as error:
        raise InputError(" ".join(str(error).split())) from error


def given_scenario(parser: ArgumentParser, arguments: list[str]) -> dict[str, Any]:
    """Only the --scenario.KEY settings that the user gave; a model brings the rest."""
    given = parse(parser, arguments, defaults=False)
    return {
        field.name: given[f"scenario.{field.name}"] for field in fields(Scenario) if f"scenario.{field.name}" in given
    }


def out_and_plot(args: Namespace, suffixes: Collection[str], inputs: Sequence[Path | None]) -> tuple[Path, Path | None]:
    """The paths of `--out` and `--plot`, checked before any work is done."""
    out = Path(args.out)
    picture = None if args.plot is None else Path(args.plot or out.with_suffix(".png"))
    for path, allowed in ((out, suffixes), (picture, (".png", ".pdf", ".svg"))):
        if path is not None:
            require_suffix(path, allowed)
            require_writable(path, inputs=inputs)
    return out, picture
