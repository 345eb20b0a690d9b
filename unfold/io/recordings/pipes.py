"""Samples from a pipe, bare or with a WAV header. They can be read only once."""

import select
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from threading import Event
from typing import IO

from unfold.errors import InputError, warn
from unfold.io.recordings import wav
from unfold.io.recordings.datatypes import Datatype
from unfold.io.recordings.interleaved import RawFormat, describe, describe_wav, require_bare
from unfold.io.recordings.sniffing import SNIFFED_BYTES, datatype_doubt
from unfold.io.recordings.source import READ_BYTES, Assumptions, Coding, Recording, bare_metadata, decoded

HEADER_WAIT_S = 10.0  # for a pipe that can be read only if it begins with a WAV header
QUIET_S = 2.0  # without a byte, after which a pipe is quiet. A slow radio sends a buffer every half second
POLL_S = 0.1  # between looks at whether to stop


def open_pipe(
    stream: IO[bytes],
    datatype: str | None,
    channels: int | None,
    rate_hz: float | None,
    name: str = "stdin",
    default_channels: int = 1,
) -> Recording:
    """Interleaved samples from a binary stream such as `sys.stdin.buffer`. Its first bytes are read now."""
    given, stopping = RawFormat(datatype, channels, rate_hz), Event()
    chunks = _arrivals(stream, stopping)
    missing = [f"--{key}" for key in ("datatype", "rate_hz") if getattr(given, key) is None]
    try:
        kind = None if datatype is None else Datatype.named(datatype)
        start = _first_bytes(stream) if missing else _take(stream, wav.MAGIC_BYTES)
        if wav.is_wav(start):  # its size is ignored: a writer cannot go back to put it in
            header = wav.read_header(partial(_take, stream))
            recording = _recording(name, chunks, header.coding, header.channels, rate_hz or header.rate_hz)
            return replace(recording, description=describe_wav(name, header, given), stopping=stopping)
        if kind is None or missing:
            raise InputError(f"samples from a pipe need {' and '.join(missing)}")
        require_bare(start)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    assumptions, count = Assumptions(kind.name, channels is not None), channels or default_channels
    recording = _recording(name, _sniffed(name, start, chunks, kind, assumptions), kind, count, rate_hz)
    return replace(
        recording, description=describe(kind, "", count, rate_hz, ""), assumptions=assumptions, stopping=stopping
    )


def _recording(name: str, chunks: Iterator[bytes], coding: Coding, channels: int, rate_hz: float | None) -> Recording:
    metadata = bare_metadata(coding, channels, rate_hz)
    return Recording(
        name, rate_hz, channels, None, metadata, lambda size, _: decoded(name, chunks, coding, channels, size)
    )


def _sniffed(name: str, data: bytes, chunks: Iterator[bytes], kind: Datatype, assumed: Assumptions) -> Iterator[bytes]:
    """`data`, then the chunks. The first that are not zeros are checked at once, since a live pipe never ends."""
    for chunk in chunks:
        data += chunk
        while len(data) >= SNIFFED_BYTES and data.count(0, 0, SNIFFED_BYTES) > 0.9 * SNIFFED_BYTES:
            yield data[:SNIFFED_BYTES]
            data = data[SNIFFED_BYTES:]
        if len(data) >= SNIFFED_BYTES or not chunk:
            break
    assumed.datatype_doubt = datatype_doubt(data[:SNIFFED_BYTES], kind)
    if assumed.datatype_doubt:
        warn(f"{name}: {assumed.datatype_doubt}")
    if data:
        yield data
    yield from chunks


def _first_bytes(stream: IO[bytes]) -> bytes:
    """Nothing, if nobody writes to the stream."""
    try:
        return b"" if stream.isatty() or not _has_bytes(stream, HEADER_WAIT_S) else _take(stream, wav.MAGIC_BYTES)
    except OSError:
        return b""


def _take(stream: IO[bytes], count: int) -> bytes:
    """Fewer only at the stream's end."""
    data = b""
    while len(data) < count and (chunk := _next_bytes(stream, count - len(data))):
        data += chunk
    return data


def _arrivals(stream: IO[bytes], stopping: Event) -> Iterator[bytes]:
    """The bytes as they come, and an empty chunk for every QUIET_S without any."""
    waited_s, last = 0.0, False
    while not last:
        last = stopping.is_set()  # one more read empties the pipe
        if _has_bytes(stream, 0 if last else POLL_S):
            if not (chunk := _next_bytes(stream, READ_BYTES)):
                return
            waited_s = 0.0
            yield chunk
        elif (waited_s := waited_s + POLL_S) >= QUIET_S:
            waited_s = 0.0
            yield b""


def _has_bytes(stream: IO[bytes], wait_s: float) -> bool:
    """Or has ended. True too for a stream that cannot be waited for."""
    try:
        return bool(select.select([stream], [], [], wait_s)[0])
    except (OSError, ValueError):
        return True


def _next_bytes(stream: IO[bytes], most: int) -> bytes:
    """What has come, without waiting for more."""
    while (chunk := getattr(stream, "read1", stream.read)(most)) is None:  # it does not block, and has nothing yet
        select.select([stream], [], [])
    return chunk
