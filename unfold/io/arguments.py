"""A command's arguments on their way to the parser, and back from its error message."""

import ast
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentParser, get_loader

from unfold.errors import InputError
from unfold.io import lookalikes
from unfold.io.coercion import coerce, coerce_settings
from unfold.io.config import read_config
from unfold.io.files import reading
from unfold.io.lookalikes import describe_line
from unfold.io.private_api import type_hints, without_unserialised
from unfold.io.yaml_text import decode_text, parse_yaml, require_few_aliases, scalars

CONFIG_FLAGS = ("--config", "-c")


def inline_configs(arguments: Sequence[str], parser: ArgumentParser | None = None) -> list[str]:
    """Replace the file after each --config by its checked content, which the `parser` then reads as text."""
    hints = type_hints(parser) if parser else {}
    result: list[str] = []
    for argument in arguments:
        joined = argument.startswith("--") and "=" in argument
        flag, value = argument.split("=", 1) if joined else (result[-1] if result else "", argument)
        if flag in CONFIG_FLAGS:
            settings = without_unserialised(read_config(Path(value)))
            result[len(result) - (not joined) :] = [as_argument(coerce_settings(settings, hints))]
            continue
        require_few_aliases(value)
        if flag.startswith("--") and "=" not in flag:
            text = _as_yaml(value, hints.get(flag[2:]))
            argument = f"{flag}={text}" if joined else text
        result.append(argument)
    return result


def as_argument(settings: dict[str, Any]) -> str:
    return f"--config={json.dumps(settings, default=str, ensure_ascii=False)}"


def as_settings(argument: str) -> dict[str, Any] | None:
    """The inverse of `as_argument`, or None for any other argument."""
    return json.loads(argument.removeprefix("--config=")) if argument.startswith("--config={") else None


def with_equals(arguments: Sequence[str]) -> list[str]:
    """Each flag and its value as one argument."""
    result: list[str] = []
    for argument in arguments:
        if result and re.fullmatch(r"--[^=]+", result[-1]) and not re.match(r"-[^\d.]", argument):
            result[-1] += f"={argument}"
        else:
            result.append(argument)
    return result


def expanded(value: Any) -> Any:
    """A setting as the parser may come to see it: text that holds a YAML list or mapping is read as one."""
    if isinstance(value, Mapping):
        return {key: expanded(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [expanded(inner) for inner in value]
    if isinstance(value, str):
        require_few_aliases(value)
        with suppress(yaml.YAMLError, ValueError):
            if isinstance(loaded := get_loader("yaml")(value), dict | list):
                return expanded(loaded)
    return value


def with_lookalike_named(message: str, arguments: Sequence[str]) -> str:
    """A command's error `message`, after the look-alike character in its arguments or configs that explains it."""
    cause = next(_lookalike_causes(message, arguments), None)
    return f"{cause}. The error was: {message}" if cause else message


def _as_yaml(text: str, hint: Any) -> str:
    """A flag's value for the parser. A wandb agent writes values as Python does, so None stands for null."""
    if "None" in text and text.startswith(("[", "{")):
        with suppress(ValueError, SyntaxError, TypeError):
            return json.dumps(ast.literal_eval(text))
    meant = coerce(text, hint)
    if meant is None or (text == "None" and hint is None):
        return "null"
    return str(meant) if isinstance(meant, str) or type(meant) is int else text


def _lookalike_causes(message: str, arguments: Sequence[str]) -> Iterator[str]:
    for before, argument in pairwise(["", *arguments]):
        is_flag = re.match(r" *--?[^\W\d]", "".join(map(lookalikes.plain, argument)))
        flag, value = argument.partition("=")[::2] if is_flag else ("", argument)
        if (index := lookalikes.rejected(flag, message, is_name=True)) is not None:
            yield f"a flag {lookalikes.describe(argument, index)}" + ". A flag starts with --" * (index == 0)
        elif (index := lookalikes.rejected(value, message)) is not None:
            yield f"an argument {lookalikes.describe(argument, len(argument) - len(value) + index)}"
        elif (flag or before) in CONFIG_FLAGS and value:
            yield from _lookalikes_in_config(Path(value), message)


def _lookalikes_in_config(path: Path, message: str) -> Iterator[str]:
    try:
        with reading(path, "YAML"):
            root, _ = parse_yaml(text := decode_text(path.read_bytes()))
    except (InputError, OSError):
        return  # `read_config` names the cause of that
    for node, is_key in scalars(root):
        if (index := lookalikes.rejected(node.value, message, is_key)) is not None:
            place = text.find(node.value[index], node.start_mark.index, node.end_mark.index)
            if place >= 0:  # otherwise it is written as an escape, which is visible
                yield f"{path}: {describe_line(text, place)}"
