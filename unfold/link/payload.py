"""A packet's payload: one number in hex, whose digits in base |A|, once scrambled, are the symbols after the pilots."""

import re
from collections.abc import Iterable
from typing import SupportsInt

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.link.scenario import Scenario


def symbols_of(payload: str, scenario: Scenario, scrambler: Tensor | None, device: int) -> Tensor:
    """The M alphabet indices that a device sends. `scrambler` is the codebook's [U, M], and None stands for zeros."""
    count = len(scenario.alphabet)
    symbols = torch.tensor([0] * scenario.pilots + from_hex(payload, scenario.payload_symbols, count))
    if scrambler is not None:
        symbols[scenario.pilots :] += scrambler[device, scenario.pilots :]
    return symbols % count


def payload_of(symbols: Tensor, scenario: Scenario, scrambler: Tensor | None, device: int) -> str:
    """The inverse of `symbols_of`: it takes the scrambler and the pilots off M alphabet indices."""
    digits = symbols.cpu() if scrambler is None else (symbols.cpu() - scrambler[device]) % len(scenario.alphabet)
    return to_hex(digits[scenario.pilots :].tolist(), len(scenario.alphabet))


def to_hex(symbols: Iterable[SupportsInt], levels_count: int) -> str:
    """Digits as one number, the most significant first. It begins with 0x, so that a spreadsheet keeps it as text."""
    indices, number = [int(symbol) for symbol in symbols], 0
    for index in indices:
        if not 0 <= index < levels_count:
            raise InputError(f"a symbol must be between 0 and {levels_count - 1}, found {index}")
        number = number * levels_count + index
    return f"0x{number:0{_digits(len(indices), levels_count)}x}"


def from_hex(text: str, bins: int, levels_count: int) -> list[int]:
    """The `bins` digits of a payload, with or without its 0x."""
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
