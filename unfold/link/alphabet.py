"""Alphabets: positive amplitudes, complex levels, or the name of a shipped one."""

import json
import math
from importlib.resources import files
from itertools import pairwise
from numbers import Complex, Real
from typing import Any

from unfold.errors import InputError, require_count, require_range

FORMAT_VERSION = 1
NAMES = ("learned",)

Alphabet = tuple[float | tuple[float, float], ...]


def stored_alphabet(given: Any) -> Alphabet:
    """A checked alphabet in built-in types: amplitudes if they are positive and increasing, or (re, im) pairs."""
    levels = _named(given) if isinstance(given, str) else given
    try:
        levels = tuple(levels.tolist() if hasattr(levels, "tolist") else levels)
    except TypeError:
        raise InputError(f"scenario.alphabet must be a list of levels or a name, found {given!r}") from None
    require_count("the length of scenario.alphabet", len(levels), 2, 64)
    if all(isinstance(level, Real) for level in levels):
        for level in levels:
            require_range("a level of scenario.alphabet", level, 0)
        if not _increasing(levels):
            raise InputError(f"scenario.alphabet must be increasing and above 0 (0 means silence), found {levels}")
        return tuple(level if isinstance(level, int) else float(level) for level in levels)
    pairs = tuple(map(_pair, levels))
    if (0, 0) in pairs or len(set(pairs)) < len(pairs):
        raise InputError(f"the levels of scenario.alphabet must differ from each other and from 0, found {pairs}")
    real, imaginary = zip(*pairs, strict=True)
    return real if _increasing(real) and not any(imaginary) else pairs


def unit_levels(alphabet: Any) -> list[Any]:
    """A stored alphabet at unit mean power: floats if it is real, complex numbers if not."""
    levels = [complex(*level) if isinstance(level, tuple) else level for level in alphabet]
    rms = math.sqrt(sum(abs(level) ** 2 for level in levels) / len(levels))
    return [level / rms for level in levels]


def _increasing(levels: tuple[float, ...]) -> bool:
    return all(low < high for low, high in pairwise((0.0, *levels)))


def _pair(level: Any) -> tuple[float, float]:
    parts: Any = (level.real, level.imag) if isinstance(level, Complex) else level
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        raise InputError(f"a level of scenario.alphabet must be a number or a pair [re, im], found {level!r}")
    real, imaginary = (part.item() if hasattr(part, "item") else part for part in parts)
    for part in (real, imaginary):
        require_range("a level of scenario.alphabet", part, -1e100, 1e100)
    return float(real), float(imaginary)


def _named(name: str) -> list[list[float]]:
    if name not in NAMES:
        raise InputError(
            f"scenario.alphabet must be amplitudes, pairs [re, im] or the name {' or '.join(NAMES)}, found {name!r}"
        )
    source = files("unfold.link") / "alphabets" / f"{name}.json"
    if not source.is_file():
        raise InputError(f"scenario.alphabet is {name!r}, but this installation lacks {source}")
    stored = json.loads(source.read_text(encoding="utf-8"))
    if stored.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{source}: expected format version {FORMAT_VERSION}, found {stored.get('format_version')}")
    return stored["levels"]
