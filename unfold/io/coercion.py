"""Type coercion of settings whose meaning is plain: "3" for a number, 1e3 for a count, HEAD for head, None for null."""

import re
from collections.abc import Mapping
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def coerce(value: Any, hint: Any) -> Any:
    """`value` in the type `hint`, where that loses nothing. All else is left for the parser to judge."""
    options = union_members(hint)
    if isinstance(value, str):
        if value == "None" and NoneType in options:
            return None
        for choice in (choice for option in options if get_origin(option) is Literal for choice in get_args(option)):
            if str(choice).lower() == value.strip().lower():
                return choice
        if bool in options and str not in options and value.lower() in ("true", "false"):
            return value.lower() == "true"
        if {int, float} & set(options) and str not in options and NUMBER.fullmatch(text := value.strip()):
            value = int(text) if text.lstrip("+-").isdigit() else float(text)
    if isinstance(value, float) and value.is_integer() and int in options and float not in options:
        return int(value)
    for option in options:
        if isinstance(value, list) and get_origin(option) in (list, tuple):
            return [coerce(item, get_args(option)[0]) for item in value]
        if isinstance(value, dict) and get_origin(option) is dict:
            return {key: coerce(item, get_args(option)[1]) for key, item in value.items()}
    return value


def coerce_settings(settings: Mapping[str, Any], hints: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings, whose `hints` are under dotted names."""
    return {
        key: coerce_settings(value, hints, f"{prefix}{key}.")
        if isinstance(value, dict) and any(name.startswith(f"{prefix}{key}.") for name in hints)
        else coerce(value, hints.get(f"{prefix}{key}"))
        for key, value in settings.items()
    }


def union_members(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
