"""Files that hold nothing but samples, channel after channel for each instant; and how to tell those that hold more."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError
from unfold.io.files import reading
from unfold.io.recordings.datatypes import ALL_NAMES, COMPLEX_NAMES, Datatype
from unfold.io.recordings.source import RawFormat, Recording, Segment, bare_metadata, describe, whole_samples

WAV, KRAKEN, MAGIC_BYTES = "WAV", "KrakenSDR frames", 12
HEADERS = {WAV: rb"(RIFF|RF64|BW64).{4}WAVE", KRAKEN: rb"\x5a\xb9\xf7\x2b"}
UNREADABLE = {
    rb"\x1f\x8b\x08|\xfd7zXZ|\x28\xb5\x2f\xfd|PK\x03\x04|BZh\d1AY": "is compressed: unpack it first",
    rb"\x93NUMPY|MATLAB|ZIQ_|fLaC|RIFX|riff\x2e\x91": "is a NumPy, MATLAB, ZIQ, FLAC, RIFX or Wave64 file: give SigMF, "
    "WAV or headerless samples",
    rb"[\x07\x09]\x07\x02\x00.[a-z_]{4}": "is from GNU Radio's File Meta Sink, which puts headers among the samples. "
    "To convert it, connect a File Meta Source to a File Sink. Or record with a detached header",
}
# Only whole names are trusted: a part such as 4MSps may be the end of 2_4MSps, which is 2.4.
NAMES = {
    "GQRX": r"gqrx_\d{8}_\d{6}_(?P<frequency>\d+)_(?P<rate>\d+)_fc",
    "rtl_433": r"g\d+_(?P<frequency>[\d.]+M)_(?P<rate>[\d.]+k)",
    "SatDump": r"[\d-]{10}_[\d-]{8,12}_(?P<rate>\d+)SPS_(?P<frequency>\d+)Hz",
    "URH": r".+-\d{8}_\d{6}-(?P<frequency>\d+(_\d+)?[kMG]?)Hz-(?P<rate>\d+(_\d+)?[kM]?)Sps(-\w+Hz)?",
    "SDR#, SDR++": r"(SDRSharp_\d{8}_\d{6}Z|baseband)_(?P<frequency>\d+)Hz_.+",
}
DECIMAL = str.maketrans({"_": ".", "k": "e3", "m": "e6", "g": "e9"})


class Named(NamedTuple):
    datatype: str | None
    rate_hz: float | None = None
    frequency_hz: float = 0.0


def read_name(path: Path) -> Named:
    """What a file's name says of its samples."""
    suffix = path.suffix.lower().removeprefix(".")
    for recorder, pattern in NAMES.items():
        if match := re.fullmatch(pattern, path.stem, re.IGNORECASE):
            hz = {key: float(text.lower().translate(DECIMAL)) for key, text in match.groupdict().items()}
            datatype = ALL_NAMES.get(suffix, "cf32" if recorder == "GQRX" else None)  # SatDump's .s16 holds I and Q
            return Named(datatype, hz.get("rate") or None, hz["frequency"])
    return Named(COMPLEX_NAMES.get(suffix))


def format_of(start: bytes) -> str | None:
    """The key of HEADERS for a file that begins so, or None for bare samples. Any other known format is refused."""
    for magic, cause in UNREADABLE.items():
        if re.match(magic, start, re.DOTALL):
            raise InputError(cause)
    return next((kind for kind, magic in HEADERS.items() if re.match(magic, start, re.DOTALL)), None)


def open_headerless(path: Path, given: RawFormat) -> Recording:
    named = read_name(path)
    if not (datatype := given.datatype or named.datatype):
        raise InputError(
            "is not a .sigmf-meta file, has no WAV header, and has no suffix that names a datatype. For headerless "
            "samples, give --datatype, such as cu8, ci16 or cf32"
        )
    kind, channels, rate_hz = Datatype.named(datatype), given.channels or 1, given.rate_hz or named.rate_hz
    length = whole_samples(path, path.stat().st_size, kind.width * channels)
    segments = (Segment(0, length, frequency_hz=named.frequency_hz),)
    return Recording(
        str(path),
        rate_hz,
        channels,
        partial(read_interleaved, path.absolute(), 0, length, kind.width * channels, kind.decode),
        segments,
        bare_metadata(kind.name, channels, segments),
        files=(path,),
        dataset=path,
        description=describe(kind.name, channels, rate_hz),
        assumptions="--datatype, --channels, --rate_hz",
        shareable=True,
    )


def read_interleaved(
    path: Path, offset: int, length: int, width: int, decode: Callable[[bytes], np.ndarray], size: int, start: int
) -> Iterator[np.ndarray]:
    """The source of a file that has `length` instants of `width` bytes, from the byte `offset` on."""
    with reading(path, "samples"), path.open("rb") as file:
        file.seek(offset + start * width)
        for first in range(start, length, size):
            count = min(size, length - first)
            if len(data := file.read(count * width)) < count * width:
                raise InputError("became shorter while it was read")
            yield decode(data).reshape(count, -1)
