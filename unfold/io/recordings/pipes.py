"""Bare samples from a pipe. They can be read only once."""

import select
from collections.abc import Iterator
from contextlib import suppress
from threading import Event
from typing import IO

import numpy as np

from unfold.errors import InputError
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.headerless import MAGIC_BYTES, format_of
from unfold.io.recordings.source import RawFormat, Recording, bare_metadata, describe, whole_samples

READ_BYTES = 2**20
QUIET_S = 2.0  # without a byte, after which a pipe is quiet. A slow radio sends a buffer every half second
POLL_S = 0.1  # between looks at whether to stop


def open_pipe(
    stream: IO[bytes], datatype: str | None, channels: int | None, rate_hz: float | None, name: str = "stdin"
) -> Recording:
    """Interleaved samples from a binary stream such as `sys.stdin.buffer`. It waits for the first bytes."""
    if datatype is None or rate_hz is None:
        raise InputError(f"{name}: samples from a pipe need --datatype and --rate_hz")
    kind, count, stopping = Datatype.named(datatype), RawFormat(datatype, channels, rate_hz).channels or 1, Event()
    chunks, held = _arrivals(stream, stopping), bytearray()
    while len(held) < MAGIC_BYTES and (chunk := next(chunks, None)) is not None:
        held += chunk
    if header := format_of(bytes(held)):
        raise InputError(f"{name}: holds {header}, but a pipe must hold bare samples. Give the file's name instead")

    def source(*_: int) -> Iterator[np.ndarray]:
        width, total = kind.width * count, 0
        while True:
            if whole := len(held) // width * width:
                yield kind.decode(held[:whole]).reshape(-1, count)
                del held[:whole]
                total += whole
            if (chunk := next(chunks, None)) is None:
                break
            held.extend(chunk)
            if not chunk:
                yield np.zeros((0, count), np.complex64)
        whole_samples(name, total + len(held), width)

    metadata, words = bare_metadata(kind.name, count), describe(kind.name, count, rate_hz)
    flags = "--datatype, --channels (1 for one radio), --rate_hz"
    return Recording(
        name, rate_hz, count, source, (), metadata, description=words, assumptions=flags, stopping=stopping
    )


def _arrivals(stream: IO[bytes], stopping: Event) -> Iterator[bytes]:
    """The bytes as they come, and an empty chunk for every QUIET_S without any."""
    waited_s, last = 0.0, False
    while not last:
        last = stopping.is_set()  # one more read empties the pipe
        if _has_bytes(stream, 0 if last else POLL_S):
            if not (chunk := getattr(stream, "read1", stream.read)(READ_BYTES)):
                return
            waited_s = 0.0
            yield chunk
        elif (waited_s := waited_s + POLL_S) >= QUIET_S:
            waited_s = 0.0
            yield b""


def _has_bytes(stream: IO[bytes], wait_s: float) -> bool:
    """Or has ended. True too for a stream that cannot be waited for, as on Windows."""
    with suppress(OSError, ValueError):
        return bool(select.select([stream], [], [], wait_s)[0])
    return True
