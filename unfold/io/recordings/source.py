"""A recording of any format, as its readers give it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError, require_count, require_range, warn

NAMESPACE = "unfold"
MAX_CHANNELS = 1024


@dataclass(frozen=True)
class RawFormat:
    """What the user says of samples that do not describe themselves. Only the rate may overrule a header.

    Args:
        datatype: The sample format of a headerless recording, such as cu8 or cf32. By default, the suffix gives it.
        channels: The number of interleaved channels in it. The default is 1, or for a pipe the number of antennas.
        rate_hz: The sample rate in Hz. By default, the recording or its name gives it.
    """

    datatype: str | None = None
    channels: int | None = None
    rate_hz: float | None = None

    def __post_init__(self) -> None:
        if self.channels is not None:
            require_count("channels", self.channels, 1, MAX_CHANNELS)
        if self.rate_hz is not None:
            require_range("rate_hz", self.rate_hz, 1e-9)


class Segment(NamedTuple):
    start: int  # among the samples that `blocks` yields
    length: int
    follows: bool | None = None  # whether it continues the one before without a gap; None if the file does not say
    frequency_hz: float = 0.0  # the radio frequency of 0 Hz, or 0 if it is not known
    utc: datetime | None = None  # of its first sample
    lost: int = 0  # the samples that are known to be missing before it


@dataclass(frozen=True)
class Recording:
    """Samples on several channels, and what is known of them. No file is open until `blocks` runs."""

    name: str
    rate_hz: float | None
    channels: int
    source: Callable[[int, int], Iterator[np.ndarray]] = field(repr=False)  # from a good size and the first sample
    segments: tuple[Segment, ...] = ()  # none for a pipe, or for arrays
    metadata: dict[str, Any] = field(default_factory=lambda: {"global": {}})  # SigMF's; of a collection, its first's
    files: tuple[Path, ...] = ()  # all that is read, which no output may replace
    dataset: Path | None = None  # the file that `metadata` describes, if a SigMF viewer can read it
    description: str = ""  # how it is read, unless SigMF says so
    assumptions: str = ""  # the flags that may be wrong, if no header gives their values
    is_line: bool = False  # its channels are one row of antennas, unless the user gives the array
    shareable: bool = False  # another process can read it from any sample
    stopping: Event = field(default_factory=Event, compare=False)  # once it is set, a pipe ends with what has arrived

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"stopping": None}  # an event does not pickle, and only a pipe reads it

    @property
    def length(self) -> int | None:
        """The samples on each channel, if that is known before they are read."""
        return sum(segment.length for segment in self.segments) or None

    @property
    def notes(self) -> dict[str, Any]:
        """The global fields of our own namespace, without its prefix."""
        fields, prefix = self.metadata["global"], f"{NAMESPACE}:"
        return {key.removeprefix(prefix): value for key, value in fields.items() if key.startswith(prefix)}

    @property
    def retunings(self) -> list[Segment]:
        """The segments that are not at the first one's frequency."""
        return [one for one in self.segments if one.frequency_hz != self.segments[0].frequency_hz]

    def blocks(self, size: int, start: int = 0) -> Iterator[np.ndarray]:
        """Finite complex64 arrays [size, channels], segment after segment. Only the last may be shorter.

        When a pipe falls quiet, it gives what it has, and then empty blocks. Only a file can `start` past 0.
        """
        for block in _resized(self.source(size, start), size):
            if not np.isfinite(block.view(np.float32)).all():
                time, channel = np.argwhere(~np.isfinite(block))[0]
                raise InputError(
                    f"{self.name}: holds NaN or infinity in single precision, first at sample {start + time} of "
                    f"channel {channel}. Check {'--datatype' if self.assumptions else 'the datatype'} and the byte "
                    "order."
                )
            start += len(block)
            yield block


def _resized(pieces: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    held, count = list[np.ndarray](), 0
    for piece in pieces:
        held, count = [*held, piece] if count else [piece], count + len(piece)
        while count >= (size if len(piece) else 1):
            joined = np.concatenate(held) if len(held) > 1 else held[0]
            yield joined[:size]
            held, count = [joined[size:]], len(joined[size:])
        if not len(piece):
            yield piece
    if count:
        yield np.concatenate(held)


def whole_samples(name: object, size: int, width: int) -> int:
    """How many instants of `width` bytes there are in `size` bytes."""
    if size < width:
        raise InputError(f"{name}: holds no samples, and may be truncated")
    if size % width:
        warn(
            f"{name}: the last {size % width} bytes are left out, because one sample on all channels has {width} "
            "bytes. The recording was cut short, or the datatype or the number of channels is wrong"
        )
    return size // width


def describe(datatype: str, channels: int, rate_hz: float | None) -> str:
    rate = f" at {rate_hz:.9g} Hz" if rate_hz else ""
    return f"{datatype.removesuffix('_le')} on {channels} channel{'s' if channels > 1 else ''}{rate}"


def bare_metadata(datatype: str, channels: int, segments: Iterable[Segment] = (), header: int = 0) -> dict[str, Any]:
    """SigMF's description of samples that came without one, after a `header` of so many bytes."""
    captures = [
        {"core:sample_start": one.start}
        | {key: value for key, value in (("core:frequency", one.frequency_hz), ("core:header_bytes", header)) if value}
        for one in segments
    ]
    return {"global": {"core:datatype": datatype, "core:num_channels": channels}, "captures": captures}
