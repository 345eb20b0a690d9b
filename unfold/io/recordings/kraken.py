"""The frames of a KrakenSDR, as its Heimdall firmware sends them: a header, and then each channel's samples in turn."""

import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError, warn
from unfold.io.files import reading
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.source import Recording, Segment, bare_metadata

HEADER_BYTES, SYNC_WORD, MAX_CHANNELS = 1024, 0x2BF7B95A, 32
FIELDS = struct.Struct("<II20xI8xQ8xQI16xI12xI")  # those of `Frame`, up to its offset
DATA, TYPES = 0, range(5)  # the others hold a test signal, the calibration's noise, or nothing
DATATYPES = {32: "cf32_le", 8: "cu8"}  # by the bits of I or Q: after the firmware's decimator, and before it


class Frame(NamedTuple):
    sync_word: int
    type: int
    channels: int
    frequency_hz: int
    rate_hz: int
    length: int  # samples on each channel
    number: int  # it counts the frames that the radio made
    bits: int
    offset: int  # of its samples in the file

    @property
    def size(self) -> int:
        return self.length * self.channels * self.bits // 4


def open_kraken(path: Path) -> Recording:
    """A frame that is not data, or that the recorder missed, becomes a gap."""
    frames, segments, skipped = list[Frame](), list[Segment](), 0
    for frame in _frames(path):
        if frame.type != DATA or not frame.length:
            skipped += 1
            continue
        if not frames:
            segments.append(Segment(0, 0, None, frame.frequency_hz))
        elif any(getattr(frame, key) != getattr(frames[0], key) for key in ("channels", "rate_hz", "bits")):
            raise InputError(f"its KrakenSDR frames change their rate or channels at byte {frame.offset}: split it")
        elif (missing := max(frame.number - frames[-1].number - 1, skipped)) or (
            frame.frequency_hz != frames[-1].frequency_hz
        ):
            start = segments[-1].start + segments[-1].length
            segments.append(Segment(start, 0, not missing, frame.frequency_hz, lost=missing * frame.length))
        segments[-1], skipped = segments[-1]._replace(length=segments[-1].length + frame.length), 0
        frames.append(frame)
    if not frames:
        raise InputError("has no whole KrakenSDR frame of data. The radio may still have been calibrating")
    first, source = frames[0], partial(_read, path.absolute(), frames)
    metadata = bare_metadata(DATATYPES[first.bits], first.channels, segments)
    return Recording(
        str(path),
        first.rate_hz,
        first.channels,
        source,
        tuple(segments),
        metadata,
        (path,),
        is_line=True,
        shareable=True,
    )


def _frames(path: Path) -> Iterator[Frame]:
    end = path.stat().st_size
    with path.open("rb") as file:
        while header := file.read(HEADER_BYTES):
            if not any(header):  # the firmware's own recorder pads each frame with zeros
                continue
            frame = Frame._make((*FIELDS.unpack_from(header.ljust(HEADER_BYTES)), file.tell()))
            is_sane = frame.type in TYPES and 0 < frame.channels <= MAX_CHANNELS and frame.bits in DATATYPES
            if len(header) == HEADER_BYTES and not (frame.sync_word == SYNC_WORD and is_sane and frame.rate_hz):
                raise InputError(f"the KrakenSDR header at byte {frame.offset - HEADER_BYTES} is not valid: {frame}")
            if len(header) < HEADER_BYTES or file.seek(frame.offset + frame.size) > end:
                warn(f"{path}: its last KrakenSDR frame is cut short, and is left out")
                return
            yield frame


def _read(path: Path, frames: list[Frame], size: int, start: int) -> Iterator[np.ndarray]:
    with reading(path, "KrakenSDR frames"), path.open("rb") as file:
        for frame in frames:
            if start < frame.length:
                file.seek(frame.offset)
                samples = Datatype.named(DATATYPES[frame.bits]).decode(file.read(frame.size))
                yield np.ascontiguousarray(samples.reshape(frame.channels, frame.length).T[start:])
            start = max(start - frame.length, 0)
