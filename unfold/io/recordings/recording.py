"""Open a recording: SigMF, WAV, KrakenSDR or headerless, from a file, a pipe or memory. Each is read in blocks."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from unfold.errors import InputError, warn
from unfold.io.files import reading
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.headerless import KRAKEN, MAGIC_BYTES, WAV, format_of, open_headerless
from unfold.io.recordings.kraken import open_kraken
from unfold.io.recordings.pipes import open_pipe
from unfold.io.recordings.sigmf import READABLE, open_sigmf
from unfold.io.recordings.source import RawFormat, Recording, describe
from unfold.io.recordings.wav import open_wav


def is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith(READABLE)


def open_recording(path: Path, given: RawFormat | None = None) -> Recording:
    """Open SigMF by its suffix, WAV and KrakenSDR by their headers, and any other file as bare samples."""
    given = given or RawFormat()
    if path.is_fifo():
        return open_pipe(path.open("rb"), given.datatype, given.channels, given.rate_hz, str(path))
    if is_sigmf(path):
        if given.datatype or given.channels:
            raise InputError("--datatype and --channels describe a pipe or a headerless file. Omit them for SigMF")
        recording = open_sigmf(path)
        return replace(recording, rate_hz=given.rate_hz or recording.rate_hz)
    with reading(path, "a recording"), path.open("rb") as file:
        if not (kind := format_of(file.read(MAGIC_BYTES))):
            return open_headerless(path, given)
        recording = {WAV: open_wav, KRAKEN: open_kraken}[kind](path)
    datatype, rate_hz = recording.metadata["global"]["core:datatype"], given.rate_hz or recording.rate_hz
    words = f"{kind} of {describe(datatype, recording.channels, rate_hz)}"
    other_datatype = given.datatype and Datatype.named(given.datatype).name != datatype
    if other_datatype or given.channels not in (None, recording.channels):
        warn(f"{path}: has a header, so --datatype and --channels are ignored. It is read as {words}")
    return replace(recording, rate_hz=rate_hz, description=words)


def open_blocks(blocks: Iterator[np.ndarray], name: str = "the recording") -> Recording:
    """Arrays [time, channels] in memory, or [time] for one channel. The first is read now. No rate is known."""
    first = next(blocks, np.zeros((0, 1), np.complex64))
    channels = first.shape[1] if first.ndim == 2 else 1

    def source(size: int, _: int) -> Iterator[np.ndarray]:
        for block in chain([first], blocks):
            if block.dtype.kind != "c" or block.ndim not in (1, 2) or block.size != len(block) * channels:
                raise InputError(
                    f"{name}: expected complex [time, {channels}], found {block.dtype} {list(block.shape)}"
                )
            for start in range(0, len(block), size):  # each is copied, since the caller may fill its array again
                yield np.array(block[start : start + size], np.complex64, order="C").reshape(-1, channels)

    return Recording(name, None, channels, source)
