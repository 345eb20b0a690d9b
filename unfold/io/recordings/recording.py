"""Open a recording: SigMF, WAV or headerless, from a file, a pipe or memory. Each is read in blocks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from unfold.errors import InputError
from unfold.io.recordings.interleaved import RawFormat, open_interleaved
from unfold.io.recordings.pipes import open_pipe
from unfold.io.recordings.sigmf import COLLECTION, DATA, META, READABLE, SUFFIXES, open_sigmf
from unfold.io.recordings.source import NAMESPACE, READ_BYTES, Recording, Segment

__all__ = [
    "COLLECTION",
    "DATA",
    "META",
    "NAMESPACE",
    "READABLE",
    "SUFFIXES",
    "RawFormat",
    "Recording",
    "Segment",
    "is_sigmf",
    "open_blocks",
    "open_pipe",
    "open_recording",
]


def is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith(READABLE)


def open_recording(path: Path, given: RawFormat | None = None) -> Recording:
    """Open SigMF by its suffix, WAV by its header, and any other file as bare samples."""
    given = given or RawFormat()
    if path.is_fifo() and not is_sigmf(path):
        return open_pipe(path.open("rb"), given.datatype, given.channels, given.rate_hz, str(path))
    if is_sigmf(path):
        if given.datatype or given.channels:
            raise InputError(
                "--datatype and --channels describe a pipe or a headerless file. Omit them for SigMF, whose metadata "
                "gives both"
            )
        recording = open_sigmf(path)
        recording = replace(recording, rate_hz=given.rate_hz or recording.rate_hz)
    else:
        recording = open_interleaved(path, given)
    return replace(recording, reopen=partial(open_recording, path.absolute(), given) if recording.seekable else None)


def open_blocks(blocks: Iterator[np.ndarray], name: str = "the recording") -> Recording:
    """Arrays [time, channels] in memory, or [time] for one channel. The first is read now. No rate is known."""
    first = next(blocks, np.zeros((0, 1), np.complex64))
    channels = first.shape[1] if first.ndim == 2 else 1

    def source(*_: int) -> Iterator[np.ndarray]:
        for block in chain([first], blocks):
            if block.dtype.kind != "c" or block.ndim not in (1, 2) or block.size != len(block) * channels:
                raise InputError(
                    f"{name}: expected complex [time, {channels}], found {block.dtype} {list(block.shape)}"
                )
            for start in range(0, len(block), READ_BYTES // 64):
                yield np.ascontiguousarray(block[start : start + READ_BYTES // 64], np.complex64).reshape(-1, channels)

    return Recording(name, None, channels, None, {"global": {}, "captures": [], "annotations": []}, source)
