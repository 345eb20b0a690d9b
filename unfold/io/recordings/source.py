"""A recording of any format, as its readers give it; and how bytes become blocks of samples."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import IO, Any, NamedTuple, Protocol

import numpy as np

from unfold.errors import InputError, require_count, warn

NAMESPACE = "unfold"
MAX_CHANNELS = 1024
READ_BYTES = 2**20


class Coding(Protocol):
    """How a complex sample is stored."""

    @property
    def name(self) -> str: ...
    @property
    def width(self) -> int: ...
    def decode(self, data: bytes | bytearray) -> np.ndarray: ...


class Segment(NamedTuple):
    start: int  # among the samples that `blocks` yields
    length: int
    follows: bool | None  # whether it continues the one before without a gap; None if the metadata does not say


class Retuning(NamedTuple):
    start: int  # from this sample on,
    shift_hz: float  # the radio was tuned this much higher than at first


class Stamp(NamedTuple):
    """What the metadata says of when a segment began."""

    start: int = 0
    datetime: Any = None  # its `core:datetime`, unchecked
    lost: int = 0  # the samples missing before it, by `core:global_index`


@dataclass
class Assumptions:
    """How samples were read that do not describe themselves."""

    datatype: str
    channels_given: bool
    datatype_doubt: str = ""  # why its bytes do not look like that datatype; a pipe knows once it is read


@dataclass(frozen=True)
class Recording:
    """Samples on several channels, and what is known of them. No file is open until `blocks` runs."""

    name: str
    rate_hz: float | None  # SigMF may leave it out
    channels: int
    length: int | None  # samples on each channel; None for a pipe
    metadata: dict[str, Any]  # SigMF's `global`, `captures` and `annotations`; of a collection, its first stream's
    source: Callable[[int, int], Iterator[np.ndarray]] = field(repr=False)  # from the blocks' size and first sample
    segments: tuple[Segment, ...] = ()
    files: tuple[Path, ...] = ()  # all that is read, which no output may replace
    dataset: Path | None = None  # the file that `metadata` describes, unless it is in an archive
    retunings: tuple[Retuning, ...] = ()
    description: str = ""  # how it is read and why, unless SigMF says so
    assumptions: Assumptions | None = None  # unless a header or metadata gives the datatype and the channels
    reopen: Callable[[], "Recording"] | None = None  # for another process, if it can be read again from any sample
    seekable: bool = True  # in a compressed archive, reaching a sample means unpacking all before it
    stamps: tuple[Stamp, ...] = (Stamp(),)
    stopping: Event = field(default_factory=Event, compare=False)  # once it is set, a pipe ends with what has arrived

    @property
    def notes(self) -> dict[str, Any]:
        """The global fields of our own namespace, without its prefix."""
        fields, prefix = self.metadata["global"], f"{NAMESPACE}:"
        return {key.removeprefix(prefix): value for key, value in fields.items() if key.startswith(prefix)}

    @property
    def frequency_hz(self) -> float:
        """The radio frequency of 0 Hz at the start, or 0 if it is not known."""
        return (self.metadata.get("captures") or [{}])[0].get("core:frequency") or 0.0

    def blocks(self, size: int, start: int = 0) -> Iterator[np.ndarray]:
        """Finite complex64 arrays [size, channels], segment after segment. Only the last may be shorter.

        When a pipe falls quiet, it gives what it has, and then empty blocks.
        Only a file can `start` past 0. From 0, a wrong checksum raises an InputError after the last block.
        """
        require_count("the size of a block", size)
        require_count("the first sample", start, 0, self.length or 0)
        for block in self.source(size, start):
            if not np.isfinite(block.view(np.float32)).all():
                time, channel = np.argwhere(~np.isfinite(block))[0]
                hint = self.assumptions and (self.assumptions.datatype_doubt or "Check --datatype and its byte order.")
                raise InputError(
                    f"{self.name}: holds NaN or infinity in single precision, first at sample {start + time} of "
                    f"channel {channel}. {hint or 'Check the datatype and the byte order.'}"
                )
            start += len(block)
            yield block


def bare_metadata(
    coding: Coding, channels: int, rate_hz: float | None, frequency_hz: float | None = None, header_bytes: int = 0
) -> dict[str, Any]:
    """SigMF's description of samples that came without one."""
    fields: dict[str, Any] = {"core:datatype": coding.name, "core:sample_rate": rate_hz, "core:num_channels": channels}
    capture: dict[str, Any] = {"core:frequency": frequency_hz, "core:header_bytes": header_bytes}
    fields, capture = ({key: value for key, value in part.items() if value} for part in (fields, capture))
    return {"global": fields, "captures": [{"core:sample_start": 0} | capture] if capture else [], "annotations": []}


def exactly(file: IO[bytes], count: int) -> Iterator[bytes]:
    while count > 0:
        if not (chunk := file.read(min(count, READ_BYTES))):
            raise EOFError(f"{count} bytes are missing")
        count -= len(chunk)
        yield chunk


def decoded(name: str, chunks: Iterable[bytes], coding: Coding, channels: int, size: int) -> Iterator[np.ndarray]:
    width, held = coding.width * channels, bytearray()

    def take(most: int) -> np.ndarray:
        count = min(len(held) // width, most)
        block = coding.decode(held[: count * width]) if count else np.zeros(0, np.complex64)
        del held[: count * width]
        return block.reshape(count, channels)

    try:
        for chunk in chunks:
            held += chunk
            while len(held) >= (size * width if chunk else width):
                yield take(size)
            if not chunk:  # a pipe has fallen quiet
                yield take(0)
    except (KeyboardInterrupt, SystemExit):
        yield take(size)
        raise
    if spare := len(held) % width:
        warn(
            f"{name}: the last {spare} bytes are left out, because one sample of {coding.name} on {channels} channels "
            f"has {width} bytes. The recording was cut short, or the datatype or the number of channels is wrong"
        )
    if len(held) >= width:
        yield take(size)
