"""YAML configs, in whatever encoding an editor saved them, checked for the slips that YAML lets pass."""

import ast
import codecs
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from itertools import pairwise
from operator import or_
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentParser, get_loader

from unfold.errors import InputError, warn
from unfold.io import lookalikes
from unfold.io.coercion import coerce, coerce_settings, union_members
from unfold.io.files import reading, require_version, shipped

FORMAT_VERSION = 1
CONFIG_FLAGS = ("--config", "-c")
MAX_VALUES = 100_000  # once aliases are expanded
# By the character at which YAML stops.
CURES = {"\t": ". Replace each tab with spaces", "`": ". Remove the backticks, such as the ``` lines of a code block"}


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads 1e-4 as text; this reads it as the number that people mean."""


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), "-+0123456789")


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a file. `conf/NAME.yaml` falls back to the shipped config, so it works outside a checkout."""
    if not path.exists() and path.parts[:1] == ("conf",) and shipped("conf").joinpath(*path.parts[1:]).is_file():
        path = shipped("conf").joinpath(*path.parts[1:])
    with reading(path, "YAML"):
        text = _decode(path.read_bytes())
        try:
            root, settings = _parse(text)
        except InputError as error:
            if (index := lookalikes.breaking(text, _error_of)) is None:
                raise
            raise InputError(f"{_describe(text, index)}. It caused this error: {error}") from error
    _warn_of_invisible(path, text, root)
    return settings


def with_lookalike_named(message: str, arguments: Sequence[str]) -> str:
    """A command's error `message`, after the look-alike character in its arguments or configs that explains it."""
    cause = next(_lookalike_causes(message, arguments), None)
    return f"{cause}. The error was: {message}" if cause else message


def inline_configs(arguments: Sequence[str], parser: ArgumentParser | None = None) -> list[str]:
    """Replace the file after each --config by its checked content, which the `parser` then reads as text."""
    hints = type_hints(parser) if parser else {}
    result: list[str] = []
    for argument in arguments:
        joined = argument.startswith("--") and "=" in argument
        flag, value = argument.split("=", 1) if joined else (result[-1] if result else "", argument)
        if flag in CONFIG_FLAGS:
            result[len(result) - (not joined) :] = [as_argument(coerce_settings(read_config(Path(value)), hints))]
            continue
        _count_text(value)
        if flag.startswith("--") and "=" not in flag:
            text = _as_yaml(value, hints.get(flag[2:]))
            argument = f"{flag}={text}" if joined else text
        result.append(argument)
    return result


def type_hints(parser: ArgumentParser) -> dict[str, Any]:
    return {action.dest: vars(action).get("_typehint") for action in parser._actions}


def keep_counts(parser: ArgumentParser) -> None:
    """Where a setting is a count or a share, make 1 the count.

    The parser tries a union's types in order, and `typing` may hand out a cached union with float first.
    """
    for action in parser._actions:
        members = union_members(vars(action).get("_typehint"))
        if int in members and float in members:
            vars(action)["_typehint"] = reduce(or_, sorted(members, key=lambda member: member is not int))


def expanded(value: Any) -> Any:
    """A setting as the parser may come to see it: text that holds a YAML list or mapping is read as one."""
    if isinstance(value, Mapping):
        return {key: expanded(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [expanded(inner) for inner in value]
    if isinstance(value, str):
        _count_text(value)
        with suppress(yaml.YAMLError, ValueError):
            if isinstance(loaded := get_loader("yaml")(value), dict | list):
                return expanded(loaded)
    return value


def as_argument(settings: dict[str, Any]) -> str:
    return f"--config={json.dumps(settings, default=str, ensure_ascii=False)}"


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted names."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def _parse(text: str) -> tuple[yaml.Node, dict[str, Any]]:
    try:
        root = yaml.compose(text, _Loader)
        _count(root, {})
        settings = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cure = CURES.get(text[error.problem_mark.index :][:1], "") if error.problem_mark else ""
        raise InputError(f"is not valid YAML{line}: {error.problem}{cure}") from error
    if root is None or not isinstance(settings, dict):
        raise InputError("holds no settings: expected lines of the form `key: value`")
    _check(root, "")
    require_version(coerce(settings.pop("format_version", 1), int), FORMAT_VERSION)
    return root, settings


def _error_of(text: str) -> str:
    try:
        _parse(text)
    except InputError as error:
        return str(error)
    return ""


def _describe(text: str, index: int) -> str:
    line = len(re.findall(r"\r\n?|\n", text[:index])) + 1
    return f"line {line} {lookalikes.describe(text, index)}"


def _scalars(node: yaml.Node, is_key: bool = False) -> Iterator[tuple[yaml.ScalarNode, bool]]:
    """Every key and value, and whether it is a key."""
    if isinstance(node, yaml.ScalarNode):
        yield node, is_key
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _scalars(item)
    else:
        for key, value in node.value:
            yield from _scalars(key, is_key=True)
            yield from _scalars(value)


def _warn_of_invisible(path: Path, text: str, root: yaml.Node) -> None:
    """Such a character can become part of a name unnoticed. Inside quotes, it is taken as intended."""
    unquoted = (node for node, _ in _scalars(root) if node.style is None)
    for index in (index for node in unquoted for index in range(node.start_mark.index, node.end_mark.index)):
        if lookalikes.is_invisible(text[index]):
            warn(f"{path}: {_describe(text, index)}, or put the text in quotes if the character is intended")
            return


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
            root, _ = _parse(text := _decode(path.read_bytes()))
    except (InputError, OSError):
        return  # `read_config` names the cause of that
    for node, is_key in _scalars(root):
        if (index := lookalikes.rejected(node.value, message, is_key)) is not None:
            place = text.find(node.value[index], node.start_mark.index, node.end_mark.index)
            if place >= 0:  # otherwise it is written as an escape, which is visible
                yield f"{path}: {_describe(text, place)}"


def _as_yaml(text: str, hint: Any) -> str:
    """A flag's value for the parser. A wandb agent writes values as Python does, so None stands for null."""
    if "None" in text and text.startswith(("[", "{")):
        with suppress(ValueError, SyntaxError, TypeError):
            return json.dumps(ast.literal_eval(text))
    meant = coerce(text, hint)
    if meant is None or (text == "None" and hint is None):
        return "null"
    return str(meant) if isinstance(meant, str) or type(meant) is int else text


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif b"\0" in data[:2]:
        text = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    else:
        # A legacy code page cannot be identified. It is harmless in a comment; `_check` refuses it in a value.
        text = data.decode("utf-8-sig", errors="replace")
    return text.rstrip("\x1a")


def _count(node: yaml.Node | None, known: dict[int, float]) -> float:
    """The values under a node with its aliases expanded. A few lines of aliases can stand for billions."""
    if id(node) not in known:
        known[id(node)] = math.inf  # if it holds itself
        children = node.value if isinstance(node, yaml.CollectionNode) else []
        if isinstance(node, yaml.MappingNode):
            children = [part for pair in children for part in pair]
        elif isinstance(node, yaml.ScalarNode):
            _count_text(node.value)
        known[id(node)] = 1 + sum(_count(child, known) for child in children)
    if known[id(node)] > MAX_VALUES:
        raise InputError(f"YAML aliases expand to more than {MAX_VALUES:,} values")
    return known[id(node)]


def _count_text(text: str) -> None:
    """The parser reads a setting's text as YAML too."""
    if "&" in text and "*" in text:
        with suppress(yaml.YAMLError):
            if isinstance(root := yaml.compose(text, _Loader), yaml.CollectionNode):
                _count(root, {})


def _check(node: yaml.Node, name: str) -> None:
    where = f"{name} (line {node.start_mark.line + 1})"
    if isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            child = f"{name}.{key.value}".lstrip(".")
            if child in seen:
                raise InputError(f"{child} is given twice (again on line {key.start_mark.line + 1})")
            seen.add(child)
            _check(value, child)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check(item, name)
    elif not node.value.strip():
        raise InputError(f"{where} is blank: give a value, write null, or remove the line")
    elif "\ufffd" in node.value:
        raise InputError(f"{where} is in an unknown encoding: save the file as UTF-8")
    elif node.tag.endswith(":float") and not math.isfinite(_Loader("").construct_object(node)):
        raise InputError(f"{where} must be a finite number, found {node.value}")
