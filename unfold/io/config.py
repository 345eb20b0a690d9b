"""Config files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from unfold.errors import InputError, warn
from unfold.io import lookalikes
from unfold.io.coercion import coerce
from unfold.io.files import reading, require_version, shipped
from unfold.io.lookalikes import describe_line
from unfold.io.migrations.models import current_model
from unfold.io.yaml_text import decode_text, parse_yaml, scalars

FORMAT_VERSION = 1


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a file. `conf/NAME.yaml` falls back to the shipped config, so it works outside a checkout."""
    if not path.exists() and path.parts[:1] == ("conf",) and shipped("conf").joinpath(*path.parts[1:]).is_file():
        path = shipped("conf").joinpath(*path.parts[1:])
    with reading(path, "YAML"):
        text = decode_text(path.read_bytes())
        try:
            root, settings = parse_yaml(text)
        except InputError as error:
            if (index := lookalikes.breaking(text, _error_of)) is None:
                raise
            raise InputError(f"{describe_line(text, index)}. It caused this error: {error}") from error
        require_version(coerce(settings.pop("format_version", 1), int), FORMAT_VERSION)
    _warn_of_invisible(path, text, root)
    if isinstance(settings.get("model"), dict):
        settings["model"] = current_model(settings["model"])
    return settings


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted names."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def _error_of(text: str) -> str:
    try:
        parse_yaml(text)
    except InputError as error:
        return str(error)
    return ""


def _warn_of_invisible(path: Path, text: str, root: yaml.Node) -> None:
    """Such a character can become part of a name unnoticed. Inside quotes, it is taken as intended."""
    unquoted = (node for node, _ in scalars(root) if node.style is None)
    for index in (index for node in unquoted for index in range(node.start_mark.index, node.end_mark.index)):
        if lookalikes.is_invisible(text[index]):
            warn(f"{path}: {describe_line(text, index)}, or put the text in quotes if the character is intended")
            return
