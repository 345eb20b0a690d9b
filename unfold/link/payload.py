"""A packet's symbols as text: one number in hex, whose most significant digit in base |A| is the first symbol."""

import re
from collections.abc import Iterable
from typing import SupportsInt

from unfold.errors import InputError


def to_hex(symbols: Iterable[SupportsInt], levels_count: int) -> str:
    """The payload of M alphabet indices. It begins with 0x, so that a spreadsheet keeps it as text."""
    indices, number = [int(symbol) for symbol in symbols], 0
    for index in indices:
        if not 0 <= index < levels_count:
            raise InputError(f"a symbol must be between 0 and {levels_count - 1}, found {index}")
        number = number * levels_count + index
    return f"0x{number:0{_digits(len(indices), levels_count)}x}"


def from_hex(text: str, bins: int, levels_count: int) -> list[int]:
    """The `bins` alphabet indices of a payload, with or without its 0x."""
    digits, count = str(text).strip().lower().removeprefix("0x"), _digits(bins, levels_count)
    if not isinstance(text, str) or not re.fullmatch(f"[0-9a-f]{{{count}}}", digits):
        raise InputError(
            f"payload must be {count} hex digits, for {bins} symbols of {levels_count} levels; found {text!r}"
        )
    number, largest = int(digits, 16), levels_count**bins - 1
    if number > largest:
        raise InputError(
            f"payload must be at most {largest:#x}, for {bins} symbols of {levels_count} levels; found {text!r}"
        )
    return [number // levels_count**place % levels_count for place in reversed(range(bins))]


def _digits(bins: int, levels_count: int) -> int:
    return len(f"{levels_count**bins - 1:x}")
