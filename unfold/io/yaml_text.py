"""YAML in whatever encoding an editor saved it, checked for the slips that YAML lets pass."""

import codecs
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import yaml

from unfold.errors import InputError

MAX_VALUES = 100_000  # once aliases are expanded
# By the character at which YAML stops.
CURES = {"\t": ". Replace each tab with spaces", "`": ". Remove the backticks, such as the ``` lines of a code block"}


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads 1e-4 as text; this reads it as the number that people mean."""


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), "-+0123456789")


def decode_text(data: bytes) -> str:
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


def parse_yaml(text: str) -> tuple[yaml.Node, dict[str, Any]]:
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
    return root, settings


def scalars(node: yaml.Node, is_key: bool = False) -> Iterator[tuple[yaml.ScalarNode, bool]]:
    """Every key and value, and whether it is a key."""
    if isinstance(node, yaml.ScalarNode):
        yield node, is_key
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from scalars(item)
    else:
        for key, value in node.value:
            yield from scalars(key, is_key=True)
            yield from scalars(value)


def require_few_aliases(text: str) -> None:
    """The parser reads a setting's text as YAML too."""
    if "&" in text and "*" in text:
        with suppress(yaml.YAMLError):
            if isinstance(root := yaml.compose(text, _Loader), yaml.CollectionNode):
                _count(root, {})


def _count(node: yaml.Node | None, known: dict[int, float]) -> float:
    """The values under a node with its aliases expanded. A few lines of aliases can stand for billions."""
    if id(node) not in known:
        known[id(node)] = math.inf  # if it holds itself
        children = node.value if isinstance(node, yaml.CollectionNode) else []
        if isinstance(node, yaml.MappingNode):
            children = [part for pair in children for part in pair]
        elif isinstance(node, yaml.ScalarNode):
            require_few_aliases(node.value)
        known[id(node)] = 1 + sum(_count(child, known) for child in children)
    if known[id(node)] > MAX_VALUES:
        raise InputError(f"YAML aliases expand to more than {MAX_VALUES:,} values")
    return known[id(node)]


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
