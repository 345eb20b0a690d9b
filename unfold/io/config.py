"""Config files."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from unfold.errors import InputError
from unfold.io.files import reading, require_version, shipped
from unfold.io.migrations import CONFIG_VERSION, current_config

MAX_VALUES = 100_000  # once aliases are expanded: a few lines of them can stand for billions


class _Loader(yaml.SafeLoader):
    """Reads 1e-4 as a number, and None as null, which is how wandb's agents write it. YAML 1.1 has both as text."""


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), "-+0123456789")
_Loader.add_implicit_resolver("tag:yaml.org,2002:null", re.compile("^None$"), "N")


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a file. `conf/NAME.yaml` falls back to the shipped config, so it works outside a checkout."""
    if not path.exists() and path.parts[:1] == ("conf",) and shipped("conf").joinpath(*path.parts[1:]).is_file():
        path = shipped("conf").joinpath(*path.parts[1:])
    with reading(path, "YAML"):
        settings = load_yaml(path.read_bytes())
        if not isinstance(settings, dict):
            raise InputError("holds no settings: expected lines of the form `key: value`")
        require_version(settings.get("format_version", 1), CONFIG_VERSION)
        return current_config(settings, is_of_run="ckpt_path" in settings)


def load_yaml(source: bytes | str) -> Any:
    """YAML without the slips that it lets pass: a key that is given twice, and a blank value."""
    try:
        _check(yaml.compose(source, _Loader))
        return yaml.load(source, _Loader)
    except yaml.reader.ReaderError as error:
        raise InputError(f"is not text in UTF-8 ({error.reason} at byte {error.position}): save it as UTF-8") from error
    except yaml.MarkedYAMLError as error:
        mark: Any = error.problem_mark  # the cause is often on the line before
        lines = " and ".join(f"`{line}`" for line in mark.buffer.rstrip("\0").splitlines()[: mark.line + 1][-2:])
        raise InputError(f"is not valid YAML on line {mark.line + 1}: {error.problem}. Check {lines}") from error


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted names."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def _check(root: yaml.Node | None) -> None:
    nodes = [root]
    for node in nodes:  # it grows
        if len(nodes) > MAX_VALUES:
            raise InputError(f"YAML aliases expand to more than {MAX_VALUES:,} values")
        if isinstance(node, yaml.SequenceNode):
            nodes += node.value
        elif isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in reversed(node.value):  # a line that lost its indent comes after the blank that it leaves
                where = f"`{key.value}` (line {key.start_mark.line + 1})"
                if not str(key.value).isprintable():
                    raise InputError(f"{where} has an invisible character: retype it")
                if str(key.value) in seen:
                    raise InputError(f"{where} is given twice")
                if value.value == "" and value.tag.endswith(":null"):
                    raise InputError(f"{where} is blank: give a value, write null, or remove the line")
                seen.add(str(key.value))
                nodes += [key, value]
