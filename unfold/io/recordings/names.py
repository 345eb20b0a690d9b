"""What a file's name says of its samples, in the schemes of GQRX, rtl_433, SatDump, SDR# and SDR++."""

import re
from pathlib import Path
from typing import NamedTuple

from unfold.io.recordings.datatypes import ALL_NAMES, COMPLEX_NAMES

GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc", re.IGNORECASE)
QUANTITY = re.compile(r"(?<![^_\- ])(\d+(?:\.\d+)?)([kmg]?)(hz|sps|)(?![^_\- .])", re.IGNORECASE)
PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


class Named(NamedTuple):
    datatype: str | None
    rate_hz: float | None
    frequency_hz: float | None


def read_name(path: Path) -> Named:
    """Only what has one meaning. rtl_433 writes a rate as 250k and a frequency as 433.92M."""
    suffix = path.suffix.lower().removeprefix(".")
    if match := GQRX.search(path.stem):
        return Named(COMPLEX_NAMES.get(suffix, "cf32"), float(match[2]) or None, float(match[1]))
    found = [(float(number), prefix.lower(), unit.lower()) for number, prefix, unit in QUANTITY.findall(path.stem)]
    frequencies = {value * PREFIXES[k] for value, k, unit in found if unit == "hz" or (k, unit) == ("m", "")}
    stated = {value * PREFIXES[k] for value, k, unit in found if unit == "sps"}
    rates = stated or {value * PREFIXES[k] for value, k, unit in found if (k, unit) == ("k", "")}
    names = ALL_NAMES if stated else COMPLEX_NAMES  # SatDump's .s16 and .f32 hold I and Q
    return Named(names.get(suffix), _only(rates), _only(frequencies))


def _only(values: set[float]) -> float | None:
    return (values.pop() or None) if len(values) == 1 else None
