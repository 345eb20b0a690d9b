"""Alphabets: positive amplitudes, complex levels, or the name of a shipped one."""

import cmath
import json
import math
from importlib.resources import files
from itertools import pairwise
from numbers import Complex, Real
from typing import Any

from unfold.errors import InputError, require_count, require_range

FORMAT_VERSION = 1  # of a shipped alphabet's file
GRAY_AXIS = (3, 1, -3, -1)  # of 16-QAM, for the bits 00, 01, 10 and 11. The pilots' level is then a corner
GRAY_RING = (0, 1, 3, 2, 7, 6, 4, 5)  # of 8-PSK: each index's eighths of a turn
# The bits of an index are a Gray label: neighbouring levels differ in one.
STANDARD = {
    "qpsk": [complex(real, imaginary) for real in (1, -1) for imaginary in (1, -1)],
    "8psk": [cmath.exp(2j * math.pi * place / 8) for place in GRAY_RING],
    "16qam": [complex(real, imaginary) for real in GRAY_AXIS for imaginary in GRAY_AXIS],
}
NAMES = ("learned", *STANDARD)

Alphabet = tuple[float | tuple[float, float], ...]


def stored_alphabet(given: Any) -> Alphabet:
    """A checked alphabet in built-in types: amplitudes if they are positive and increasing, or (re, im) pairs."""
    levels = _named(given.lower()) if isinstance(given, str) else given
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


def is_symmetric(alphabet: Any) -> bool:
    """Whether a rotation maps a stored alphabet onto itself."""
    levels = unit_levels(alphabet)
    return any(
        all(min(abs(level * turn - other) for other in levels) < 1e-3 for level in levels)
        for turn in (level / levels[0] for level in levels[1:])
    )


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


def _named(name: str) -> list[Any]:
    if name in STANDARD:
        return STANDARD[name]
    if name not in NAMES:
        raise InputError(
            f"scenario.alphabet must be amplitudes, pairs [re, im] or a name ({', '.join(NAMES)}), found {name!r}"
        )
    return json.loads((files("unfold.link") / "alphabets" / f"{name}.json").read_bytes())["levels"]
