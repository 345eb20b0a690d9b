"""Files that hold nothing but samples, channel after channel for each instant, with a WAV header or with none."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from unfold.errors import InputError, require_count, require_range, warn
from unfold.io.files import reading
from unfold.io.recordings import wav
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.names import read_name
from unfold.io.recordings.sniffing import SNIFFED_BYTES, container, datatype_doubt, likeliest_datatype
from unfold.io.recordings.source import (
    MAX_CHANNELS,
    Assumptions,
    Coding,
    Recording,
    Segment,
    bare_metadata,
    decoded,
    exactly,
)

SNIFFED_PLACES = 4  # in a file, which may begin with silence


@dataclass(frozen=True)
class RawFormat:
    """What the user says of samples that do not describe themselves. Only the rate may overrule a header."""

    datatype: str | None = None
    channels: int | None = None
    rate_hz: float | None = None

    def __post_init__(self) -> None:
        if self.channels is not None:
            require_count("channels", self.channels, 1, MAX_CHANNELS)
        if self.rate_hz is not None:
            require_range("rate_hz", self.rate_hz, 1e-9)


def open_interleaved(path: Path, given: RawFormat) -> Recording:
    with reading(path, "a recording"), path.open("rb") as file:
        start = file.read(wav.MAGIC_BYTES)
        if wav.is_wav(start):
            return _wav_file(path, file, given)
        require_bare(start)
        return _bare_file(path, file, given)


def require_bare(start: bytes) -> None:
    if words := container(start):
        raise InputError(f"is {words}, which cannot be read as a recording: give SigMF, WAV or headerless samples")


def describe_wav(name: str, header: wav.Header, given: RawFormat) -> str:
    """Also warn if the user said something else than the header does."""
    datatype = header.coding.name if given.datatype is None else Datatype.named(given.datatype).name
    words = describe(header.coding, "", header.channels, given.rate_hz or header.rate_hz, "")
    if (datatype, given.channels or header.channels) != (header.coding.name, header.channels):
        warn(f"{name}: has a WAV header, so --datatype and --channels are ignored. It is read as {words}")
    return f"WAV of {words}"


def describe(coding: Coding, why_coding: str, channels: int, rate_hz: float | None, why_rate: str) -> str:
    rate = f" at {rate_hz:.9g} Hz{why_rate}" if rate_hz else ""
    return f"{coding.name.removesuffix('_le')}{why_coding} on {channels} channel{'s' if channels > 1 else ''}{rate}"


def _wav_file(path: Path, file: IO[bytes], given: RawFormat) -> Recording:
    header = wav.read_header(file.read)
    size, rate_hz = wav.sample_bytes(path, file, header), given.rate_hz or header.rate_hz
    recording = _recording(path, header.coding, header.channels, rate_hz, header.size, size)
    if trailing := path.stat().st_size - header.size - size:
        recording.metadata["global"]["core:trailing_bytes"] = trailing
    return replace(recording, description=describe_wav(str(path), header, given))


def _bare_file(path: Path, file: IO[bytes], given: RawFormat) -> Recording:
    named, size = read_name(path), path.stat().st_size
    sample = b"".join(_spread_pieces(file, size))
    if not (datatype := given.datatype or named.datatype):
        guess = likeliest_datatype(sample)
        raise InputError(
            "is not a .sigmf-meta file, has no WAV header, and has no suffix that names a datatype. For headerless "
            "samples, give "
            + (
                f"--datatype={guess} (the bytes look like {guess})"
                if guess
                else "--datatype, such as cu8, ci16 or cf32"
            )
        )
    kind, channels, rate_hz = Datatype.named(datatype), given.channels or 1, given.rate_hz or named.rate_hz
    assumptions = Assumptions(kind.name, given.channels is not None, datatype_doubt(sample, kind))
    if assumptions.datatype_doubt:
        warn(f"{path}: {assumptions.datatype_doubt}")
    why_kind, why_rate = ("" if value else " (from its name)" for value in (given.datatype, given.rate_hz))
    description = describe(kind, why_kind, channels, rate_hz, why_rate)
    return replace(_recording(path, kind, channels, rate_hz, 0, size), description=description, assumptions=assumptions)


def _spread_pieces(file: IO[bytes], size: int) -> Iterator[bytes]:
    piece = SNIFFED_BYTES // SNIFFED_PLACES
    for place in sorted({size * part // SNIFFED_PLACES // piece * piece for part in range(SNIFFED_PLACES)}):
        file.seek(place)
        yield file.read(piece)


def _recording(path: Path, coding: Coding, channels: int, rate_hz: float | None, offset: int, size: int) -> Recording:
    if not (length := size // (coding.width * channels)):
        raise InputError(f"holds no samples: it has {offset + size} bytes, and may be truncated")
    metadata = bare_metadata(coding, channels, rate_hz, read_name(path).frequency_hz, offset)
    source = partial(_read, path, coding, channels, offset, size)
    return Recording(str(path), rate_hz, channels, length, metadata, source, (Segment(0, length, None),), (path,), path)


def _read(
    path: Path, coding: Coding, channels: int, offset: int, count: int, size: int, start: int
) -> Iterator[np.ndarray]:
    with reading(path, "samples"), path.open("rb") as file:
        skipped = start * coding.width * channels
        file.seek(offset + skipped)
        yield from decoded(str(path), exactly(file, count - skipped), coding, channels, size)
