"""What the commands' parsers share. Nothing here imports torch, so a mistyped flag is refused at once."""

import json
from collections.abc import Callable, Collection
from functools import reduce
from inspect import Parameter, signature
from operator import or_
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

import docstring_parser
from jsonargparse import ActionConfigFile, ArgumentError, ArgumentParser, Namespace

from unfold.errors import InputError, one_line
from unfold.io.arrays import require_suffix
from unfold.io.config import read_config
from unfold.link.message.format import MessageFormat
from unfold.link.scenario import Scenario

SECTIONS = {"scenario": Scenario, "format": MessageFormat}
PLAIN = (str, int, float, bool, NoneType)


class _ConfigFile(ActionConfigFile):
    """The parser's own reader knows no shipped config and no format version, and lets a repeated key pass."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        super().__call__(parser, namespace, json.dumps(read_config(Path(values)), default=str, ensure_ascii=False))


def new_parser(command: str, description: str) -> ArgumentParser:
    parser = ArgumentParser(prog=f"unfold {command}", description=description, exit_on_error=False)
    parser.add_argument("--config", action=_ConfigFile, help="A YAML file with values for any of these flags.")
    return parser


def add_switch(parser: ArgumentParser, name: str, description: str) -> None:
    """A flag that is true alone, and takes a value in a config."""
    parser.add_argument(name, type=bool, nargs="?", const=True, default=False, help=description)


def parse(parser: ArgumentParser, arguments: list[str], defaults: bool = True) -> Namespace:
    """Parse all but the first argument, which names the command."""
    try:
        return parser.parse_args(arguments[1:], defaults=defaults)
    except ArgumentError as error:
        raise InputError(one_line(error)) from error


class Command:
    """The flags of one command. Most are the arguments of a public function, which has their types and their help.

    Attributes:
        given: After `parse`, the flags that the user gave.
    """

    def __init__(self, name: str, description: str) -> None:
        self.parser = new_parser(name, description)

    def add(self, name: str, hint: Any, help: str | None, default: Any = None, **options: Any) -> None:
        """A flag of the type `bool` is true if it stands alone."""
        options |= {"nargs": "?", "const": True} if hint in (bool, bool | None) else {}
        options |= {} if default is None else {"default": default}
        self.parser.add_argument(name, type=hint, help=help, **options)

    def take(self, function: Callable[..., Any], *names: str) -> None:
        """Add these arguments of a function or a dataclass, with those of their types that text can give."""
        helps = {one.arg_name: one.description for one in docstring_parser.parse(function.__doc__ or "").params}
        for one in (signature(function).parameters[name] for name in names):
            hints = get_args(one.annotation) if get_origin(one.annotation) in (Union, UnionType) else [one.annotation]
            hints = sorted((hint for hint in hints if hint in PLAIN or get_origin(hint)), key=lambda hint: hint is str)
            hints, default = ([*hints, NoneType], None) if one.default is Parameter.empty else (hints, one.default)
            self.add(f"--{one.name}", reduce(or_, hints), helps.get(one.name), default)

    def parse(self, arguments: list[str], *sections: str) -> Namespace:
        """Each of these `SECTIONS` holds only the keys that were given, since a model or a file may bring the rest."""
        for section in sections:
            self.parser.add_class_arguments(SECTIONS[section], section)
        self.args, self.given = parse(self.parser, arguments), parse(self.parser, arguments, False).as_dict()
        return Namespace(**vars(self.args) | {section: self.given.get(section, {}) for section in sections})

    def values(self, *names: str) -> dict[str, Any]:
        return {name: self.args[name] for name in names}

    def refuse(self, names: Collection[str], reason: str) -> None:
        """A flag that would be ignored is an error. A name may be that of a section."""
        defaults = self.parser.get_defaults()
        for key, value in self.args.items():
            if key.partition(".")[0] in names and value != defaults.get(key):
                raise InputError(f"--{key} {reason}")


def plot_path(plot: str | None, beside: Path | None) -> Path | None:
    """The file of `--plot`, which is named after the output if the flag stands alone."""
    if plot is None:
        return None
    if not (name := plot or (beside and beside.with_suffix(".png"))):
        raise InputError("with --out=-, --plot needs the name of a file")
    require_suffix(Path(name), (".png", ".pdf", ".svg"))
    return Path(name)
